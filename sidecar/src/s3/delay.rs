//! Write-back: a plain PUT is checked as the origin would check it, and acknowledged from memory.

use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use coopcache_mesh::origin::DelayedPut;
use coopcache_mesh::{Delay, DelaySlot, ObjectKey};
use http::header::{ACCEPT_RANGES, CONTENT_TYPE, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use md5::{Digest, Md5};

use super::checksum::{Algorithm, bad_digest};
use super::classify::Changes;
use super::exchange::Exchange;
use super::forward::Forward;
use super::head::BodyLength;
use super::metrics::{AccessKind, Served};
use super::refusal::{Abort, Refusal};
use super::response;
use super::upload::Upload;
use crate::backend::headers::{Checksums, SPELLING, is_checksum, render, store};
use crate::origin::{CONTENT_SHA256, Fitness};

/// S3's limit on the names and values of user metadata. Past it, the origin decides.
const MAX_METADATA: usize = 2 << 10;
const MAX_FILE_NAME: usize = 255;
/// Long enough for a change to a bucket to have reached the origin.
const BUCKET_CHANGE: Duration = Duration::from_secs(2);
const METADATA: &str = "x-amz-meta-";
/// A larger body is hashed on another thread, so that hits do not wait for it.
const MAX_HASHED_INLINE: usize = 256 << 10;

/// Whether a header is stored with the object, and comes back as it was sent.
fn describes_object(name: &HeaderName) -> bool {
    let text = name.as_str();
    matches!(text, "cache-control" | "content-disposition" | "content-encoding" | "content-language")
        || matches!(text, "content-type" | "expires")
        || text.starts_with(METADATA)
        || is_checksum(name)
}

/// Whether the sidecar can tell, without the origin, that a header is valid and what it does.
fn is_plain(name: &HeaderName, value: &HeaderValue) -> bool {
    match name.as_str() {
        "x-amz-api-version" | "x-amz-sdk-checksum-algorithm" | "x-amz-user-agent" | "x-amzn-trace-id" => true,
        "x-amz-content-sha256" => value == "UNSIGNED-PAYLOAD" || value.len() == 64,
        "x-amz-storage-class" => value == "STANDARD",
        "content-range" | "origin" => false,
        _ if is_checksum(name) => Algorithm::of_header(name.as_ref()).is_some_and(Algorithm::is_checked_here),
        _ if describes_object(name) => value.to_str().is_ok(),
        text => !(text.starts_with("if-") || text.starts_with("x-")),
    }
}

/// Stores that keep objects as files refuse some keys, and only they can say which.
fn is_plain_key(key: &str) -> bool {
    let is_file_name = |name: &str| name.len() <= MAX_FILE_NAME && !matches!(name.trim(), "" | "." | "..");
    key.split(['/', '\\']).all(is_file_name) && !key.contains('\0')
}

fn is_plain_put(forward: &Forward) -> bool {
    let headers = &forward.outgoing.headers;
    let trailer = forward.aws_chunked.and_then(|framing| framing.trailer);
    let metadata = headers
        .iter()
        .filter_map(|(name, value)| Some(name.as_str().strip_prefix(METADATA)?.len() + value.len()));
    forward.outgoing.method == Method::PUT
        && forward.body_length != BodyLength::None
        && forward.has_only(&[])
        && headers.len() == headers.keys_len()
        && headers.iter().all(|(name, value)| is_plain(name, value))
        && headers.keys().filter(|name| is_checksum(name)).count() + usize::from(trailer.is_some()) <= 1
        && trailer.is_none_or(Algorithm::is_checked_here)
        && metadata.sum::<usize>() <= MAX_METADATA
}

/// Checks every digest that came with the body, and returns the ETag.
fn verify(headers: &HeaderMap, body: &[u8]) -> Result<String, Refusal> {
    let md5 = Md5::digest(body);
    if headers.get("content-md5").is_some_and(|claimed| *claimed != STANDARD.encode(md5)) {
        return Err(bad_digest("Content-MD5"));
    }
    if let Some(claimed) = headers.get(CONTENT_SHA256).filter(|claimed| claimed.len() == 64)
        && !claimed.as_bytes().eq_ignore_ascii_case(hex::encode(digest(&SHA256, body)).as_bytes())
    {
        return Err(Refusal { code: "XAmzContentSHA256Mismatch", ..bad_digest(CONTENT_SHA256.as_str()) });
    }
    for (name, claimed) in headers {
        if let Some(mut checksum) = Algorithm::of_header(name.as_ref()).map(Algorithm::start) {
            checksum.update(body);
            checksum.verify(claimed.as_bytes())?;
        }
    }
    Ok(format!("\"{}\"", hex::encode(md5)))
}

impl Exchange {
    /// Reserves memory for write-back, if the request is a PUT that may be delayed.
    pub async fn reserve_write_back(&self, forward: &Forward, changes: &Changes) -> Option<DelaySlot> {
        let (origin, outgoing) = (&self.door.origin, &forward.outgoing);
        // This may turn versioning or encryption on, or delete the bucket.
        let changes_settings = outgoing.method == Method::PUT && !forward.has_only(&[]);
        if (changes_settings || outgoing.method == Method::DELETE)
            && outgoing.path.trim_end_matches('/') == outgoing.bucket()
        {
            Box::pin(self.door.member.write_through_for(outgoing.bucket(), BUCKET_CHANGE)).await;
        }
        let Changes::Keys(keys) = changes else { return None };
        let ([key], true) = (&keys[..], is_plain_put(forward)) else { return None };
        let slot =
            self.door.member.reserve_delay(key, forward.length().filter(|_| is_plain_key(key.key()))?)?;
        (origin.fitness(key).await != Fitness::Unfit).then_some(slot)
    }

    /// Reads and acknowledges the PUT, or returns its body if it has to be written through.
    pub async fn delay(
        &mut self,
        slot: DelaySlot,
        forward: &mut Forward,
        upload: &mut Upload,
    ) -> Result<Option<Bytes>, Abort> {
        let length = forward.length().unwrap_or_default();
        let body = upload.collect(&mut self.client, forward, length as usize).await?;
        let headers = &forward.outgoing.headers;
        let etag = if body.len() <= MAX_HASHED_INLINE {
            verify(headers, &body)?
        } else {
            let (headers, body) = (headers.clone(), body.clone());
            tokio::task::spawn_blocking(move || verify(&headers, &body)).await.map_err(Abort::reset)??
        };
        let of_object = headers.iter().filter(|(name, _)| describes_object(name));
        let mut described: HeaderMap = of_object.map(|(name, value)| (name.clone(), value.clone())).collect();
        // The origin gets the app's spelling. Until then, readers get lower case, as from S3.
        described.extend(headers.get(SPELLING).map(|names| (SPELLING, names.clone())));
        let request_headers = store(&described, Checksums::Known);
        described.remove(SPELLING);
        let text = |text: &str| HeaderValue::from_str(text).map_err(Abort::reset);
        described.insert(ETAG, text(&etag)?);
        described.insert(LAST_MODIFIED, text(&httpdate::fmt_http_date(SystemTime::now()))?);
        described.insert(ACCEPT_RANGES, text("bytes")?);
        described.entry(CONTENT_TYPE).or_insert(text("binary/octet-stream")?);
        let response_headers = store(&described, Checksums::Known);

        let put = DelayedPut { request_headers, response_headers, etag: etag.into(), body };
        let key = ObjectKey::from_path(&self.path);
        // Asked again, since the body may have taken any time to arrive.
        let slot = match self.door.origin.fitness(&key).await {
            Fitness::Fit => slot,
            Fitness::Unconfirmed => slot.without_merging(),
            Fitness::Unfit => return Ok(Some(put.body)),
        };
        if self.door.member.put_delayed(slot, &key, &put).await? == Delay::WriteThrough {
            return Ok(Some(put.body));
        }
        let mode = self.client.begin_answer();
        let out = &mut self.client.output;
        response::push_status(out, StatusCode::OK);
        for (name, value) in described.iter().filter(|(name, _)| *name == ETAG || is_checksum(name)) {
            render(out, name, value);
        }
        response::push_length(out, 0);
        response::push_date(out);
        response::push_end(out, Served::Local, mode);
        self.count(StatusCode::OK, Served::Local);
        self.door.metrics.accessed(AccessKind::Write, &self.path, length);
        self.client.send(&[]).await.map(|()| None)
    }
}
