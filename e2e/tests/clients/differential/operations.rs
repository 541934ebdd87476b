//! The operations that a trial chooses from.

use std::fmt;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use coopcache_e2e::{Answer, content};
use md5::{Digest, Md5};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Route, Setting, Trial, elements};

pub const BLOCK: usize = 64 << 10;
/// Around a page, a block and an extent.
const EDGES: [usize; 12] = [
    0,
    1,
    100,
    BLOCK / 32,
    BLOCK / 2 + 1,
    BLOCK - 1,
    BLOCK,
    BLOCK + 1,
    2 * BLOCK,
    3 * BLOCK - 1,
    3 * BLOCK + 7,
    33 * BLOCK + 5,
];
/// No two of them are one file to a store that keeps objects as files.
const KEYS: [&str; 10] = [
    "plain",
    "q3 (final)*.csv",
    "日本語/é",
    "a+b",
    "a b",
    "/lead",
    "x//y",
    "50%25&<more>?#=",
    "deep/er/key",
    "~'!$,;@",
];
const DESCRIPTIONS: [(&str, &str); 7] = [
    ("cache-control", "max-age=60, public"),
    ("content-disposition", "attachment; filename=\"a  b.txt\""),
    ("content-encoding", "br"),
    ("content-language", "fr"),
    ("expires", "Thu, 01 Jan 2037 00:00:00 GMT"),
    ("x-amz-meta-colour", "teal"),
    ("x-amz-meta-with-spaces", "one  two, three"),
];
const LONG_AGO: &str = "Wed, 01 Jan 2020 00:00:00 GMT";

/// A request for either bucket. `BUCKET` in a header stands for its name.
#[derive(Clone)]
pub struct Request {
    pub method: &'static str,
    pub key: String,
    pub query: String,
    pub headers: Vec<(&'static str, String)>,
    pub body: Bytes,
}

pub fn escaped(path: &str) -> String {
    utf8_percent_encode(path, NON_ALPHANUMERIC).to_string().replace("%2F", "/").replace("%2D", "-")
}

impl Request {
    pub fn new(method: &'static str, key: &str) -> Self {
        Self { method, key: key.to_owned(), query: String::new(), headers: Vec::new(), body: Bytes::new() }
    }

    pub fn query(self, query: impl Into<String>) -> Self {
        Self { query: query.into(), ..self }
    }

    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        let body = body.into();
        Self { body: body.clone(), ..self.header("content-md5", STANDARD.encode(Md5::digest(body))) }
    }

    pub fn is_read(&self) -> bool {
        matches!(self.method, "GET" | "HEAD") && !self.key.is_empty() && self.query != "tagging"
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {}?{} {:?} and {} bytes",
            self.method,
            self.key,
            self.query,
            self.headers,
            self.body.len()
        )
    }
}

impl Trial {
    /// Makes one operation. `kind` is a percentile.
    pub(super) async fn step(&mut self, kind: u32) {
        let key = self.pick(&KEYS);
        match kind {
            0..40 => self.read(key).await,
            40..58 => self.read_conditionally(key).await,
            58..76 => self.put(key).await,
            76..80 => _ = self.compare(&Request::new("DELETE", key)).await,
            80..84 => self.copy(key).await,
            84..88 => self.upload_in_parts(key).await,
            88..90 => self.delete_batch().await,
            90..94 => self.list_everything().await,
            94..97 if self.setting == Setting::Locked => self.lock(key).await,
            _ if matches!(self.setting, Setting::Versioned | Setting::Locked) => self.use_versions(key).await,
            _ => self.tag(key).await,
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    fn some_content(&mut self) -> Bytes {
        content(self.random.random(), self.pick(&EDGES))
    }

    fn some_read(&mut self, key: &str) -> Request {
        let mut read = Request::new(self.pick(&["GET", "GET", "GET", "HEAD"]), key);
        if self.random.random_bool(0.5) {
            read = read.header("x-amz-checksum-mode", "ENABLED");
        }
        let (one, other) = (self.pick(&EDGES), self.pick(&EDGES));
        match self.random.random_range(0..10) {
            0 | 1 => read.header("range", format!("bytes={}-{}", one.min(other), one.max(other))),
            2 => read.header("range", format!("bytes={one}-")),
            3 => read.header("range", format!("bytes=-{one}")),
            4 if one % 2 == 0 => read.header("cache-control", "no-cache"),
            4 => read.query("response-content-type=text%2Fx-other"),
            5 if one % 2 == 0 => read.query(format!("partNumber={}", 1 + other % 2)),
            5 => read.header("x-amz-request-payer", "requester"),
            _ => read,
        }
    }

    async fn read(&mut self, key: &str) {
        let read = self.some_read(key);
        self.compare(&read).await;
    }

    async fn read_conditionally(&mut self, key: &str) {
        let current = self.compare(&Request::new("HEAD", key)).await;
        let etag = Some(current.header("etag")).filter(|etag| !etag.is_empty()).unwrap_or("\"none\"");
        // The twin was written at another time, so only the bucket itself can judge by the date.
        let by_date =
            current.status == 200 && self.setting != Setting::WriteBack && self.random.random_bool(0.5);
        let date = if by_date { current.header("last-modified") } else { LONG_AGO };
        let mut read = self.some_read(key);
        let mut names = vec!["if-match", "if-none-match", "if-modified-since", "if-unmodified-since"];
        for _ in 0..self.pick(&[1, 1, 2]) {
            let name = names.swap_remove(self.random.random_range(..names.len()));
            read = read.header(
                name,
                if name.ends_with("since") { date } else { self.pick(&[etag, etag, "\"0123\"", "*"]) },
            );
        }
        if !by_date {
            self.compare(&read).await;
            return;
        }
        self.history.push(read.to_string());
        let cached = self.send(Route::ThroughRing, &self.cached_bucket.clone(), &read).await;
        self.compare_with_own_bucket(&read, &cached).await;
    }

    fn described(&mut self, request: Request) -> Request {
        let request =
            request.header("content-type", self.pick(&["text/plain; charset=utf-8", "application/x-test"]));
        let chosen = DESCRIPTIONS.into_iter().filter(|_| self.random.random_bool(0.3));
        chosen.fold(request, |request, (name, value)| request.header(name, value))
    }

    async fn put(&mut self, key: &str) {
        let body = self.some_content();
        let put = self.described(Request::new("PUT", key).body(body.clone()));
        let put = match self.random.random_range(0..10) {
            0 => put.header("if-none-match", "*"),
            1 => put.header("if-match", "\"0123\""),
            2 => {
                let current = self.compare(&Request::new("HEAD", key)).await;
                if current.status == 200 { put.header("if-match", current.header("etag")) } else { put }
            }
            3..6 => put
                .header("x-amz-sdk-checksum-algorithm", "SHA256")
                .header("x-amz-checksum-sha256", STANDARD.encode(digest(&SHA256, &body))),
            _ => put,
        };
        self.compare(&put).await;
    }

    async fn copy(&mut self, key: &str) {
        let source = format!("/BUCKET/{}", escaped(self.pick(&KEYS)));
        let mut copy = Request::new("PUT", key).header("x-amz-copy-source", source);
        if self.random.random_bool(0.5) {
            copy = self.described(copy.header("x-amz-metadata-directive", "REPLACE"));
        }
        self.compare(&copy).await;
    }

    async fn upload_in_parts(&mut self, key: &str) {
        let (size, completes) = (self.pick(&EDGES[1..]), self.random.random_bool(0.8));
        self.upload_parts(key, &[size], completes).await;
    }

    pub(super) async fn upload_parts(&mut self, key: &str, sizes: &[usize], completes: bool) {
        let begin = self.described(Request::new("POST", key).query("uploads"));
        let ids = self.compare_pair([&begin, &begin]).await.map(|answer| elements(&answer, "UploadId").pop());
        // MinIO refuses some of the keys.
        let [Some(direct), Some(cached)] = ids else { return };
        let ids = [direct, cached];
        let both = |request: Request| {
            ids.each_ref()
                .map(|id| request.clone().query(format!("{}uploadId={}", request.query, escaped(id))))
        };
        let mut parts = String::new();
        for (number, &size) in (1..).zip(sizes) {
            let part = Request::new("PUT", key).query(format!("partNumber={number}&"));
            let part = both(part.body(content(self.random.random(), size)));
            let [_, part] = self.compare_pair(part.each_ref()).await;
            parts += &format!(
                "<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>",
                part.header("etag")
            );
        }
        self.read(key).await;
        let end = match completes {
            true => Request::new("POST", key)
                .body(format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>")),
            false => Request::new("DELETE", key),
        };
        self.compare_pair(both(end).each_ref()).await;
    }

    async fn delete_batch(&mut self) {
        let in_xml = |key: &&str| key.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let objects: String = KEYS
            .sample(&mut self.random, 3)
            .map(|key| format!("<Object><Key>{}</Key></Object>", in_xml(key)))
            .collect();
        self.compare(&Request::new("POST", "").query("delete").body(format!("<Delete>{objects}</Delete>")))
            .await;
    }

    /// Lists in pages of three, each side with its own tokens.
    pub(super) async fn list_everything(&mut self) {
        let start = format!(
            "list-type=2&encoding-type=url&max-keys=3{}",
            self.pick(&["", "&delimiter=%2F", "&prefix=a%20"])
        );
        let mut pages = [(); 2].map(|()| Request::new("GET", "").query(&start));
        for _ in 0..=KEYS.len() {
            let answers = self.compare_pair(pages.each_ref()).await;
            let tokens = answers.map(|answer| elements(&answer, "NextContinuationToken").pop());
            let [Some(direct), Some(cached)] = tokens else { return assert_eq!(tokens, [None, None]) };
            pages = [direct, cached].map(|token| {
                let token = token
                    .replace("&lt;", "<")
                    .replace("&gt;", ">")
                    .replace("&#39;", "'")
                    .replace("&amp;", "&");
                Request::new("GET", "").query(format!("{start}&continuation-token={}", escaped(&token)))
            });
        }
        panic!("the listing does not end");
    }

    async fn tag(&mut self, key: &str) {
        let tags = "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>";
        let request = Request::new(self.pick(&["PUT", "PUT", "GET", "DELETE"]), key).query("tagging");
        self.compare(&if request.method == "PUT" { request.body(tags) } else { request }).await;
        self.read(key).await;
    }

    /// Locks a new version in one of three ways, and tries to delete it.
    async fn lock(&mut self, key: &str) {
        const UNTIL: &str = "2099-01-01T00:00:00Z";
        let put = Request::new("PUT", key).body(self.some_content());
        let retention = format!(
            "<Retention><Mode>GOVERNANCE</Mode><RetainUntilDate>{UNTIL}</RetainUntilDate></Retention>"
        );
        let (put, then) = match self.random.random_range(0..3) {
            0 => (put, Some(("legal-hold", "<LegalHold><Status>ON</Status></LegalHold>".to_owned()))),
            1 => (put, Some(("retention", retention))),
            _ => (put.header("x-amz-object-lock-legal-hold", "ON"), None),
        };
        let versions = self.compare_pair([&put, &put]).await;
        self.compare(&Request::new("GET", key)).await;
        if let Some((query, xml)) = then {
            self.compare(&Request::new("PUT", key).query(query).body(xml)).await;
        }
        let delete = |put: Answer| {
            Request::new("DELETE", key).query(format!("versionId={}", put.header("x-amz-version-id")))
        };
        self.compare(&Request::new("GET", key)).await;
        let [_, deleted] = self.compare_pair(versions.map(delete).each_ref()).await;
        assert!(deleted.status.is_client_error(), "the version was not locked");
        self.read(key).await;
    }

    /// Reads an old version, then deletes the newest, which brings the old one back.
    async fn use_versions(&mut self, key: &str) {
        let mut versions = Vec::new();
        for _ in 0..2 {
            let put = Request::new("PUT", key).body(self.some_content());
            let put = self.described(put);
            versions.push(
                self.compare_pair([&put, &put])
                    .await
                    .map(|answer| answer.header("x-amz-version-id").to_owned()),
            );
        }
        for (method, ids) in ["GET", "DELETE"].into_iter().zip(versions) {
            self.read(key).await;
            self.compare_pair(
                ids.map(|id| Request::new(method, key).query(format!("versionId={id}"))).each_ref(),
            )
            .await;
        }
        self.compare(&Request::new("GET", key)).await;
    }
}
