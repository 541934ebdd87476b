//! The host that serves large files to whoever has a signed link.

use std::collections::HashMap;
use std::time::{SystemTime, UNIX_EPOCH};

use super::file::git_hash;
use super::reply::{Call, Reply};
use super::{File, Settings};

struct Link {
    file: File,
    expires: SystemTime,
    uses_left: usize,
}

/// By their whole target, since a change to any part of one breaks its signature.
#[derive(Default)]
pub struct Links {
    valid: HashMap<String, Link>,
    signed: u64,
}

impl Links {
    pub fn sign(&mut self, file: &File, settings: &Settings) -> String {
        self.signed += 1;
        let expires = SystemTime::now() + settings.link_lifetime;
        let target = format!(
            "/blobs/{}?Expires={}&Signature={}%2B~__",
            file.xet_hash().unwrap_or_default(),
            expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            git_hash("link", &self.signed.to_be_bytes()),
        );
        self.valid
            .insert(target.clone(), Link { file: file.clone(), expires, uses_left: settings.link_uses });
        target
    }

    pub fn expire(&mut self) {
        self.valid.clear();
    }

    pub fn answer(&mut self, call: &Call) -> Reply {
        match self.valid.get_mut(&call.seen.target) {
            Some(link) if link.uses_left > 0 && SystemTime::now() < link.expires => {
                link.uses_left -= 1;
                // Storage has an ETag of its own, which is not the file's SHA-256.
                Reply::file(call, &link.file, &link.file.xet_hash().unwrap_or_default())
            }
            _ => Reply::text(403, "<Error><Code>AccessDenied</Code><Message>Access denied</Message></Error>"),
        }
    }
}
