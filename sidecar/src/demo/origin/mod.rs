//! An S3 store in memory, for the demo and for tests.
//!
//! It checks signatures, and every operation takes effect at one instant, conditions included. A
//! checker can therefore blame the cache for whatever is not linearizable.

mod api;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::{Response, StatusCode};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::SimpleAuth;
use s3s::dto::{ETag, ETagCondition, Metadata};
use s3s::service::S3ServiceBuilder;
use s3s::{S3Result, s3_error};
use tokio::net::TcpListener;

pub const ACCESS_KEY: &str = "embedded-access-key";
pub const SECRET_KEY: &str = "embedded-secret-key";
const MAX_CONNECTIONS: usize = 4096;

/// A handle to one store.
#[derive(Clone, Default)]
pub struct MemoryOrigin(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    buckets: BTreeMap<String, Bucket>,
    uploads: BTreeMap<String, Upload>,
    uploads_begun: u64,
    is_public: bool,
}

type Bucket = BTreeMap<String, Object>;

#[derive(Clone)]
struct Object {
    body: Bytes,
    etag: ETag,
    modified: SystemTime,
    attributes: Attributes,
}

#[derive(Clone, Default)]
struct Attributes {
    content_type: Option<String>,
    metadata: Option<Metadata>,
}

struct Upload {
    attributes: Attributes,
    parts: BTreeMap<i32, Bytes>,
}

impl MemoryOrigin {
    pub fn create_bucket(&self, bucket: &str) {
        self.0.lock().buckets.entry(bucket.into()).or_default();
    }

    /// Lets unsigned requests in, for clients that cannot sign.
    pub fn make_public(&self) {
        self.0.lock().is_public = true;
    }

    /// Stores an object directly, and makes its bucket if need be.
    pub fn put(&self, bucket: &str, key: &str, body: Bytes) {
        let object = Object::new(body, Attributes::default());
        self.0.lock().buckets.entry(bucket.into()).or_default().insert(key.into(), object);
    }

    pub fn get(&self, bucket: &str, key: &str) -> Option<Bytes> {
        self.0.lock().object(bucket, key, None).ok().map(|object| object.body)
    }

    /// Serves for ever, and holds each request back by `latency`.
    pub async fn serve(self, listener: TcpListener, latency: Duration) {
        let mut builder = S3ServiceBuilder::new(self.clone());
        builder.set_access(self);
        builder.set_auth(SimpleAuth::from_single(ACCESS_KEY, SECRET_KEY));
        let service = builder.build();
        let respond = move |request: http::Request<hyper::body::Incoming>, _| {
            let service = service.clone();
            async move {
                if !latency.is_zero() {
                    tokio::time::sleep(latency).await;
                }
                service.call(request.map(s3s::Body::from)).await.unwrap_or_else(|_| {
                    let mut failure = Response::new(s3s::Body::empty());
                    *failure.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
                    failure
                })
            }
        };
        crate::http::serve(listener, MAX_CONNECTIONS, respond).await;
    }
}

#[async_trait::async_trait]
impl S3Access for MemoryOrigin {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let is_allowed = request.credentials().is_some() || self.0.lock().is_public;
        is_allowed.then_some(()).ok_or_else(|| s3_error!(AccessDenied, "The request is not signed."))
    }
}

impl State {
    fn bucket(&mut self, bucket: &str) -> S3Result<&mut Bucket> {
        self.buckets.get_mut(bucket).ok_or_else(|| s3_error!(NoSuchBucket))
    }

    fn upload(&mut self, id: &str) -> S3Result<&mut Upload> {
        self.uploads.get_mut(id).ok_or_else(|| s3_error!(NoSuchUpload))
    }

    fn object(&mut self, bucket: &str, key: &str, if_match: Option<&ETagCondition>) -> S3Result<Object> {
        let object = self.bucket(bucket)?.get(key).ok_or_else(|| s3_error!(NoSuchKey))?;
        if if_match.is_some_and(|condition| !object.matches(condition)) {
            return Err(s3_error!(PreconditionFailed));
        }
        Ok(object.clone())
    }

    /// Checks `If-Match` and `If-None-Match`, and stores the object in the same step.
    fn store(
        &mut self,
        (bucket, key): (&str, &str),
        (if_match, if_none_match): (Option<ETagCondition>, Option<ETagCondition>),
        object: Object,
    ) -> S3Result<ETag> {
        if if_match.is_some() {
            self.object(bucket, key, if_match.as_ref())?;
        }
        let bucket = self.bucket(bucket)?;
        if bucket.get(key).zip(if_none_match).is_some_and(|(present, condition)| present.matches(&condition))
        {
            return Err(s3_error!(PreconditionFailed));
        }
        let etag = object.etag.clone();
        bucket.insert(key.into(), object);
        Ok(etag)
    }
}

impl Object {
    fn new(body: Bytes, attributes: Attributes) -> Self {
        Self { etag: etag_of(&body), body, modified: SystemTime::now(), attributes }
    }

    fn matches(&self, condition: &ETagCondition) -> bool {
        condition.as_etag().is_none_or(|etag| etag.value() == self.etag.value())
    }
}

fn etag_of(body: &[u8]) -> ETag {
    ETag::Strong(hex::encode(Md5::digest(body)))
}
