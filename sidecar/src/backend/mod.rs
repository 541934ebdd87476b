//! The one interface between a member and the store that it caches.
//!
//! To add a kind of store, implement [`Backend`] and its supertrait [`Origin`] in a module beside
//! `origin`, and construct it in `Sidecar::start`. The mesh, preloading, the probes, the status and
//! the metrics see only the trait. A front door is the exception: it passes what the cache cannot
//! answer to the store in the app's own protocol, so it holds that protocol's client as well.

pub mod headers;

use coopcache_mesh::ObjectKey;
use coopcache_mesh::counters::Sample;
use coopcache_mesh::origin::{Asked, Origin};
use futures::future::BoxFuture;

/// A store. [`Origin`] has the requests for single objects, which are all that the mesh needs, and
/// whose headers are encoded by [`headers::store`]. This adds what the process around the mesh needs.
pub trait Backend: Origin {
    /// Lists one page of the keys under `prefix`, from the start or from a page's `next`.
    fn list<'a>(&'a self, bucket: &'a str, prefix: &'a str, from: Option<&'a str>) -> Asked<'a, Page>;

    /// Checks that the store can be used. An error says what is wrong and how to fix it, and
    /// becomes the [last error](Self::last_error).
    fn probe(&self) -> BoxFuture<'_, Result<(), String>>;

    /// Why the store cannot be used, until a request next succeeds. It must hold no secret.
    fn last_error(&self) -> Option<String>;

    /// Which buckets do not suit write-back, and why.
    fn written_through(&self) -> Option<String>;

    /// Ends once the store holds nothing that the process put there for its own use.
    fn tidy(&self) -> BoxFuture<'_, ()>;

    /// The store's series for `/metrics`.
    fn samples(&self) -> Vec<Sample>;
}

/// One page of a listing.
#[derive(Debug)]
pub struct Page {
    /// Keys and their sizes.
    pub objects: Vec<(ObjectKey, u64)>,
    /// Continues the listing, if there is more.
    pub next: Option<String>,
}
