//! Keeps the ring coherent around a request that changes the origin.

use std::time::{Duration, Instant};

use coopcache_mesh::{Member, Outcome, Scope, Unavailable, Write};
use http::{Method, StatusCode};

use super::classify::{Changes, with_twin};
use super::connection::Exchange;
use super::forward::Forward;
use super::metrics::{AccessKind, Operation};
use super::refusal::{Refusal, Stop};
use super::relay::{Answered, PATIENCE_WITH_WRITES};
use super::{Door, batch, path};
use crate::origin::{EXISTENCE_TRUSTED_FOR, SendError};

/// An answer is held until the write is closed, unless it is larger or slower than this.
const MAX_HELD: usize = 16 << 10;
const MAX_HOLD: Duration = Duration::from_secs(5);
/// The end of an answer that is held even then, so that the app cannot yet take it as whole.
const HELD_TAIL: usize = 16;

/// One request's claim on what it changes.
pub struct Guard {
    changes: Changes,
    bucket: String,
    write: Option<Write>,
    /// For a trace: `None` if the request leaves the keys' bytes as they are.
    access: Option<AccessKind>,
    /// The bytes of the body that have been sent.
    pub size: u64,
}

impl Guard {
    pub fn new(
        door: &Door,
        changes: Changes,
        forward: &Forward,
        body: Option<&[u8]>,
    ) -> Result<Self, Refusal> {
        let bucket = forward.outgoing.bucket().to_owned();
        let is_delete = changes == Changes::ListedKeys || forward.outgoing.method == Method::DELETE;
        let access = if is_delete { AccessKind::Delete } else { AccessKind::Write };
        let access = forward.has_only(&["delete", "uploadId", "versionId"]).then_some(access);
        let changes = match changes {
            Changes::ListedKeys => listed_keys(door, &bucket, body.unwrap_or_default())?,
            changes => changes,
        };
        Ok(Self { changes, bucket, write: None, access, size: body.map_or(0, |body| body.len() as u64) })
    }

    pub fn changes_anything(&self) -> bool {
        self.changes != Changes::Nothing
    }

    /// Call before a streamed request begins, since a store may judge its conditions at once.
    pub async fn flush(&self, member: &Member) -> Result<(), Unavailable> {
        if let Changes::Keys(keys) = &self.changes {
            for key in keys {
                member.flush(Scope::Key(key.clone())).await?;
            }
        }
        Ok(())
    }

    /// Call just before the request's last byte goes to the origin.
    pub async fn open(&mut self, member: &Member) -> Result<(), Unavailable> {
        match &self.changes {
            Changes::Keys(keys) => self.write = Some(member.open_write(keys.clone()).await?),
            Changes::UnknownKeys => member.flush(self.whole_bucket()).await?,
            _ => {}
        }
        Ok(())
    }

    /// Call before the app is told. `status` is `None` if the origin gave none.
    async fn close(
        mut self,
        door: &Door,
        status: Option<StatusCode>,
        outcome: Outcome,
    ) -> Result<(), Unavailable> {
        let accepted = status.is_some_and(|status| status.as_u16() < 400);
        match &self.changes {
            // The origin did not wait for the whole body.
            Changes::Keys(_) if accepted && self.write.is_none() => self.open(&door.member).await?,
            Changes::UnknownKeys if accepted || outcome == Outcome::Unknown => {
                if outcome == Outcome::Unknown {
                    tokio::spawn(invalidate_once_settled(door.member.clone(), self.whole_bucket()));
                }
                door.member.invalidate(self.whole_bucket()).await?;
            }
            // Its absent keys are cached as `NoSuchKey`, and homes take it to exist a while longer.
            Changes::Bucket if accepted => {
                tokio::time::sleep(EXISTENCE_TRUSTED_FOR).await;
                door.origin.forget(&self.bucket);
                if let Err(error) = door.member.invalidate(self.whole_bucket()).await {
                    tracing::warn!(%error, bucket = self.bucket, "cannot drop the records of a deleted bucket");
                }
            }
            _ => {}
        }
        if let Some(write) = self.write {
            write.close(outcome).await;
        }
        if let (Changes::Keys(keys), Some(kind), true) = (&self.changes, self.access, accepted) {
            keys.iter().for_each(|key| door.metrics.accessed(kind, key.as_str(), self.size));
        }
        Ok(())
    }

    fn whole_bucket(&self) -> Scope {
        Scope::Prefix(format!("{}/", self.bucket))
    }
}

/// A write whose outcome is unknown may commit until then.
async fn invalidate_once_settled(member: Member, scope: Scope) {
    tokio::time::sleep(member.spec().settling_time()).await;
    if let Err(error) = member.invalidate(scope).await {
        tracing::warn!(%error, "cannot drop the records that a broken write may have outdated");
    }
}

fn listed_keys(door: &Door, bucket: &str, body: &[u8]) -> Result<Changes, Refusal> {
    let listed = match batch::keys(body) {
        Some(listed) => listed,
        None if door.origin.allows_every_bucket() => return Ok(Changes::UnknownKeys),
        // Keys that cannot be read cannot be held to spec.origin.buckets.
        None => return Err(Refusal::bad("MalformedXML", "List 1 to 1000 keys, each as plain text.")),
    };
    listed.iter().try_for_each(|key| path::check_stays_in_bucket(key))?;
    if listed.iter().any(|key| key.len() > path::MAX_KEY) {
        return Ok(Changes::UnknownKeys);
    }
    let mut keys: Vec<_> = listed.iter().flat_map(|key| with_twin(bucket, key)).collect();
    keys.sort();
    keys.dedup();
    Ok(Changes::Keys(keys))
}

impl Exchange {
    /// Reads the origin's whole answer to a write, closes the write, and only then tells the app.
    pub async fn acknowledge(&mut self, answered: Answered, mut guard: Guard) -> Result<(), Stop> {
        let door = self.door.clone();
        let (head, mut body) = match answered {
            Ok(answer) => answer.into_parts(),
            Err(error) => {
                let outcome =
                    if matches!(error, SendError::NotSent(_)) { Outcome::Finished } else { Outcome::Unknown };
                guard.close(&door, None, outcome).await?;
                return Err(error.into());
            }
        };
        let (started, mut held, mut framing) = (Instant::now(), Vec::new(), None);
        let read = loop {
            match door.origin.receive(&mut body, PATIENCE_WITH_WRITES).await {
                Ok(Some(data)) => held.extend_from_slice(&data),
                ended => break ended,
            }
            // During a long copy S3 sends spaces, which keep the app from timing out.
            if held.len() > MAX_HELD || (started.elapsed() > MAX_HOLD && held.len() > HELD_TAIL) {
                let framing = *framing.get_or_insert_with(|| self.begin_relayed(&head));
                let ready: Vec<u8> = held.drain(..held.len() - HELD_TAIL).collect();
                if let Err(stop) = self.send_relayed(framing, &ready).await {
                    guard.close(&door, Some(head.status), Outcome::Unknown).await?;
                    return Err(stop);
                }
            }
        };
        // These two say 200 before they know, and only their body tells how they ended.
        let answers_late = matches!(self.operation, Operation::Copy | Operation::Multipart);
        let certain = match head.status {
            StatusCode::OK if answers_late => read.is_ok() && held.trim_ascii_end().ends_with(b"Result>"),
            StatusCode::NOT_IMPLEMENTED => true,
            status => read.is_ok() && !status.is_server_error(),
        };
        if self.operation != Operation::Put {
            guard.size = 0;
        }
        guard
            .close(&door, Some(head.status), if certain { Outcome::Finished } else { Outcome::Unknown })
            .await?;
        read?;
        let framing = framing.unwrap_or_else(|| self.begin_relayed(&head));
        self.send_relayed(framing, &held).await?;
        self.end_relayed(framing).await
    }
}
