//! What the hub said to one request, as a record's headers and as a note.
//!
//! ```text
//! version (0x81) | an Answer, in postcard
//! ```
//!
//! Other releases read this, and disks hold it, so any change is a new version. A member that does not know
//! the version asks the hub itself.

use std::io::{Read, Write};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use coopcache_mesh::origin::{Description, ObjectInfo};
use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use http::HeaderMap;
use serde::{Deserialize, Serialize};

/// Apart from those of `backend::headers`, so that neither kind of record is taken for the other.
const VERSION: u8 = 0x81;
/// The most bytes in the body of an answer that is cached.
pub const MAX_DOCUMENT: usize = 4 << 20;
/// The same once it is compressed, since it travels in one message and is noted in one block.
const MAX_COMPRESSED: usize = 512 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    pub said: Said,
    /// When it was asked for, in milliseconds since 1970. It tells the later of two answers.
    pub asked_at: u64,
    /// Where a file's bytes are. It may be signed, so it is never logged, nor put in a note.
    pub link: Option<String>,
    /// It is given in place of a newer one that could not be had.
    pub is_stale: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Said {
    /// An answer of the API, or an error.
    Document(Document),
    File {
        hash: Arc<str>,
        size: u64,
        headers: Headers,
    },
    /// Each such request must go to the hub.
    Uncacheable(Uncacheable),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Document {
    pub status: u16,
    pub headers: Headers,
    /// The commit that a revision's info is about.
    pub commit: Option<String>,
    pub len: u32,
    deflated: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Uncacheable {
    TooLarge,
    NoHash,
    Xet,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Headers(pub Vec<(String, Bytes)>);

impl Headers {
    pub fn pick(from: &HeaderMap, names: &[&str]) -> Self {
        let named = |&name: &&str| {
            Vec::from_iter(from.get_all(name).iter().map(|it| (name.into(), it.as_bytes().to_vec().into())))
        };
        Self(names.iter().flat_map(named).collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        str::from_utf8(&self.0.iter().find(|(its_name, _)| its_name == name)?.1).ok()
    }
}

impl Document {
    /// `None` if the body is too large.
    pub fn new(status: u16, headers: Headers, commit: Option<String>, body: &[u8]) -> Option<Self> {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(body).ok()?;
        let deflated = encoder.finish().ok().filter(|deflated| deflated.len() <= MAX_COMPRESSED)?.into();
        Some(Self { status, headers, commit, len: body.len() as u32, deflated })
    }

    pub fn body(&self) -> Option<Vec<u8>> {
        let mut body = Vec::with_capacity(MAX_DOCUMENT.min(self.len as usize));
        DeflateDecoder::new(&self.deflated[..]).take(MAX_DOCUMENT as u64).read_to_end(&mut body).ok()?;
        Some(body)
    }
}

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

impl Answer {
    pub fn encode(&self) -> Bytes {
        postcard::to_extend(self, vec![VERSION]).unwrap_or_default().into_boxed_slice().into()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok()
    }

    /// The mesh trusts an absence only for a while, even about a commit. That suits a refusal, which
    /// a new token or an accepted licence may lift.
    pub fn describe(&self) -> Description {
        let is_refusal = matches!(&self.said, Said::Document(document)
            if document.status != 200 && document.headers.get("x-error-code") != Some("EntryNotFound"));
        let object = (!is_refusal).then(|| ObjectInfo { etag: "".into(), size: 0 });
        Description { headers: self.encode(), object }
    }
}

/// See [`coopcache_mesh::origin::Origin::reconcile`]. A note never takes a home back to an earlier answer.
pub fn reconcile(known: &Bytes, found: &Bytes) -> Option<Bytes> {
    let (old, new) = (Answer::decode(known)?, Answer::decode(found)?);
    if new.is_stale && new.asked_at <= old.asked_at {
        return Some(Answer { is_stale: true, ..old }.encode());
    }
    // Likes and downloads change all the time, and are no change of the repository.
    let is_same = match (&old.said, &new.said) {
        (Said::Document(old), Said::Document(new)) => (old.status, &old.commit) == (new.status, &new.commit),
        (old, new) => old == new,
    };
    is_same.then(|| found.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(hash: &str, asked_at: u64, is_stale: bool) -> Answer {
        let headers = Headers(vec![("a".into(), "b".into())]);
        Answer { said: Said::File { hash: hash.into(), size: 300, headers }, asked_at, link: None, is_stale }
    }

    #[test]
    fn the_stored_form_is_fixed() {
        assert_eq!(hex::encode(file("h", 7, false).encode()), "81010168ac020101610162070000");
        assert_eq!(Answer::decode(&[2, 2, 0, 7, 0, 0]), None);
    }

    #[test]
    fn an_old_note_does_not_replace_a_newer_record() {
        let known = file("new", 2, false).encode();
        assert_eq!(reconcile(&known, &file("old", 1, true).encode()), Some(file("new", 2, true).encode()));
        // The hub's own word counts, whatever the clock of the member that asked.
        assert_eq!(reconcile(&known, &file("newest", 1, false).encode()), None);
    }
}
