//! The client for the store behind the cache.
#![allow(unused)]
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use coopcache_mesh::counters::Sample;
use coopcache_mesh::origin::{Asked, DelayedPut, Description, Origin, OriginError};
use coopcache_mesh::spec::OriginSpec;
use coopcache_mesh::{Content, ObjectKey};

/// What the origin client takes from the process rather than from the spec.
#[derive(Clone, Default)]
pub struct Settings {}

impl Settings {
    /// Reads `COOPCACHE_CREDENTIALS_DIR`, `COOPCACHE_CA_DIR` and the `AWS_*` variables.
    pub fn from_env() -> Self {
        Self {}
    }

    /// Fixed keys, as if they were the only variables set.
    pub fn with_keys(access_key: &str, secret_key: &str) -> Self {
        Self {}
    }
}

/// One page of a listing.
pub struct Page {
    /// Keys and their sizes.
    pub objects: Vec<(ObjectKey, u64)>,
    /// Continues the listing, if there is more.
    pub next: Option<String>,
}

pub struct OriginClient {}

impl OriginClient {
    /// Opens no connection and reads no certificate until the first request.
    pub fn new(spec: &OriginSpec, settings: Settings) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {}))
    }

    /// Makes one request, and says in one message what is wrong and how to fix it.
    pub async fn probe(&self) -> Result<(), String> {
        Ok(())
    }

    /// Why the origin cannot be used, until a request next succeeds.
    pub fn last_error(&self) -> Option<String> {
        None
    }

    /// Lists up to 1,000 keys under `prefix`, from the start or from a page's `next`.
    pub async fn list(&self, bucket: &str, prefix: &str, from: Option<&str>) -> Result<Page, OriginError> {
        todo!()
    }

    pub fn samples(&self) -> Vec<Sample> {
        Vec::new()
    }
}

impl Origin for OriginClient {
    fn configure(&self, spec: &OriginSpec) {}
    fn head<'a>(&'a self, key: &'a ObjectKey) -> Asked<'a, Description> {
        todo!()
    }
    fn first_block<'a>(&'a self, key: &'a ObjectKey, len: u32) -> Asked<'a, (Description, Bytes)> {
        todo!()
    }
    fn range<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Bytes> {
        todo!()
    }
    fn put<'a>(&'a self, key: &'a ObjectKey, put: &'a DelayedPut, replaces: Option<&'a str>) -> Asked<'a, Arc<str>> {
        todo!()
    }
}
