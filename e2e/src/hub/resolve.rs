//! The routes that lead to a file's bytes.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::reply::{Call, Reply};
use super::route::Place;
use super::{File, Settings};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub fn redirect(
    place: &Place,
    settings: &Settings,
    endpoint: &str,
    sign: impl FnOnce(&File) -> String,
) -> Reply {
    let Place { kind, id, commit, .. } = place;
    let Some(file) = place.tree.get(&place.path) else { return Reply::no_entry(commit) };
    let mut reply = if file.sha256.is_some() {
        Reply::redirect(302, &sign(file)).with("x-linked-size", file.size)
    } else {
        let (path, oid) = (utf8_percent_encode(&place.path, ESCAPED), &file.oid);
        Reply::redirect(307, &format!("/api/resolve-cache/{kind}/{id}/{commit}/{path}?etag=%22{oid}%22"))
    };
    if let Some(hash) = file.xet_hash().filter(|_| settings.xet_hints) {
        let link = format!("<{endpoint}/api/{kind}/{id}/xet-read-token/{commit}>; rel=\"xet-auth\"");
        reply = reply.with("x-xet-hash", hash).with("link", link);
    }
    let etag = format!("\"{}\"", file.sha256.as_ref().unwrap_or(&file.oid));
    reply.with("x-repo-commit", commit).with("x-linked-etag", etag).with("accept-ranges", "bytes")
}

pub fn small_file(call: &Call, place: &Place) -> Reply {
    match place.tree.get(&place.path).filter(|file| file.sha256.is_none()) {
        Some(file) => Reply::file(call, file, &file.oid).with("x-repo-commit", place.commit),
        None => Reply::no_entry(place.commit),
    }
}
