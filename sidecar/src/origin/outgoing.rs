//! A request for the origin, before it is addressed and signed.

use coopcache_mesh::origin::OriginError;
use coopcache_mesh::spec::CacheSpec;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::percent_decode_str;

use super::endpoint::push_parameter;

/// What to ask the origin, apart from the body.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub method: Method,
    /// Decoded: `bucket/key`, `bucket`, or empty for the service.
    pub path: String,
    /// Encoded by `push_parameter`, without the `?`.
    pub query: String,
    pub headers: HeaderMap,
}

impl Outgoing {
    pub(super) fn new(method: Method, path: &str) -> Self {
        Self { method, path: path.to_owned(), query: String::new(), headers: HeaderMap::new() }
    }

    pub(super) fn with(mut self, name: HeaderName, value: &str) -> Result<Self, OriginError> {
        let value = HeaderValue::from_str(value)
            .map_err(|_| OriginError::Refused(format!("{value:?} cannot be sent as {name}")))?;
        self.headers.insert(name, value);
        Ok(self)
    }

    /// Whether it is an upload from a browser's form. That has its signature among its fields, and stores
    /// refuse a second one.
    pub(super) fn is_form(&self) -> bool {
        const FORM: &[u8] = b"multipart/form-data";
        let kind = self.headers.get(CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..FORM.len()));
        self.method == Method::POST
            && !self.path.contains('/')
            && kind.is_some_and(|kind| kind.eq_ignore_ascii_case(FORM))
    }

    /// The place of the rule for its key, or for the prefix that it lists.
    pub(crate) fn rule_index(&self, spec: &CacheSpec) -> Option<usize> {
        if self.path.contains('/') {
            return spec.rule_index(&self.path);
        }
        let prefix = self.query.split('&').find_map(|pair| pair.strip_prefix("prefix=")).unwrap_or_default();
        spec.rule_index_for_listing(&self.path, &percent_decode_str(prefix).decode_utf8_lossy())
    }

    pub fn bucket(&self) -> &str {
        self.path.split_once('/').map_or(&self.path, |(bucket, _)| bucket)
    }
}

pub(super) fn listing_of(bucket: &str, parameters: &[(&str, &str)]) -> Outgoing {
    let mut listing = Outgoing::new(Method::GET, bucket);
    for (name, value) in [("list-type", "2")].iter().chain(parameters) {
        push_parameter(&mut listing.query, name.as_bytes(), Some(value.as_bytes()));
    }
    listing
}
