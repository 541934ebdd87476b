//! Finds stores whose ETag does not change with an object's bytes.
//!
//! Blocks are named by key, ETag and size, so on such a store a new version would be answered with an
//! old one's blocks. Most buckets clear themselves at once, by showing two different ETags.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use coopcache_mesh::origin::ObjectInfo;
use coopcache_mesh::{Content, KeyHash};

const MAX_OVERWRITTEN: usize = 1024;
pub(super) const MD5_OF_NOTHING: &str = "d41d8cd98f00b204e9800998ecf8427e";

/// What one bucket has shown.
#[derive(Clone, Default)]
pub(super) struct Etags {
    /// The first ETag of an object with any bytes, and that object's size if it was described.
    first: Option<(Arc<str>, Option<u64>)>,
    /// There has been another, or one has been found to be an MD5.
    pub is_proven: bool,
    /// A key has been written since `first` was described.
    is_doubted: bool,
    /// When `first` was last refused. It is never trusted again.
    pub refused_at: Option<Instant>,
    /// What keys held before they were last written, where the ETag does not look like a digest.
    overwritten: Arc<HashMap<KeyHash, ObjectInfo>>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Trust,
    Verify,
    Refuse,
}

/// A placeholder that no object of any bytes can have earned.
pub(super) fn is_placeholder(etag: &str) -> bool {
    let digest = etag.split('-').next().unwrap_or_default();
    etag == MD5_OF_NOTHING || digest.len() == MD5_OF_NOTHING.len() && digest.bytes().all(|byte| byte == b'0')
}

impl Etags {
    pub fn note_overwritten(&mut self, before: &Content) {
        let digest = before.etag.trim_matches('"').split('-').next().unwrap_or_default();
        if before.size > 0
            && (digest.len() < MD5_OF_NOTHING.len() || !digest.bytes().all(|byte| byte.is_ascii_hexdigit()))
        {
            let overwritten = Arc::make_mut(&mut self.overwritten);
            if overwritten.len() == MAX_OVERWRITTEN {
                overwritten.clear();
            }
            overwritten.insert(before.key, ObjectInfo { etag: before.etag.clone(), size: before.size });
        }
    }

    /// Whether a write has left such an ETag as it was, as one made of a file's time and size may be.
    pub fn has_survived_a_write(&mut self, key: KeyHash, object: &ObjectInfo) -> bool {
        let has_survived = self.overwritten.get(&key).map(|before| before == object);
        if has_survived == Some(false) {
            Arc::make_mut(&mut self.overwritten).remove(&key);
        }
        has_survived == Some(true)
    }

    /// Notes an ETag, and returns whether it is the first one.
    pub fn see(&mut self, etag: &str) -> bool {
        let etag = etag.trim_matches('"');
        if is_placeholder(etag) {
            return false;
        }
        let is_first = *self.first.get_or_insert_with(|| (etag.into(), None)).0 == *etag;
        self.is_proven |= !is_first;
        is_first
    }

    pub fn doubt(&mut self) {
        self.is_doubted = matches!(self.first, Some((_, Some(_))));
    }

    pub fn judge(&mut self, ObjectInfo { etag, size }: &ObjectInfo) -> Verdict {
        if *size == 0 {
            return Verdict::Trust;
        }
        if !self.see(etag) {
            return if is_placeholder(etag.trim_matches('"')) { Verdict::Refuse } else { Verdict::Trust };
        }
        let is_resized = self.first.as_mut().is_some_and(|(_, first)| first.get_or_insert(*size) != size);
        if self.refused_at.is_some() || is_resized && !self.is_proven {
            self.refused_at = Some(Instant::now());
            return Verdict::Refuse;
        }
        if self.is_doubted && !self.is_proven { Verdict::Verify } else { Verdict::Trust }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(etags: &mut Etags, etag: &str, size: u64) -> Verdict {
        etags.judge(&ObjectInfo { etag: format!("\"{etag}\"").into(), size })
    }

    #[test]
    fn one_etag_for_two_sizes_is_refused_for_good_and_others_are_not() {
        let etags = &mut Etags::default();
        let verdicts =
            [("a", 1), ("a", 1), ("a", 2), ("b", 2), ("a", 1)].map(|(etag, size)| judge(etags, etag, size));
        assert_eq!(
            verdicts,
            [Verdict::Trust, Verdict::Trust, Verdict::Refuse, Verdict::Trust, Verdict::Refuse]
        );
    }

    #[test]
    fn a_placeholder_is_refused_at_first_sight() {
        for etag in ["00000000000000000000000000000000-1", MD5_OF_NOTHING] {
            assert_eq!(judge(&mut Etags::default(), etag, 1), Verdict::Refuse);
            assert_eq!(judge(&mut Etags::default(), etag, 0), Verdict::Trust);
        }
    }

    #[test]
    fn a_write_raises_doubt_only_until_a_second_etag_is_seen() {
        let etags = &mut Etags::default();
        judge(etags, "a", 1);
        etags.doubt();
        assert_eq!(judge(etags, "a", 1), Verdict::Verify);
        etags.see("b");
        assert_eq!(judge(etags, "a", 1), Verdict::Trust);
    }
}
