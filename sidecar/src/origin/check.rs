//! What `coopcache check` asks of a bucket. Write-back is judged by the trial that members make.

use std::time::UNIX_EPOCH;

use coopcache_mesh::ObjectKey;
use coopcache_mesh::origin::{Fingerprint, OriginError};
use http::header::{IF_MATCH, LAST_MODIFIED, RANGE};
use http::{HeaderMap, HeaderName, Method, StatusCode};

use super::client::OriginClient;
use super::etags::is_placeholder;
use super::fetch::{Condition, content_range, length, strong_etag};
use super::fitness::Versioning;
use super::listing::Entry;
use super::outgoing::{Outgoing, listing_of};
use super::rejection::answer_in;
use super::rejection::text;
use super::retry::READ_TIMEOUT;
use super::scratch::{Scratch, Trial};
use super::transport::Lane;
use super::verdicts::{Unfit, UnfitKind};

/// How much of an object is read, and so the least that it must have.
const SAMPLE: usize = 8;
/// How many objects are tried, since some may be archived or forbidden.
const MAX_CANDIDATES: usize = 4;
const NO_SUCH_ETAG: &str = "\"0123456789abcdef0123456789abcdef\"";

/// In order from best to worst, so that the worst of several is their maximum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grade {
    Good,
    /// The cache works around it, at a cost.
    Limited,
    Untried,
    Bad,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub grade: Grade,
    /// It may quote the origin.
    pub detail: String,
}

/// What one bucket has shown.
pub struct Findings {
    pub reads: Reads,
    pub listings: Finding,
    pub versioning: Finding,
    pub put_etags: Finding,
    pub put_conditions: Finding,
    /// Says which scratch object could not be deleted.
    pub left_behind: Option<String>,
}

/// What caching rests on, at every level.
pub struct Reads {
    pub ranges: Finding,
    pub conditions: Finding,
    pub etags: Finding,
}

impl Grade {
    fn because(self, detail: impl ToString) -> Finding {
        Finding { grade: self, detail: detail.to_string() }
    }
}

impl Finding {
    fn of(outcome: Result<(), Unfit>, good: &str) -> Self {
        outcome.map_or_else(|unfit| Grade::Bad.because(unfit), |()| Grade::Good.because(good))
    }
}

impl Reads {
    fn all(finding: Finding) -> Self {
        Self { ranges: finding.clone(), conditions: finding.clone(), etags: finding }
    }
}

/// The start of a successful answer.
struct Sample {
    status: StatusCode,
    headers: HeaderMap,
    bytes: Vec<u8>,
}

impl OriginClient {
    /// Examines `bucket` by the objects under `prefix`, and by a scratch object there if it `may_write`.
    /// An error says why the bucket cannot be used at all.
    pub(crate) async fn check(
        &self,
        bucket: &str,
        prefix: &str,
        may_write: bool,
    ) -> Result<Findings, String> {
        self.probe_with(&listing_of(bucket, &[("max-keys", "1")])).await?;
        let versioning = self.versioning(bucket).await;
        let spared = match &versioning {
            _ if !may_write => Some("it takes --write"),
            Ok(Versioning::Off | Versioning::On { is_locked: Some(false), .. }) => None,
            _ => Some("nothing was written, since Object Lock could keep it from being deleted"),
        };
        let is_versioned = matches!(versioning, Ok(Versioning::On { .. }));
        let mut versioning = Finding::of(versioning.and_then(|it| it.suits_write_back()), "never turned on");

        let mut scratch = Scratch::new(self, bucket, prefix, is_versioned);
        let (put_etags, put_conditions) = match spared {
            Some(why) => (Grade::Untried.because(why), Grade::Untried.because(why)),
            None => match scratch.try_flushing().await {
                Ok(Trial { etag, conditions }) => (
                    Finding::of(etag, "an object's ETag is its MD5"),
                    Finding::of(conditions, "If-Match and If-None-Match are honoured"),
                ),
                Err(unfit) if unfit.kind == UnfitKind::Versioned => {
                    versioning = Grade::Bad.because(&unfit);
                    (Grade::Untried.because(&unfit), Grade::Untried.because(unfit))
                }
                Err(unfit) => (Grade::Bad.because(&unfit), Grade::Bad.because(unfit)),
            },
        };
        let own = Some(scratch.key.clone()).filter(|_| scratch.may_exist());
        let (mut reads, listings) = self.check_reads(bucket, prefix, own.as_ref()).await;
        if own.is_some()
            && reads.etags.grade == Grade::Good
            && let Ok((first, _)) = scratch.put(Condition::None).await
            && let Ok((second, _)) = scratch.put(Condition::None).await
        {
            reads.etags = match first == second {
                true => Grade::Bad.because("an overwrite leaves the ETag as it was"),
                false => Grade::Good.because("strong, and an overwrite changes it"),
            };
        }
        let left_behind = scratch.delete().await.err();
        Ok(Findings { reads, listings, versioning, put_etags, put_conditions, left_behind })
    }

    /// Reads the scratch object if there is one, or else one of the bucket's. Also judges listings.
    async fn check_reads(&self, bucket: &str, prefix: &str, own: Option<&ObjectKey>) -> (Reads, Finding) {
        let listed = self.entries(bucket, own.map_or(prefix, ObjectKey::key), 100).await;
        let entries = listed.as_deref().unwrap_or_default();
        let others = entries.iter().filter(|entry| entry.size >= SAMPLE as u64).map(|entry| &*entry.key);
        // Keys that may not list can name an object by the prefix.
        let named = Some(prefix).filter(|key| listed.is_err() && !key.is_empty() && !key.ends_with('/'));
        let candidates: Vec<_> = match own {
            Some(key) => vec![key.clone()],
            None => others.chain(named).take(MAX_CANDIDATES).map(|key| ObjectKey::new(bucket, key)).collect(),
        };
        let mut found = Err(Grade::Untried.because("no object was found to read: use --prefix or --write"));
        for key in candidates {
            found = match self.sample(&key, None).await {
                Ok(whole) if whole.bytes.len() == SAMPLE => Ok((key, whole)),
                Ok(_) => continue,
                Err(error) if answer_in(&error).is_some_and(|it| it.0 == StatusCode::NOT_FOUND) => continue,
                Err(error) => {
                    Err(Grade::Bad.because(Unfit::failed("read an object", "s3:GetObject", &error)))
                }
            };
            if found.is_ok() {
                break;
            }
        }
        let listings = match (&listed, &found) {
            (Err(error), _) => {
                let why = Unfit::failed("list it", "s3:ListBucket", error);
                Grade::Limited.because(format!("each record is revalidated by a HEAD: {why}"))
            }
            (Ok(_), Err(_)) => Grade::Untried.because("it can be listed, but no object was read to compare"),
            (Ok(_), Ok((key, whole))) => judge_listing(entries, key, &whole.headers),
        };
        let reads = match found {
            Ok((key, whole)) => Reads {
                ranges: self.check_ranges(&key, &whole).await,
                conditions: self.check_if_match(&key, &whole).await,
                etags: judge_etags(entries, &whole.headers),
            },
            Err(finding) => Reads::all(finding),
        };
        (reads, listings)
    }

    async fn check_ranges(&self, key: &ObjectKey, whole: &Sample) -> Finding {
        match self.sample(key, Some((RANGE, "bytes=2-5"))).await {
            Ok(part) if part.status != StatusCode::PARTIAL_CONTENT => Grade::Bad.because("Range is ignored"),
            Ok(part) => {
                let expected = length(&whole.headers).ok().map(|size| (2..6, size));
                match content_range(&part.headers) == expected && part.bytes == whole.bytes[2..6] {
                    true => Grade::Good.because("a range brings the right bytes"),
                    false => Grade::Bad.because("a range brings other bytes than were asked for"),
                }
            }
            Err(error) => Grade::Bad.because(format!("cannot read a range: {error}")),
        }
    }

    async fn check_if_match(&self, key: &ObjectKey, whole: &Sample) -> Finding {
        let Some(etag) = strong_etag(&whole.headers) else {
            return Grade::Untried.because("there is no strong ETag to match");
        };
        if let Err(error) = self.sample(key, Some((IF_MATCH, etag))).await {
            return Grade::Bad.because(format!("a GET with the right If-Match fails: {error}"));
        }
        match self.sample(key, Some((IF_MATCH, NO_SUCH_ETAG))).await {
            Ok(_) => Grade::Limited.because("If-Match is ignored, so the cache compares each answer's ETag"),
            Err(error) if answer_in(&error).is_some_and(|it| it.0 == StatusCode::PRECONDITION_FAILED) => {
                Grade::Good.because("If-Match is honoured")
            }
            Err(error) => Grade::Bad.because(format!("a GET with a wrong If-Match gets no 412: {error}")),
        }
    }

    /// GETs `key`, and hangs up after its first bytes.
    async fn sample(
        &self,
        key: &ObjectKey,
        header: Option<(HeaderName, &str)>,
    ) -> Result<Sample, OriginError> {
        let mut read = Outgoing::new(Method::GET, key.as_str());
        if let Some((name, value)) = header {
            read = read.with(name, value)?;
        }
        let attempt = || async {
            let answer = self.send_once(Lane::Cache, &read, READ_TIMEOUT).await?;
            if !answer.status().is_success() {
                return Err(self.rejection(answer).await.into());
            }
            let ((head, mut body), mut bytes) = (answer.into_parts(), Vec::new());
            while bytes.len() < SAMPLE
                && let Some(more) = self.receive(&mut body, READ_TIMEOUT).await?
            {
                bytes.extend(more.iter().take(SAMPLE - bytes.len()));
            }
            Ok(Sample { status: head.status, headers: head.headers, bytes })
        };
        self.retry(attempt).await
    }
}

fn judge_etags(entries: &[Entry], headers: &HeaderMap) -> Finding {
    let is_twin = |one: &Entry, other: &Entry| one.e_tag == other.e_tag && one.size != other.size;
    let has_twin = |one: &Entry| one.e_tag.is_some() && entries.iter().any(|other| is_twin(one, other));
    match strong_etag(headers) {
        None => Grade::Bad.because("an object has no strong ETag"),
        Some(etag) if is_placeholder(etag.trim_matches('"')) => {
            Grade::Bad.because("the ETag is a placeholder")
        }
        Some(_) if entries.iter().filter(|entry| entry.size > 0).any(has_twin) => {
            Grade::Bad.because("objects of different sizes have the same ETag")
        }
        Some(_) => Grade::Good.because("strong; only --write shows that an overwrite changes it"),
    }
}

/// A listing revalidates a record only if it describes the object as a GET does.
fn judge_listing(entries: &[Entry], key: &ObjectKey, headers: &HeaderMap) -> Finding {
    let read = || {
        let modified = httpdate::parse_http_date(text(headers, LAST_MODIFIED)?).ok()?;
        let modified = modified.duration_since(UNIX_EPOCH).ok()?.as_secs();
        Some(Fingerprint::new(key, strong_etag(headers)?, length(headers).ok()?, modified))
    };
    match entries.iter().find(|entry| entry.key == key.key()).map(|entry| entry.fingerprint(key.bucket())) {
        None => Grade::Bad.because("a listing lacks an object that was just written"),
        Some(listed) if listed.is_some() && listed == read() => {
            Grade::Good.because("they agree with a GET on ETag, size and Last-Modified")
        }
        Some(_) => Grade::Limited.because("they differ from a GET, so each record is revalidated by a HEAD"),
    }
}
