//! The store behind a ring.

use std::env;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytes::Bytes;
use coopcache::demo::origin::{ACCESS_KEY, MemoryOrigin, SECRET_KEY};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::BUCKET;

/// An S3 store that speaks plain HTTP, and the keys to it.
pub struct Origin {
    pub address: SocketAddr,
    pub access_key: String,
    pub secret_key: String,
    embedded: Option<(MemoryOrigin, AbortOnDropHandle<()>)>,
}

impl Origin {
    /// A linearizable store in this process's memory, which checks signatures.
    pub async fn embedded() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let address = listener.local_addr().expect("a bound port");
        let store = MemoryOrigin::default();
        store.create_bucket(BUCKET);
        let server = AbortOnDropHandle::new(tokio::spawn(store.clone().serve(listener, Duration::ZERO)));
        Self { embedded: Some((store, server)), ..Self::external(address, ACCESS_KEY, SECRET_KEY) }
    }

    pub fn external(address: SocketAddr, access_key: &str, secret_key: &str) -> Self {
        Self { address, access_key: access_key.into(), secret_key: secret_key.into(), embedded: None }
    }

    /// The store that `COOPCACHE_TEST_S3_ENDPOINT`, `_ACCESS_KEY` and `_SECRET_KEY` describe.
    pub fn from_env() -> Self {
        let variable = |name| {
            let name = format!("COOPCACHE_TEST_S3_{name}");
            env::var(&name).unwrap_or_else(|_| panic!("this needs an S3 store: set {name}"))
        };
        let endpoint = variable("ENDPOINT");
        let address = endpoint.trim_end_matches('/').strip_prefix("http://");
        let address = address.and_then(|address| address.to_socket_addrs().ok()?.next());
        let address = address.unwrap_or_else(|| panic!("{endpoint} is not http://HOST:PORT"));
        Self::external(address, &variable("ACCESS_KEY"), &variable("SECRET_KEY"))
    }

    pub fn is_embedded(&self) -> bool {
        self.embedded.is_some()
    }

    /// The embedded store itself, behind the ring's back.
    pub fn store(&self) -> &MemoryOrigin {
        &self.embedded.as_ref().expect("an embedded origin").0
    }

    pub fn put(&self, key: &str, body: impl Into<Bytes>) {
        self.store().put(BUCKET, key, body.into());
    }

    pub fn get(&self, key: &str) -> Option<Bytes> {
        self.store().get(BUCKET, key)
    }
}
