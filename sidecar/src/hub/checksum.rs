//! Checks a file against the hash that the hub gave for it.

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};
use coopcache_mesh::Content;

use super::route::is_hex;

/// Whether an ETag is the SHA-256 of a large file, or git's name for a small one.
pub fn is_content_hash(etag: &str) -> bool {
    is_hex(etag, 64) || is_hex(etag, 40)
}

/// The hash of a file's bytes so far.
pub struct Checksum {
    pub content: Content,
    context: Context,
    hashed: u64,
}

impl Checksum {
    pub fn new(content: Content) -> Self {
        let is_git_object = content.etag.len() == 40;
        let mut context = Context::new(if is_git_object { &SHA1_FOR_LEGACY_USE_ONLY } else { &SHA256 });
        if is_git_object {
            context.update(format!("blob {}\0", content.size).as_bytes());
        }
        Self { content, context, hashed: 0 }
    }

    /// Takes the bytes at `offset`, some of which it may have had before. With the file's last byte, it
    /// says whether the hash is right.
    pub fn update(&mut self, offset: u64, bytes: &[u8]) -> Option<bool> {
        let new = bytes.get(self.hashed.checked_sub(offset)? as usize..).filter(|new| !new.is_empty())?;
        self.context.update(new);
        self.hashed += new.len() as u64;
        (self.hashed == self.content.size)
            .then(|| hex::encode(self.context.clone().finish()) == *self.content.etag)
    }
}

#[cfg(test)]
mod tests {
    use coopcache_mesh::spec::CacheSpec;

    use super::*;

    #[test]
    fn both_kinds_of_hash_are_checked_over_pieces_that_overlap() {
        // From `git hash-object` and `sha256sum`.
        for hash in [
            "ce013625030ba8dba906f756967f9e9ca394464a",
            "5891b5b522d5df086d0ff0b110fbd9d21bb4fc7163af34d08286a2e846f6be03",
        ] {
            for (end, expected) in [(b"llo\n", true), (b"lle\n", false)] {
                let mut checksum = Checksum::new(Content::by_hash(&CacheSpec::default(), hash.into(), 6));
                assert_eq!(checksum.update(0, b"hel"), None);
                assert_eq!(checksum.update(2, end), Some(expected));
            }
        }
    }
}
