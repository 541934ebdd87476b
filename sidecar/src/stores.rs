//! The mesh's one origin: the hub for the hub's keys, and the store for all others.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use coopcache_mesh::origin::{
    Asked, Body, DelayedPut, Description, Fingerprint, ListedPage, Opened, Origin, Span, whole_body,
};
use coopcache_mesh::spec::{HUB_BUCKET, OriginSpec};
use coopcache_mesh::{Content, ObjectKey, Record};
use futures::{TryFutureExt, TryStreamExt};

use crate::backend::Backend;
use crate::hub::{self, Hub};

pub struct Stores {
    pub store: Arc<dyn Backend>,
    pub hub: Arc<Hub>,
}

pub fn is_hubs(key: &ObjectKey) -> bool {
    key.bucket() == HUB_BUCKET
}

impl Origin for Stores {
    fn configure(&self, spec: &OriginSpec) {
        self.store.configure(spec);
    }

    fn head<'a>(&'a self, key: &'a ObjectKey) -> Asked<'a, Description> {
        if is_hubs(key) { Box::pin(self.hub.head(key)) } else { self.store.head(key) }
    }

    // A record of the hub's has no bytes of its own.
    fn first_block<'a>(&'a self, key: &'a ObjectKey, len: u32) -> Asked<'a, (Description, Bytes)> {
        match is_hubs(key) {
            true => Box::pin(self.hub.head(key).map_ok(|description| (description, Bytes::new()))),
            false => self.store.first_block(key, len),
        }
    }

    fn open<'a>(&'a self, key: &'a ObjectKey, span: Span) -> Asked<'a, Opened> {
        let opened = |description| Opened { description, range: 0..0, body: whole_body(Bytes::new()) };
        if is_hubs(key) { Box::pin(self.hub.head(key).map_ok(opened)) } else { self.store.open(key, span) }
    }

    fn range<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Bytes> {
        if !is_hubs(key) {
            return self.store.range(key, content, range);
        }
        Box::pin(async move {
            let mut bytes = BytesMut::with_capacity((range.end - range.start) as usize);
            let mut body = self.hub.read(key, content, range).await?;
            while let Some(data) = body.try_next().await? {
                bytes.extend_from_slice(&data);
            }
            Ok(bytes.freeze())
        })
    }

    fn read<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Body> {
        match is_hubs(key) {
            true => Box::pin(self.hub.read(key, content, range)),
            false => self.store.read(key, content, range),
        }
    }

    fn fingerprint(&self, key: &ObjectKey, record: &Record) -> Option<(Fingerprint, Duration)> {
        if is_hubs(key) { None } else { self.store.fingerprint(key, record) }
    }

    fn reconcile(&self, known: &Bytes, found: &Bytes) -> Option<Bytes> {
        hub::reconcile(known, found).or_else(|| self.store.reconcile(known, found))
    }

    // The rest is about listings and writes, which only the store has.

    fn page_cost(&self) -> Option<u32> {
        self.store.page_cost()
    }

    fn list_after<'a>(&'a self, after: &'a ObjectKey) -> Asked<'a, ListedPage> {
        self.store.list_after(after)
    }

    fn patience(&self) -> Duration {
        self.store.patience()
    }

    fn note_write(&self, key: &ObjectKey, before: Option<&Content>) {
        self.store.note_write(key, before);
    }

    fn digest(&self, headers: &Bytes) -> Option<u64> {
        self.store.digest(headers)
    }

    fn accept_charges(&self, bucket: &str) -> bool {
        self.store.accept_charges(bucket)
    }

    fn listed_etag<'a>(&'a self, key: &'a ObjectKey) -> Asked<'a, Option<Arc<str>>> {
        self.store.listed_etag(key)
    }

    fn doubt_bucket(&self, bucket: &str) {
        self.store.doubt_bucket(bucket);
    }

    fn put<'a>(
        &'a self,
        key: &'a ObjectKey,
        put: &'a DelayedPut,
        replaces: Option<&'a str>,
    ) -> Asked<'a, Arc<str>> {
        self.store.put(key, put, replaces)
    }
}
