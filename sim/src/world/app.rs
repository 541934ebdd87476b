//! Uses a member as the S3 front door does.

use std::collections::BTreeMap;
use std::ops::Range;

use std::sync::Arc;

use bytes::Bytes;
use coopcache_mesh::origin::{DelayedPut, OriginError};
use coopcache_mesh::spec::Keep;
use coopcache_mesh::{
    Delay, Freshness, Listed, ObjectKey, Outcome, ReadError, Record, Scope, Shown, Sighting, Source, Want,
};

use super::Pod;
use super::origin::{Version, WriteId};

/// How often a read starts again when its version is overwritten.
const ATTEMPTS: usize = 3;

/// How many of the apps that stop reading never go on.
const HANG_UPS: f64 = 0.2;

/// The response to a GET or a HEAD.
#[derive(Clone, Debug)]
pub struct Response {
    pub id: WriteId,
    pub offset: usize,
    /// As far as it came before the connection broke.
    pub body: Vec<Bytes>,
    /// How many bytes were promised.
    pub length: usize,
    /// `None` for a bypass.
    pub source: Option<Source>,
    pub is_stale: bool,
}

/// The response to a listing.
#[derive(Clone, Debug)]
pub struct Listing {
    /// The last write to each key that has had any.
    pub ids: BTreeMap<ObjectKey, WriteId>,
    pub is_hit: bool,
}

impl Response {
    fn new(record: &Record, want: &Want, source: Source) -> Self {
        let size = record.content.as_ref().map_or(0, |content| content.size);
        let range = clip(want, size as usize);
        let id = Version::id_in(&record.headers);
        Self {
            id,
            offset: range.start,
            body: Vec::new(),
            length: range.len(),
            source: Some(source),
            is_stale: false,
        }
    }

    fn direct(version: Version, want: &Want) -> Self {
        let body = version.object.map(|(_, body)| body).unwrap_or_default();
        let range = clip(want, body.len());
        Self {
            id: version.id,
            offset: range.start,
            length: range.len(),
            body: vec![body.slice(range)],
            source: None,
            is_stale: false,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.body.iter().map(Bytes::len).sum::<usize>() == self.length
    }

    /// Whether every byte is that version's.
    pub fn is_from(&self, version: &Version) -> bool {
        let whole = version.object.as_ref().map_or(&[][..], |(_, body)| body);
        let promised = whole.get(self.offset..self.offset + self.length);
        let rest = self
            .body
            .iter()
            .try_fold(promised.unwrap_or_default(), |rest, chunk| rest.strip_prefix(&**chunk));
        promised.is_some() && rest.is_some()
    }
}

fn sighting(key: &ObjectKey, version: &Version) -> Sighting {
    let seen = |(etag, _): &(Arc<str>, _)| Shown::Object { etag: Some(Shown::etag(etag)), headers: None };
    Sighting { key: key.clone(), shown: version.object.as_ref().map_or(Shown::Absence, seen) }
}

fn clip(want: &Want, size: usize) -> Range<usize> {
    let range = want.span().map_or(0..0, |span| span.within(size as u64));
    range.start as usize..range.end as usize
}

/// The response to a write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Written {
    /// Acknowledged by the origin, where it replaced this write.
    Through(WriteId),
    /// Acknowledged from memory.
    Delayed,
    /// It had no effect.
    Refused(String),
    Unknown(String),
}

impl Written {
    pub fn is_acknowledged(&self) -> bool {
        matches!(self, Self::Through(_) | Self::Delayed)
    }
}

impl Pod {
    /// A GET of the whole object.
    pub async fn get(&self, key: &ObjectKey) -> Result<Response, String> {
        self.read(key, Want::Bytes(0..u64::MAX)).await
    }

    pub async fn read(&self, key: &ObjectKey, want: Want) -> Result<Response, String> {
        if let Some(response) = self.read_at_once(key, &want) {
            return Ok(response);
        }
        if self.member.spec().keep_for(key.as_str()) == Keep::Never {
            return self.read_origin(key, &want).await;
        }
        for _ in 0..ATTEMPTS {
            match self.download(key, &want).await {
                Ok(response) => return Ok(response),
                Err(ReadError::Changed) => {}
                Err(ReadError::Bypass(_)) => return self.bypass(key, &want).await,
                Err(ReadError::Unavailable(reason)) => return Err(reason.0),
            }
        }
        self.read_origin(key, &want).await
    }

    /// What a request that passes through would see.
    pub async fn read_origin(&self, key: &ObjectKey, want: &Want) -> Result<Response, String> {
        self.member.flush(Scope::Key(key.clone())).await.map_err(|reason| reason.0)?;
        self.bypass(key, want).await
    }

    async fn bypass(&self, key: &ObjectKey, want: &Want) -> Result<Response, String> {
        let version = self.origin.get(key).await.map_err(|error| error.to_string())?;
        self.member.report_sightings(vec![sighting(key, &version)]).await;
        Ok(Response::direct(version, want))
    }

    /// A listing of one page.
    pub async fn list(&self, prefix: &ObjectKey) -> Result<Listing, String> {
        let listed = self.member.list(prefix.bucket(), prefix.key(), prefix.key().as_bytes()).await;
        let fill = match listed.map_err(|reason| reason.0)? {
            Listed::Hit(page) => {
                let ids = postcard::from_bytes(&page.bytes).expect("a page comes back as it was given");
                return Ok(Listing { ids, is_hit: true });
            }
            Listed::Miss(fill) => Some(fill),
            Listed::Pass => None,
        };
        self.member.flush(Scope::Prefix(prefix.as_str().into())).await.map_err(|reason| reason.0)?;
        let versions = self.origin.list(prefix).await.map_err(|error| error.to_string())?;
        self.member
            .report_sightings(versions.iter().map(|(key, version)| sighting(key, version)).collect())
            .await;
        let ids = versions.into_iter().map(|(key, version)| (key, version.id)).collect();
        if let Some(fill) = fill {
            fill.keep(postcard::to_stdvec(&ids).expect("a page can be encoded").into());
        }
        Ok(Listing { ids, is_hit: false })
    }

    fn read_at_once(&self, key: &ObjectKey, want: &Want) -> Option<Response> {
        let record = self.member.cached_record(key.as_str(), self.member.host().now())?;
        let mut response = Response::new(&record, want, Source::Local);
        if let Some(content) = record.content.as_ref().filter(|_| response.length > 0) {
            let range = response.offset as u64..(response.offset + response.length) as u64;
            response.body.push(self.member.cached_bytes(content, &range)?);
        }
        Some(response)
    }

    async fn download(&self, key: &ObjectKey, want: &Want) -> Result<Response, ReadError> {
        let mut download = self.member.read(key, want.clone(), Freshness::Cached).await?;
        let mut response = Response::new(download.record(), want, download.record_source());
        response.is_stale = download.is_stale();
        if response.length == 0 {
            return Ok(response);
        }
        download.select(response.offset as u64..(response.offset + response.length) as u64);
        loop {
            match download.next().await {
                Ok(Some(chunk)) => {
                    if response.body.is_empty() {
                        response.source = Some(chunk.source);
                    }
                    response.body.push(chunk.bytes);
                }
                Ok(None) => {
                    assert!(response.is_complete(), "a download of {key:?} ended early");
                    return Ok(response);
                }
                Err(error) if response.body.is_empty() => return Err(error),
                Err(_) => return Ok(response),
            }
            let world = &self.origin.world;
            if world.dice.chance(world.weather().slow_readers) {
                if world.dice.chance(HANG_UPS) {
                    return Ok(response);
                }
                download.pause(0);
                world.sleep(world.dice.up_to(world.term() / 2)).await;
            }
        }
    }

    /// A plain PUT, which may be delayed.
    pub async fn put(&self, key: &ObjectKey, version: Version) -> Written {
        self.put_merging(key, version, true).await
    }

    /// As `put`. Unless it `may_merge`, it is to a bucket that may keep versions.
    pub async fn put_merging(&self, key: &ObjectKey, version: Version, may_merge: bool) -> Written {
        if let Some((etag, body)) = version.object.clone()
            && let Some(slot) = self.member.reserve_delay(key, body.len() as u64)
        {
            let put = DelayedPut {
                request_headers: version.headers(),
                response_headers: version.headers(),
                etag,
                body,
            };
            let slot = if may_merge { slot } else { slot.without_merging() };
            match self.member.put_delayed(slot, key, &put).await {
                Ok(Delay::Accepted) => return Written::Delayed,
                Ok(Delay::WriteThrough) => {}
                Err(reason) => return Written::Unknown(reason.0),
            }
        }
        self.write_through(vec![(key.clone(), version)]).await.remove(0)
    }

    /// One request that writes several keys, as a batch delete does.
    pub async fn write_through(&self, writes: Vec<(ObjectKey, Version)>) -> Vec<Written> {
        let write = match self.member.open_write(writes.iter().map(|(key, _)| key.clone()).collect()).await {
            Ok(write) => write,
            Err(reason) => return vec![Written::Refused(reason.0); writes.len()],
        };
        let send = async |(key, version): (ObjectKey, Version)| {
            let staged = version.object.as_ref().and_then(|(etag, body)| {
                let mut staged = self.member.stage_upload(body.len() as u64)?;
                staged.push(body);
                Some((etag.clone(), staged))
            });
            match self.origin.write("Origin.Write", &key, version, None).await {
                Ok(replaced) => {
                    if let Some((etag, staged)) = staged {
                        self.member.keep_upload(&key, etag, vec![staged]).await;
                    }
                    Written::Through(replaced.id)
                }
                Err(OriginError::Failed(reason)) => Written::Unknown(reason),
                Err(error) => Written::Refused(error.to_string()),
            }
        };
        let written = futures::future::join_all(writes.into_iter().map(send)).await;
        let unknown = written.iter().any(|written| matches!(written, Written::Unknown(_)));
        write.close(if unknown { Outcome::Unknown } else { Outcome::Finished }).await;
        written
    }
}
