//! Random operations go straight to one bucket, and through random members to its twin.
//!
//! The two must answer alike. A read through a member must also match, header for header, a direct
//! read of the same bucket. `COOPCACHE_TEST_SEED` chooses another sequence.

mod around;
mod operations;

use std::collections::BTreeMap;
use std::sync::Arc;

use coopcache::origin::{Lane, OriginClient, Outgoing, Payload, Settings};
use coopcache_e2e::{Answer, Origin, Ring};
use coopcache_mesh::spec::OriginSpec;
use http::HeaderMap;
use http_body_util::BodyExt;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::{Value, json};

use self::operations::{BLOCK, Request, escaped};
use crate::fresh_bucket;

/// What two buckets must agree on. Times and version ids differ between them.
const OF_THE_OBJECT: [&str; 14] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-range",
    "content-type",
    "etag",
    "expires",
    "x-amz-delete-marker",
    "x-amz-mp-parts-count",
    "x-amz-object-lock-legal-hold",
    "x-amz-object-lock-mode",
    "x-amz-object-lock-retain-until-date",
    "x-amz-tagging-count",
];
/// What two answers from one store need not agree on.
const OF_THE_ANSWER: [&str; 11] = [
    "connection",
    "content-md5",
    "coopcache-spelling",
    "date",
    "transfer-encoding",
    "x-amz-id-2",
    "x-amz-request-id",
    "x-amzn-requestid",
    "x-coopcache",
    "x-ratelimit-limit",
    "x-ratelimit-remaining",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Setting {
    Plain,
    Versioned,
    /// With Object Lock, which also turns versioning on.
    Locked,
    WriteBack,
}

#[derive(Clone, Copy, PartialEq)]
enum Route {
    Direct,
    ThroughRing,
}

struct Trial {
    ring: Ring,
    signer: Arc<OriginClient>,
    direct_bucket: String,
    cached_bucket: String,
    setting: Setting,
    random: Pcg64,
    /// The last requests, to show with a difference.
    history: Vec<String>,
    hits: usize,
}

/// The texts of every element called `name`.
fn elements(answer: &Answer, name: &str) -> Vec<String> {
    let text = answer.text();
    text.split(&format!("<{name}>")).skip(1).map(|rest| rest.split('<').next().unwrap().to_owned()).collect()
}

fn headers_where(answer: &Answer, keep: impl Fn(&str) -> bool) -> BTreeMap<String, String> {
    let kept = answer.headers.iter().filter(|(name, _)| keep(name.as_str()));
    kept.map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()))
        .collect()
}

/// All that an app can rely on in an answer, given which headers count.
fn gist(request: &Request, answer: &Answer, counts: impl Fn(&str) -> bool) -> Value {
    let is_object = request.is_read() && answer.status.is_success();
    let body = match is_object {
        true => json!([
            answer.body.len(),
            hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &answer.body))
        ]),
        false if answer.status.is_success() => {
            json!(["Key", "Prefix", "ETag", "Size", "Code"].map(|name| elements(answer, name)))
        }
        false => json!(elements(answer, "Code")),
    };
    let headers = headers_where(answer, |name| match answer.status.as_u16() {
        _ if is_object => counts(name),
        200 => name == "etag",
        _ => false,
    });
    json!({"status": answer.status.as_u16(), "body": body, "headers": headers})
}

impl Trial {
    async fn start(origin: Origin, setting: Setting, seed: u64) -> Self {
        let spec =
            OriginSpec { endpoint: Some(format!("http://{}", origin.address)), ..OriginSpec::default() };
        let signer =
            OriginClient::new(&spec, Settings::with_keys(&origin.access_key, &origin.secret_key)).unwrap();
        let level = if setting == Setting::WriteBack { "C" } else { "WriteThrough" };
        // Not through the ring's proxy, which would give interim answers of its own.
        let reach = json!({"endpoint": spec.endpoint, "revalidateAfter": "Never"});
        let spec = json!({"blockSize": BLOCK, "faultTolerance": level, "origin": reach});
        let mut trial = Self {
            ring: Ring::builder().origin(origin).spec(spec).start().await,
            signer,
            direct_bucket: fresh_bucket("direct"),
            cached_bucket: fresh_bucket("cached"),
            setting,
            random: Pcg64::seed_from_u64(seed),
            history: vec![format!("seed {seed}, {setting:?}")],
            hits: 0,
        };
        let mut create = Request::new("PUT", "");
        if setting == Setting::Locked {
            create = create.header("x-amz-bucket-object-lock-enabled", "true");
        }
        assert_eq!(trial.compare(&create).await.status, 200);
        if setting == Setting::Versioned {
            let enable = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
            assert_eq!(
                trial.compare(&Request::new("PUT", "").query("versioning").body(enable)).await.status,
                200
            );
        }
        trial
    }

    async fn send(&mut self, route: Route, bucket: &str, request: &Request) -> Answer {
        let headers: Vec<_> =
            request.headers.iter().map(|(name, value)| (*name, value.replace("BUCKET", bucket))).collect();
        let path = [bucket, &request.key].join(if request.key.is_empty() { "" } else { "/" });
        if route == Route::ThroughRing {
            let member = self.ring.members.choose(&mut self.random).unwrap();
            let target = format!("/{}?{}", escaped(&path), request.query);
            let headers: Vec<_> = headers.iter().map(|(name, value)| (*name, value.as_str())).collect();
            let sent = member
                .s3
                .send(request.method, target.trim_end_matches('?'), &headers, request.body.clone())
                .await;
            return sent.unwrap_or_else(|error| panic!("{error:#} after {:#?}", self.history));
        }
        let mut headers: HeaderMap =
            headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        if matches!(request.method, "PUT" | "POST") {
            headers.insert("content-length", request.body.len().into());
        }
        let outgoing =
            Outgoing { method: request.method.parse().unwrap(), path, query: request.query.clone(), headers };
        let signed = self.signer.sign(&outgoing, Payload::Whole(request.body.clone())).await.unwrap();
        let (head, body) = self.signer.send(Lane::App, signed).await.unwrap().into_parts();
        Answer { status: head.status, headers: head.headers, body: body.collect().await.unwrap().to_bytes() }
    }

    /// Sends each side its own form of one request, and returns both answers if they agree.
    async fn compare_pair(&mut self, [for_direct, for_cached]: [&Request; 2]) -> [Answer; 2] {
        self.history.push(for_cached.to_string());
        let direct = self.send(Route::Direct, &self.direct_bucket.clone(), for_direct).await;
        let cached = self.send(Route::ThroughRing, &self.cached_bucket.clone(), for_cached).await;
        let counts = |name: &str| OF_THE_OBJECT.contains(&name) || name.starts_with("x-amz-meta-");
        self.expect_same(gist(for_cached, &cached, counts), gist(for_direct, &direct, counts));
        [direct, cached]
    }

    /// Returns the answer that came through the ring.
    async fn compare(&mut self, request: &Request) -> Answer {
        let [_, cached] = self.compare_pair([request, request]).await;
        if request.is_read() {
            self.compare_with_own_bucket(request, &cached).await;
        }
        cached
    }

    async fn compare_with_own_bucket(&mut self, request: &Request, cached: &Answer) {
        self.hits += usize::from(cached.is_hit());
        // The origin is behind while a write is delayed.
        if self.setting == Setting::WriteBack {
            return;
        }
        let direct = self.send(Route::Direct, &self.cached_bucket.clone(), request).await;
        // A GET of up to 40 MiB does without a checksum rather than cost a second request.
        let is_spared = request.method == "GET" && cached.body.len() <= 40 << 20;
        let is_excused = |name: &str| {
            is_spared && name.starts_with("x-amz-checksum-") && !cached.headers.contains_key(name)
        };
        let counts = |name: &str| !OF_THE_ANSWER.contains(&name) && !is_excused(name);
        self.expect_same(gist(request, cached, counts), gist(request, &direct, counts));
    }

    fn expect_same(&self, through_ring: Value, direct: Value) {
        let recent = &self.history[self.history.len().saturating_sub(8)..];
        assert!(
            through_ring == direct,
            "{}: after {recent:#?}\n  ring: {through_ring}\ndirect: {direct}",
            self.history[0]
        );
    }
}

async fn run(origin: Origin, setting: Setting, steps: usize) {
    let seed = std::env::var("COOPCACHE_TEST_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    let mut trial = Trial::start(origin, setting, seed).await;
    for _ in 0..steps {
        let kind = trial.random.random_range(0..100);
        trial.step(kind).await;
    }
    trial.list_everything().await;
    assert!(trial.hits > steps / 10, "only {} reads were hits, so little was compared", trial.hits);
}

#[tokio::test]
#[ignore = "needs an S3 store"]
async fn a_store_answers_the_same_through_the_ring() {
    run(Origin::from_env(), Setting::Plain, 600).await;
}

#[tokio::test]
#[ignore = "needs an S3 store"]
async fn a_versioned_bucket_answers_the_same_through_the_ring() {
    run(Origin::from_env(), Setting::Versioned, 400).await;
}

#[tokio::test]
#[ignore = "needs an S3 store"]
async fn a_store_answers_the_same_under_write_back() {
    run(Origin::from_env(), Setting::WriteBack, 400).await;
}

#[tokio::test]
#[ignore = "needs an S3 store with Object Lock"]
async fn a_bucket_with_object_lock_answers_the_same_through_the_ring() {
    run(Origin::from_env(), Setting::Locked, 300).await;
}

#[tokio::test]
#[ignore = "needs an S3 store"]
async fn numbered_parts_answer_the_same_through_the_ring() {
    let mut trial = Trial::start(Origin::from_env(), Setting::Plain, 1).await;
    trial.upload_parts("parts", &[5 << 20, (5 << 20) + 7, 100], true).await;
    for number in [2, 1, 3, 4].repeat(2) {
        for method in ["GET", "HEAD"] {
            trial.compare(&Request::new(method, "parts").query(format!("partNumber={number}"))).await;
        }
    }
}
