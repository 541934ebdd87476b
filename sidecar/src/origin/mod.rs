//! The backend for S3 and the stores that speak its protocol.
//!
//! The mesh's own requests are in `fetch`. The front door signs and sends the rest itself, with
//! [`OriginClient::sign`] and [`OriginClient::send`].
//!
//! # Layers
//!
//! ```text
//! check                                      examines a bucket for `coopcache check`
//! fitness                                    finds out whether a bucket suits write-back
//! listing scratch                            listings and probes, and a trial flush
//! fetch                                      requests about objects, for the mesh
//! etag_checks                                finds stores whose ETags do not tell versions apart
//! retry                                      sends a read again, after a failure or as a hedge
//! payer                                      buckets whose readers pay
//! correction                                 sends a request again for another region, or with fresh keys
//! client                                     signs a request and sends it once
//! credentials signature                      where keys come from, and Signature Version 4
//! transport                                  connection pools and TLS
//! connector                                  opens a connection, straight or through a proxy
//! verdicts                                   which buckets suit write-back
//! buckets hedge outgoing proxy rejection     plain data
//! endpoint etags throttle                    the origin's URLs; a bucket's ETags, and its pace
//! aws                                        the names of AWS's hosts
//! clock                                      how far the origin's clock has got
//! settings spelling                          environment variables; the case of header names
//! ```

mod aws;
mod buckets;
mod check;
mod client;
mod clock;
mod connector;
mod correction;
mod credentials;
mod endpoint;
mod etag_checks;
mod etags;
mod fetch;
mod fitness;
mod hedge;
mod listing;
#[cfg(test)]
mod mock;
mod outgoing;
mod payer;
mod proxy;
#[cfg(test)]
mod reach_tests;
mod rejection;
mod retry;
mod scratch;
mod settings;
mod signature;
mod spelling;
#[cfg(test)]
mod tests;
mod throttle;
mod transport;
mod verdicts;

use coopcache_mesh::counters::Sample;
use coopcache_mesh::origin::Asked;
use futures::future::BoxFuture;

pub use self::buckets::EXISTENCE_TRUSTED_FOR;
pub(crate) use self::check::{Finding, Findings, Grade};
pub use self::client::OriginClient;
pub use self::endpoint::push_parameter;
pub(crate) use self::etag_checks::SAME_ETAG;
pub(crate) use self::fetch::content_range;
pub use self::outgoing::Outgoing;
pub(crate) use self::payer::{REQUEST_PAYER, REQUESTER, is_denial};
pub(crate) use self::scratch::MAX_SCRATCH_PREFIX;
pub use self::scratch::SCRATCH_NAME;
pub use self::settings::Settings;
pub use self::signature::CONTENT_SHA256;
pub(crate) use self::transport::Transport;
pub use self::transport::{Lane, Payload, Piece, SendError};
pub(crate) use self::verdicts::Fitness;
use crate::backend::Backend;
pub use crate::backend::{Page, headers};

impl Backend for OriginClient {
    fn list<'a>(&'a self, bucket: &'a str, prefix: &'a str, from: Option<&'a str>) -> Asked<'a, Page> {
        Box::pin(OriginClient::list(self, bucket, prefix, from))
    }

    fn probe(&self) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(OriginClient::probe(self))
    }

    fn last_error(&self) -> Option<String> {
        OriginClient::last_error(self)
    }

    fn written_through(&self) -> Option<String> {
        self.target.load().verdicts.summary()
    }

    fn tidy(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { self.target.load_full().verdicts.await_checks().await })
    }

    fn samples(&self) -> Vec<Sample> {
        OriginClient::samples(self).into_iter().chain(self.target.load().verdicts.samples()).collect()
    }
}
