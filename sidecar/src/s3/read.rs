//! Reads that the cache answers: at once from this member's memory, or through a download.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use coopcache_mesh::origin::OriginError;
use coopcache_mesh::spec::Keep;
use coopcache_mesh::{
    Bypass, Chunk, Content, Download, Freshness, ObjectKey, ReadError, Record, Source, Want,
};

use super::answer::CachedResponse;
use super::classify::Read;
use super::client::SMALL_SEND_BUFFER;
use super::exchange::{Exchange, FrontDoor};
use super::metrics::{AccessKind, Reason, Served};
use super::part::Part;
use super::refusal::Abort;
use super::{pages, path, relay};
use crate::backend::headers::is_charged;
use crate::hub::Inspector;
use crate::logging::escaped;
use crate::origin::SAME_ETAG;
use crate::rule_metrics::Event;

/// How often a read starts again because its key was overwritten, before the origin answers it.
const MAX_RESTARTS: u32 = 3;
/// How long a block is held for an app that is not reading, when memory is short.
const STALL_TICK: Duration = Duration::from_millis(10);
/// How many times that long it is held when memory is not short.
const STALL_TICKS_WHEN_IDLE: u32 = 100;
/// Under `staleIfError`.
const MAX_WAIT_FOR_CHECKSUMS: Duration = Duration::from_secs(2);
const WRONG_LENGTH: &str = "the body does not have the length that its record says";

/// How far the hit path got.
pub enum FastPath {
    Done,
    NotCached,
    /// The socket is full. `unsent` is the rest of the body, which ends at the offset `end`.
    Unfinished {
        record: Arc<Record>,
        unsent: Bytes,
        end: u64,
    },
}

/// A read whose answer can begin.
struct Opened {
    download: Download,
    part: Option<Arc<Part>>,
    first: Option<Chunk>,
    source: Source,
}

impl Exchange {
    /// The hit path: no allocation, no copy of the body, no waiting, and one system call, or two
    /// for a block that is in [`pages`].
    pub fn try_hit(&mut self, read: &Read) -> Result<FastPath, Abort> {
        let member = &self.door.member;
        let is_plain = read.freshness == Freshness::Cached && read.part.is_none() && read.owner.is_none();
        let cached = is_plain.then(|| member.cached_record_and_rule(&self.path, self.arrived));
        let Some((record, rule)) = cached.flatten() else { return Ok(FastPath::NotCached) };
        self.rule = rule;
        let answer = match CachedResponse::new(read, &record, self.client.mode.head_only) {
            Ok(answer) if !answer.awaits_checksums() => answer,
            _ => return Ok(FastPath::NotCached),
        };
        let mut body = Bytes::new();
        if let Some(content) = answer.content.filter(|_| !answer.body.is_empty()) {
            let Some(index) = answer.only_block() else { return Ok(FastPath::NotCached) };
            pages::note_hit(member, content, index, (answer.body.end - answer.body.start) as usize);
            let Some(bytes) = member.cached_bytes(content, &answer.body) else {
                return Ok(FastPath::NotCached);
            };
            body = bytes;
        }
        self.begin(&answer, Served::Local, &body);
        body.advance(self.try_send(&body, Served::Local)?);
        self.count(answer.status(), Served::Local);
        if body.is_empty() && self.client.output.is_empty() {
            return Ok(FastPath::Done);
        }
        Ok(FastPath::Unfinished { end: answer.body.end, unsent: body, record })
    }

    /// Finishes what the hit path could not. Returns a reason if the origin must answer instead.
    pub async fn read(&mut self, read: &Read, fast_path: FastPath) -> Result<Option<Reason>, Abort> {
        if let FastPath::Unfinished { record, unsent, end } = fast_path {
            return self.finish_hit(&record, unsent, end).await.map(|()| None);
        }
        let spec = self.door.member.spec();
        self.rule = spec.rule_index(&self.path);
        if self.rule.is_some_and(|index| spec.rules[index].keep == Keep::Never) {
            return Ok(Some(Reason::Rule));
        }
        let key = ObjectKey::from_path(&self.path);
        let FrontDoor { member, origin, access, .. } = &*self.door;
        if !self.client.while_waiting(access.allow(member, origin, &key, read)).await? {
            return Ok(Some(Reason::Header));
        }
        for _ in 0..=MAX_RESTARTS {
            let opened = self.client.while_waiting(self.open(&key, read)).await?.inspect_err(|error| {
                tracing::debug!(error = escaped(error), "the read through the cache failed");
            });
            let Opened { download, part, first, source } = match opened {
                Ok(Ok(opened)) => opened,
                Ok(Err(reason)) => return Ok(Some(reason)),
                Err(ReadError::Bypass(bypass)) => {
                    if let Bypass::Origin(error) = &bypass
                        && Box::pin(access.accept_charges((member, origin), &key, read, error)).await
                    {
                        continue;
                    }
                    return self.repeat_denial(&bypass, reason_for(&bypass)).await;
                }
                Err(ReadError::Unavailable(why)) => return Err(why.into()),
                // Do not start again past the deadline: if the member that holds a delayed write is
                // unreachable, every attempt waits for it.
                Err(ReadError::Changed) if self.door.member.is_overdue(self.arrived) => break,
                Err(ReadError::Changed) => continue,
            };
            let record = download.record().clone();
            let mut answer = CachedResponse::new(read, &record, self.client.mode.head_only)
                .map_err(|reason| Abort::reset(reason.label()))?
                .of_part(part.as_deref());
            answer.is_stale = download.is_stale();
            if answer.is_stale {
                self.count_for_rule(Event::Stale);
            }
            self.begin(&answer, source.into(), &[]);
            self.count(answer.status(), source.into());
            return self.download(&key, download, first, answer.body).await.map(|()| None);
        }
        Ok(Some(Reason::Overwritten))
    }

    /// Gets the record and the first chunk, so that nothing is sent for a version that is gone.
    async fn open(&self, key: &ObjectKey, read: &Read) -> Result<Result<Opened, Reason>, ReadError> {
        let head_only = self.client.mode.head_only;
        // Stores differ on which checksum a part's HEAD has, and asking would cost as much as passing it on.
        if head_only && read.part.is_some() && read.wants_checksums {
            return Ok(Err(Reason::Query));
        }
        let want = match &read.range {
            _ if head_only || read.part.is_some_and(|number| number > 1) => Want::Record,
            Some(range) => range.want(),
            None => Want::Bytes(0..u64::MAX),
        };
        let mut download = self.door.member.read(key, want.clone(), read.freshness).await?;
        let mut first_source = Source::Local;
        if read.part.is_none()
            && !download.is_stale()
            && CachedResponse::new(read, download.record(), head_only)
                .is_ok_and(|answer| answer.awaits_checksums())
        {
            first_source = download.record_source();
            drop(download);
            download = Box::pin(self.open_with_checksums(key, want)).await?;
        }
        // The key's home may have paid for another member's app. The bytes are this member's to fetch.
        if read.pays && is_charged(&download.record().headers) {
            self.door.origin.start_paying(key.bucket());
        }
        let mut part = None;
        if read.part.is_some() && download.record().content.is_some() {
            part = Box::pin(self.door.parts.find(&self.door.origin, key, read, download.record())).await;
            if part.is_none() {
                return Ok(Err(Reason::Query));
            }
        }
        let body = match CachedResponse::new(read, download.record(), head_only) {
            Ok(answer) => answer.of_part(part.as_deref()).body,
            Err(reason) => return Ok(Err(reason)),
        };
        let mut first = None;
        if !body.is_empty() {
            download.select(body);
            first = download.next().await?;
        }
        let source = first.as_ref().map_or(download.record_source(), |chunk| chunk.source);
        Ok(Ok(Opened { download, part, first, source: source.max(first_source) }))
    }

    /// Asks the origin again, for checksums that a ranged fetch did not bring. They are not worth an error
    /// where a rule wants reads to go on through an outage.
    async fn open_with_checksums(&self, key: &ObjectKey, want: Want) -> Result<Download, ReadError> {
        let member = &self.door.member;
        let revalidated = member.read(key, want.clone(), Freshness::Revalidate);
        if member.spec().rule_for(key.as_str()).is_none_or(|rule| rule.stale_if_error.is_none()) {
            return revalidated.await;
        }
        match tokio::time::timeout(MAX_WAIT_FOR_CHECKSUMS, revalidated).await {
            Ok(Ok(download)) => Ok(download),
            _ => member.read(key, want, Freshness::Cached).await,
        }
    }

    fn begin(&mut self, answer: &CachedResponse, served: Served, fetched: &[u8]) {
        if answer.body.end - answer.body.start > SMALL_SEND_BUFFER.into() {
            self.size_send_buffer(fetched);
        }
        let mode = self.client.begin_answer();
        answer.render(&mut self.client.output, path::split(&self.path).1, served, mode);
        if let Some(content) = answer.content.filter(|_| !answer.body.is_empty()) {
            self.door.metrics.accessed(AccessKind::Read, &self.path, content.size);
        }
    }

    fn try_send(&mut self, body: &[u8], served: Served) -> Result<usize, Abort> {
        self.client.try_send(body).inspect(|&sent| self.count_sent(served, sent))
    }

    /// Sends `bytes` while the app keeps reading, and drops them if it stops: memory that a
    /// stalled app held would be lost to everyone else. Returns how many were not sent.
    async fn send_unless_stalled(
        &mut self,
        mut bytes: Bytes,
        served: Served,
        max_ticks: u32,
    ) -> Result<usize, Abort> {
        loop {
            bytes.advance(self.try_send(&bytes, served)?);
            if bytes.is_empty() {
                return Ok(0);
            }
            let mut ticks = 0;
            while !self.client.writable_within(STALL_TICK).await {
                ticks += 1;
                if ticks == max_ticks || self.door.member.host().memory.is_short() {
                    return Ok(bytes.len());
                }
            }
        }
    }

    async fn finish_hit(&mut self, record: &Record, unsent: Bytes, end: u64) -> Result<(), Abort> {
        let rest = end - self.send_unless_stalled(unsent, Served::Local, 1).await? as u64..end;
        let Some(content) = record.content.as_ref().filter(|_| !rest.is_empty()) else {
            return self.client.send(&[]).await;
        };
        self.client.writable().await?;
        let key = ObjectKey::from_path(&self.path);
        match self.door.member.read(&key, Want::Bytes(rest.clone()), Freshness::Cached).await {
            Ok(mut download) if download.record().content.as_ref() == Some(content) => {
                download.select(rest.clone());
                self.download(&key, download, None, rest).await
            }
            Err(ReadError::Bypass(_)) => Box::pin(self.finish_from_origin(&key, content, rest)).await,
            Ok(_) => Err(Abort::reset(ReadError::Changed)),
            Err(error) => Err(Abort::reset(error)),
        }
    }

    /// Sends `rest`, starting with `fetched` if its first chunk has been fetched.
    async fn download(
        &mut self,
        key: &ObjectKey,
        download: Download,
        fetched: Option<Chunk>,
        rest: Range<u64>,
    ) -> Result<(), Abort> {
        let record = download.record().clone();
        match (self.send_download(download, fetched, rest, None).await?, &record.content) {
            (rest, _) if rest.is_empty() => self.client.send(&[]).await,
            (rest, Some(content)) => Box::pin(self.finish_from_origin(key, content, rest)).await,
            (_, None) => Err(Abort::reset("the key is absent")),
        }
    }

    /// Sends as much of `rest` as the ring can bring, and returns what is left.
    pub async fn send_download(
        &mut self,
        mut download: Download,
        mut fetched: Option<Chunk>,
        mut rest: Range<u64>,
        mut inspector: Option<&mut Inspector>,
    ) -> Result<Range<u64>, Abort> {
        let mut is_limited = false;
        while !rest.is_empty() {
            let next = match fetched.take() {
                Some(chunk) => Ok(Some(chunk)),
                None => tokio::select! {
                    biased;
                    next = download.next() => next,
                    () = self.client.hung_up() => return Err(Abort::reset("the app hung up")),
                },
            };
            let Chunk { bytes, source } = match next {
                Ok(Some(chunk)) if chunk.bytes.len() as u64 <= rest.end - rest.start => chunk,
                Err(ReadError::Bypass(_)) => break,
                Ok(_) => return Err(Abort::reset(WRONG_LENGTH)),
                Err(error) => return Err(Abort::reset(error)),
            };
            if let Some(inspector) = &mut inspector {
                Box::pin(inspector.inspect(rest.start, &bytes)).await.map_err(Abort::reset)?;
            }
            let len = bytes.len();
            if download.is_tentative() && rest.end - rest.start > len as u64 {
                self.client.limit_send_buffer(true);
                is_limited = true;
            } else if is_limited && !download.is_tentative() {
                self.size_send_buffer(&[]);
                is_limited = false;
            }
            let unsent = self.send_unless_stalled(bytes, source.into(), STALL_TICKS_WHEN_IDLE).await?;
            if let (Source::Local, Some(content)) = (source, &download.record().content) {
                pages::note_hit(&self.door.member, content, content.index_of(rest.start), len - unsent);
            }
            rest.start += (len - unsent) as u64;
            if unsent > 0 {
                tracing::debug!(offset = rest.start, "pausing the download, since the app is not reading");
                download.pause(unsent);
                self.door.metrics.paused();
                self.client.writable().await?;
            }
        }
        Ok(rest)
    }

    /// Takes the rest of a version straight from the origin, when the ring cannot bring it.
    async fn finish_from_origin(
        &mut self,
        key: &ObjectKey,
        content: &Content,
        mut rest: Range<u64>,
    ) -> Result<(), Abort> {
        tracing::debug!(offset = rest.start, "taking the rest of the body straight from the origin");
        let _room = self.room_to_relay(relay::ANSWER_BUFFERS).await?;
        let mut body = self.door.origin.stream(key, content, rest.clone()).await.map_err(Abort::reset)?;
        while !rest.is_empty() {
            let data = self.door.origin.receive(&mut body, relay::ORIGIN_TIMEOUT).await?;
            let data = data
                .filter(|data| data.len() as u64 <= rest.end - rest.start)
                .ok_or_else(|| Abort::reset(WRONG_LENGTH))?;
            self.client.send(&data).await?;
            self.count_sent(Served::Bypass, data.len());
            rest.start += data.len() as u64;
        }
        Ok(())
    }
}

fn reason_for(bypass: &Bypass) -> Reason {
    match bypass {
        Bypass::NoLease => Reason::NoLease,
        Bypass::NoHome => Reason::NoHome,
        Bypass::Origin(OriginError::Failed(_)) => Reason::OriginFailed,
        Bypass::Origin(OriginError::Refused(why)) if why == SAME_ETAG => Reason::SameEtag,
        Bypass::Origin(_) => Reason::OriginRefused,
    }
}
