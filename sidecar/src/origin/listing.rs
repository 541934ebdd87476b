//! Questions about whole buckets: what they hold, and whether they can be used at all.

use std::time::{Duration, Instant, UNIX_EPOCH};

use coopcache_mesh::origin::{Fingerprint, ListedPage, OriginError};
use coopcache_mesh::{ObjectKey, Record};
use http::header::LAST_MODIFIED;
use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::client::OriginClient;
use super::outgoing::{Outgoing, listing_of};
use super::rejection::{UNREADABLE, is_transient};
use super::retry::READ_TIMEOUT;
use super::transport::Lane;
use crate::backend::Page;
use crate::backend::headers::Stored;

const PAGE_KEYS: u32 = 1000;
const MAX_PAGE_BYTES: usize = 8 << 20;
const LISTING_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_PROBED_BUCKETS: usize = 8;
const RECHECK_BUCKET_AFTER: Duration = Duration::from_secs(30);
const BUCKET_CHECK_TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listing {
    #[serde(default)]
    contents: Vec<Entry>,
    encoding_type: Option<String>,
    #[serde(default)]
    is_truncated: bool,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Entry {
    pub key: String,
    pub size: u64,
    pub e_tag: Option<String>,
    last_modified: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Service {
    buckets: Buckets,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Buckets {
    bucket: Vec<Named>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Named {
    name: String,
}

impl Entry {
    pub fn fingerprint(&self, bucket: &str) -> Option<Fingerprint> {
        let modified = OffsetDateTime::parse(self.last_modified.as_ref()?, &Rfc3339).ok()?.unix_timestamp();
        let key = ObjectKey::new(bucket, &self.key);
        Some(Fingerprint::new(&key, self.e_tag.as_ref()?, self.size, modified.try_into().ok()?))
    }
}

impl OriginClient {
    /// Lists up to 1,000 keys under `prefix`, from the start or from a page's `next`.
    pub async fn list(&self, bucket: &str, prefix: &str, from: Option<&str>) -> Result<Page, OriginError> {
        let mut parameters = vec![("prefix", prefix)];
        parameters.extend(from.map(|token| ("continuation-token", token)));
        let listing = self
            .repeat(
                || self.try_list(bucket, PAGE_KEYS, &parameters),
                |it| matches!(it, Err(OriginError::Failed(_))),
            )
            .await?;
        let objects = listing.contents.iter().map(|entry| (ObjectKey::new(bucket, &entry.key), entry.size));
        let next = listing.next_continuation_token.filter(|token| !token.is_empty());
        Ok(Page { objects: objects.collect(), next })
    }

    /// The first `most` keys under `prefix`.
    pub(super) async fn entries(
        &self,
        bucket: &str,
        prefix: &str,
        most: u32,
    ) -> Result<Vec<Entry>, OriginError> {
        let parameters = [("prefix", prefix)];
        Ok(self.retry(|| self.try_list(bucket, most, &parameters)).await?.contents)
    }

    pub(crate) async fn bucket_names(&self) -> Result<Vec<String>, OriginError> {
        let service: Service = self.document(&Outgoing::new(Method::GET, "")).await?;
        Ok(service.buckets.bucket.into_iter().map(|bucket| bucket.name).collect())
    }

    async fn document<T: DeserializeOwned>(&self, request: &Outgoing) -> Result<T, OriginError> {
        let answer = self.send_once(Lane::Cache, request, LISTING_TIMEOUT).await?;
        if answer.status() != StatusCode::OK {
            return Err(self.rejection(answer).await.into());
        }
        let body = self.collect(answer.into_body(), Vec::new(), MAX_PAGE_BYTES).await?;
        body.and_then(|body| quick_xml::de::from_reader(&body[..]).ok())
            .ok_or_else(|| self.wrong_answer("a listing that cannot be read"))
    }

    pub(super) async fn list_fingerprints(&self, after: &ObjectKey) -> Result<ListedPage, OriginError> {
        let start = Some(("start-after", after.key())).filter(|(_, key)| !key.is_empty());
        let Listing { contents, is_truncated, .. } =
            self.try_list(after.bucket(), PAGE_KEYS, start.as_slice()).await?;
        let last = contents.last().map_or(after.key(), |entry| &entry.key);
        Ok(ListedPage {
            fingerprints: contents.iter().filter_map(|entry| entry.fingerprint(after.bucket())).collect(),
            more_after: is_truncated.then(|| last.to_owned()),
        })
    }

    pub(super) fn fingerprint_of(&self, key: &ObjectKey, record: &Record) -> Option<(Fingerprint, Duration)> {
        let content = record.content.as_ref()?;
        let (_, modified) = Stored::parse(&record.headers)?.iter().find(|(name, _)| name == LAST_MODIFIED)?;
        let modified = httpdate::parse_http_date(modified.to_str().ok()?).ok()?;
        let now = self.target.load().clock.reached(Instant::now())?;
        let age = now.duration_since(modified + Duration::from_secs(1)).ok()?;
        let modified = modified.duration_since(UNIX_EPOCH).ok()?.as_secs();
        Some((Fingerprint::new(key, &content.etag, content.size, modified), age))
    }

    /// One page, with its keys decoded.
    async fn try_list(
        &self,
        bucket: &str,
        most: u32,
        parameters: &[(&str, &str)],
    ) -> Result<Listing, OriginError> {
        if !self.allows(bucket) {
            return Err(OriginError::Refused(format!("the bucket {bucket:?} is not in spec.origin.buckets")));
        }
        let request = listing_of(
            bucket,
            &[&[("encoding-type", "url"), ("max-keys", &*most.to_string())], parameters].concat(),
        );
        let mut listing: Listing = self.document(&request).await?;
        if listing.encoding_type.is_some() {
            for Entry { key, .. } in &mut listing.contents {
                *key = percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned();
            }
        }
        Ok(listing)
    }

    /// Tries the origin, and says in one message what is wrong and how to fix it.
    pub async fn probe(&self) -> Result<(), String> {
        let buckets = self.target.load().spec.buckets.clone();
        if buckets.is_none() {
            self.probe_with(&Outgoing::new(Method::GET, "")).await?;
        }
        for bucket in buckets.unwrap_or_default().iter().take(MAX_PROBED_BUCKETS) {
            self.probe_with(&listing_of(bucket, &[("max-keys", "1")])).await?;
        }
        self.clear_error();
        Ok(())
    }

    pub(super) async fn probe_with(&self, request: &Outgoing) -> Result<(), String> {
        let answer =
            self.send_once(Lane::Cache, request, READ_TIMEOUT).await.map_err(|error| error.to_string())?;
        if answer.status().is_success() {
            return Ok(());
        }
        let rejection = self.rejection(answer).await;
        let (origin, bucket, status) = (self.name(), request.bucket(), rejection.status);
        let why = match rejection.code.as_str() {
            _ if rejection.is_bad_credentials() => self.bad_credentials_message(&rejection),
            _ if rejection.is_wrong_region() => self.wrong_region_message(bucket, &rejection),
            UNREADABLE if self.proxy().is_some() => {
                format!(
                    "{origin} answered {status}; check that the proxy allows this host, or list it in NO_PROXY"
                )
            }
            "NoSuchBucket" => {
                format!("{origin} has no bucket {bucket:?}; create it, or correct spec.origin.buckets")
            }
            "RequestTimeTooSkewed" => {
                format!("{origin} and this node disagree on the time; set the clocks")
            }
            // Keys that may read objects need not be allowed to list them.
            _ if status == StatusCode::FORBIDDEN || status == StatusCode::NOT_IMPLEMENTED => return Ok(()),
            _ if is_transient(status) => format!("{origin} answered {status}; check the store's health"),
            _ => format!(
                "{origin} answered {status} to a listing; check that spec.origin.endpoint is its S3 port"
            ),
        };
        Err(self.record_error(why))
    }

    /// Whether the origin says that `bucket` does not exist. A slow origin counts as having it.
    pub async fn lacks(&self, bucket: &str) -> bool {
        let target = self.target.load_full();
        if target.buckets.get(bucket).checked_at.is_some_and(|at| at.elapsed() < RECHECK_BUCKET_AFTER) {
            return false;
        }
        let head = Outgoing::new(Method::HEAD, bucket);
        let answer =
            tokio::time::timeout(BUCKET_CHECK_TIMEOUT, self.send_once(Lane::Cache, &head, READ_TIMEOUT))
                .await;
        let missing = matches!(answer, Ok(Ok(answer)) if answer.status() == StatusCode::NOT_FOUND);
        if !missing {
            target.buckets.update(bucket, |bucket| bucket.checked_at = Some(Instant::now()));
        }
        missing
    }

    /// Drops what is known of a bucket that has been deleted.
    pub fn forget(&self, bucket: &str) {
        self.target.load().buckets.update(bucket, |bucket| *bucket = Default::default());
    }
}
