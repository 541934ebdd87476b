//! Keeps what apps upload, and names it once the origin has said which version it became.
//!
//! A part's place in its object is known only when the upload is completed, so parts wait here until
//! then. The object is kept only if this member has seen every part that the completion lists.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use coopcache_mesh::spec::Keep;
use coopcache_mesh::{Member, ObjectKey, Staged};
use http::header::ETAG;
use http::{HeaderMap, Method};
use parking_lot::Mutex;
use serde::Deserialize;

use super::forward::Forward;

/// The longest list of parts that is read. It has room for the 10,000 that S3 allows.
const MAX_COMPLETION: usize = 2 << 20;
const MAX_UPLOADS: usize = 1024;
const MAX_PARTS: u32 = 10_000;
/// An upload that has had no part for this long is taken to be abandoned.
const IDLE: Duration = Duration::from_secs(300);
/// With one of these, the body is not the object's bytes as a plain GET returns them.
const CHANGES_THE_MEANING: [&str; 3] =
    ["x-amz-copy-source", "x-amz-server-side-encryption-customer-key", "x-amz-write-offset-bytes"];

/// `bucket/key`, and the origin's id for the upload.
type UploadId = (String, Vec<u8>);

/// The multipart uploads that are under way through this member.
#[derive(Default)]
pub struct Uploads(Arc<Mutex<HashMap<UploadId, Upload>>>);

struct Upload {
    /// Each part's ETag and bytes, by number. `None` once one did not fit, since the rest are then no use.
    parts: Option<BTreeMap<u32, (String, Staged)>>,
    last_part: Instant,
}

/// What one request adds to what is kept.
pub enum Staging {
    Object(ObjectKey, Staged),
    Part(UploadId, u32, Staged),
    /// The body is the list of parts.
    Completion(UploadId, Vec<u8>),
}

#[derive(Deserialize)]
struct Listed {
    #[serde(rename = "Part")]
    parts: Vec<ListedPart>,
}

#[derive(Deserialize)]
struct ListedPart {
    #[serde(rename = "PartNumber")]
    number: u32,
    #[serde(rename = "ETag")]
    etag: String,
}

#[derive(Deserialize)]
struct Completed {
    #[serde(rename = "ETag")]
    etag: String,
}

impl Staging {
    /// Takes the next bytes of the request's body.
    pub fn push(&mut self, bytes: &[u8]) {
        match self {
            Self::Object(_, staged) | Self::Part(_, _, staged) => staged.push(bytes),
            Self::Completion(_, body) => body.extend_from_slice(bytes),
        }
    }
}

impl Uploads {
    /// `None` if nothing of this request is to be kept.
    pub fn begin(&self, member: &Member, forward: &Forward) -> Option<Staging> {
        let (method, path) = (&forward.outgoing.method, &forward.outgoing.path);
        let names_key = path.split_once('/').is_some_and(|(_, key)| !key.is_empty());
        if method.is_safe()
            || !names_key
            || member.spec().keep_for(path) == Keep::Never
            || CHANGES_THE_MEANING.iter().any(|name| forward.values(name).next().is_some())
        {
            return None;
        }
        let length = forward.length().filter(|&length| length > 0);
        let Some(id) = forward.values("uploadId").next().map(|id| (path.clone(), id.to_vec())) else {
            let length = length.filter(|_| method == Method::PUT && forward.has_only(&[]))?;
            return Some(Staging::Object(ObjectKey::from_path(path), member.stage_upload(length)?));
        };
        match *method {
            Method::PUT => {
                let number = str::from_utf8(forward.values("partNumber").next()?).ok()?.parse().ok();
                let number = number.filter(|number| (1..=MAX_PARTS).contains(number))?;
                Some(Staging::Part(id.clone(), number, self.stage_part(member, id, length?)?))
            }
            Method::POST
                if length.is_some_and(|length| length <= MAX_COMPLETION as u64)
                    && self.0.lock().contains_key(&id) =>
            {
                Some(Staging::Completion(id, Vec::new()))
            }
            _ => {
                self.0.lock().remove(&id);
                None
            }
        }
    }

    fn stage_part(&self, member: &Member, id: UploadId, length: u64) -> Option<Staged> {
        let mut uploads = self.0.lock();
        if uploads.len() >= MAX_UPLOADS && !uploads.contains_key(&id) {
            return None;
        }
        let upload = uploads
            .entry(id)
            .or_insert_with(|| Upload { parts: Some(BTreeMap::new()), last_part: Instant::now() });
        upload.last_part = Instant::now();
        let staged = upload.parts.as_ref().and_then(|_| member.stage_upload(length));
        if staged.is_none() {
            upload.parts = None;
        }
        staged
    }

    /// The origin has accepted the request, and answered with these headers and this body.
    pub async fn accepted(&self, member: &Member, staging: Staging, headers: &HeaderMap, body: &[u8]) {
        let etag = headers.get(ETAG).and_then(|etag| etag.to_str().ok());
        match (staging, etag) {
            (Staging::Object(key, staged), Some(etag)) => {
                member.keep_upload(&key, etag.into(), vec![staged]).await
            }
            (Staging::Part(id, number, staged), Some(etag)) => {
                if let Some(parts) = self.0.lock().get_mut(&id).and_then(|upload| upload.parts.as_mut()) {
                    parts.insert(number, (etag.to_owned(), staged));
                }
            }
            (Staging::Completion(id, listed), _) => {
                let parts = self.0.lock().remove(&id).and_then(|upload| upload.parts);
                let completed = quick_xml::de::from_reader::<_, Completed>(body.trim_ascii_start()).ok();
                if let Some((parts, Completed { etag })) =
                    parts.and_then(|parts| in_order(parts, &listed)).zip(completed)
                {
                    let etag = format!("\"{}\"", etag.trim_matches('"'));
                    member.keep_upload(&ObjectKey::from_path(&id.0), etag.into(), parts).await;
                }
            }
            (_, None) => {}
        }
    }

    /// Frees the parts of abandoned uploads, for as long as the table exists.
    pub fn expire(&self) -> impl Future<Output = ()> + use<> {
        let table = Arc::downgrade(&self.0);
        async move {
            while let Some(uploads) = Weak::upgrade(&table) {
                uploads.lock().retain(|_, upload| upload.last_part.elapsed() < IDLE);
                drop(uploads);
                tokio::time::sleep(IDLE / 10).await;
            }
        }
    }
}

/// The parts that a completion lists. `None` if one is missing, or was sent again by another way: only
/// its ETag shows that. Stores differ over a list that is out of order, so that is not kept either.
fn in_order<T>(mut parts: BTreeMap<u32, (String, T)>, completion: &[u8]) -> Option<Vec<T>> {
    let listed: Listed = quick_xml::de::from_reader(completion).ok()?;
    let take = |ListedPart { number, etag }: &ListedPart| {
        let (sent, bytes) = parts.remove(number)?;
        (sent.trim_matches('"') == etag.trim_matches('"')).then_some(bytes)
    };
    listed.parts.is_sorted_by_key(|part| part.number).then(|| listed.parts.iter().map(take).collect())?
}

#[cfg(test)]
mod tests {
    use super::*;

    fn completed(listed: &[(u32, &str)]) -> Option<Vec<char>> {
        let parts = [(1, "a"), (2, "b"), (7, "c")]
            .map(|(number, etag)| (number, (format!("\"{etag}\""), etag.parse().unwrap())));
        let part = |(number, etag): &(u32, &str)| {
            format!(
                "<Part><ETag>{etag}</ETag><ChecksumCRC32>x</ChecksumCRC32><PartNumber>{number}</PartNumber></Part>"
            )
        };
        let xml = format!(
            "<CompleteMultipartUpload xmlns=\"s3\">{}</CompleteMultipartUpload>",
            String::from_iter(listed.iter().map(part))
        );
        in_order(parts.into(), xml.as_bytes())
    }

    #[test]
    fn an_object_is_the_parts_that_are_listed() {
        assert_eq!(completed(&[(1, "&quot;a&quot;"), (7, "c")]), Some(vec!['a', 'c']));
    }

    #[test]
    fn nothing_is_kept_unless_every_part_is_the_one_that_passed_here() {
        for listed in [
            &[(1, "a"), (2, "other")][..],
            &[(1, "a"), (3, "b")],
            &[(2, "b"), (1, "a")],
            &[(1, "a"), (1, "a")],
            &[],
        ] {
            assert_eq!(completed(listed), None, "{listed:?}");
        }
    }
}
