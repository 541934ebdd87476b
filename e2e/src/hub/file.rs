//! A file's bytes, and the hashes by which the hub names them.

use std::fs;
use std::path::Path;

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use bytes::Bytes;

use crate::content;

/// A whole number of [`content`]'s periods.
const PATTERN: usize = 16 * 65_521;
/// The hub keeps no larger file in git.
const LARGEST_IN_GIT: usize = 10 << 20;

#[derive(Clone)]
pub struct File {
    pub size: u64,
    /// Git's name for the blob, which for a large file holds its pointer.
    pub oid: String,
    /// Only a large file has one.
    pub sha256: Option<String>,
    /// Repeats up to `size`.
    pattern: Bytes,
}

impl File {
    /// Kept in git, and served by the API's host.
    pub fn small(bytes: impl Into<Bytes>) -> Self {
        let pattern = bytes.into();
        Self { size: pattern.len() as u64, oid: git_hash("blob", &pattern), sha256: None, pattern }
    }

    /// Kept in LFS, and served by storage.
    pub fn large(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self::repeating(bytes.len() as u64, bytes)
    }

    /// A large file with the bytes of `content(seed, size)`, which takes 1 MiB of memory at most.
    pub fn generated(seed: u64, size: u64) -> Self {
        Self::repeating(size, content(seed, size.min(PATTERN as u64) as usize))
    }

    /// Every file under a folder, by its path there. Those whose names start with a dot are left out.
    pub fn all_in(folder: &Path) -> Vec<(String, Self)> {
        let mut files = Vec::new();
        for entry in fs::read_dir(folder).unwrap_or_else(|error| panic!("{}: {error}", folder.display())) {
            let entry = entry.expect("a folder's entry");
            let (name, path) = (entry.file_name().into_string().expect("a name in UTF-8"), entry.path());
            if name.starts_with('.') {
                continue;
            } else if path.is_dir() {
                files
                    .extend(Self::all_in(&path).into_iter().map(|(at, file)| (format!("{name}/{at}"), file)));
            } else {
                let bytes = fs::read(&path).expect("a readable file");
                let is_large = bytes.len() > LARGEST_IN_GIT || str::from_utf8(&bytes).is_err();
                files.push((name, if is_large { Self::large(bytes) } else { Self::small(bytes) }));
            }
        }
        files
    }

    fn repeating(size: u64, pattern: Bytes) -> Self {
        let mut file = Self { size, oid: String::new(), sha256: None, pattern };
        let mut hash = Context::new(&SHA256);
        for at in (0..size).step_by(file.pattern.len().max(1)) {
            hash.update(&file.piece(at, size - at));
        }
        file.sha256 = Some(hex::encode(hash.finish()));
        file.oid = git_hash("blob", file.pointer().unwrap_or_default().as_bytes());
        file
    }

    /// Up to `most` bytes from `at`, and at least one.
    pub(super) fn piece(&self, at: u64, most: u64) -> Bytes {
        let len = self.pattern.len() as u64;
        let start = at % len;
        self.pattern.slice(start as usize..len.min(start + most) as usize)
    }

    pub(super) fn pointer(&self) -> Option<String> {
        let (sha256, size) = (self.sha256.as_ref()?, self.size);
        Some(format!("version https://git-lfs.github.com/spec/v1\noid sha256:{sha256}\nsize {size}\n"))
    }

    /// Looks like Xet's hash, and differs from the SHA-256 as that does.
    pub(super) fn xet_hash(&self) -> Option<String> {
        Some(hex::encode(digest(&SHA256, self.sha256.as_ref()?.as_bytes())))
    }
}

pub(super) fn git_hash(kind: &str, bytes: &[u8]) -> String {
    let mut hash = Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
    hash.update(format!("{kind} {}\0", bytes.len()).as_bytes());
    hash.update(bytes);
    hex::encode(hash.finish())
}
