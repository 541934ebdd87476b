//! Tells an app what the origin has just told the cache, where asking again would only cost a request.

use coopcache_mesh::Bypass;

use super::exchange::Exchange;
use super::head::{self, Head};
use super::metrics::{Reason, Served};
use super::refusal::{Abort, push_error};
use super::{path, response};

/// The cache's own request lacks these, and with them the origin may decide otherwise.
const MAY_GRANT_ACCESS: [&str; 2] = ["referer", "x-amz-request-payer"];

impl Exchange {
    /// Answers a read that the origin denied or throttled. Otherwise returns `reason`, to pass it on.
    pub async fn repeat_denial(&mut self, bypass: &Bypass, reason: Reason) -> Result<Option<Reason>, Abort> {
        let Bypass::Origin(error) = bypass else { return Ok(Some(reason)) };
        let (bucket, head_only) = (path::split(&self.path).0, self.client.mode.head_only);
        let denial = self.door.origin.denial(bucket, error, head_only).filter(|_| self.is_like_the_caches());
        let Some((status, code, message)) = denial else { return Ok(Some(reason)) };
        self.count_bypass(reason);
        let mode = self.client.begin_answer();
        response::push_status(&mut self.client.output, status);
        push_error(&mut self.client.output, &[("Code", code), ("Message", message)], Served::Bypass, mode);
        self.count(status, Served::Bypass);
        self.client.send(&[]).await.map(|()| None)
    }

    fn is_like_the_caches(&self) -> bool {
        let mut slots = head::slots();
        let Ok(Some(head)) = Head::parse(&self.client.input, &mut slots) else { return false };
        let may_grant = |name: &str| MAY_GRANT_ACCESS.iter().any(|known| known.eq_ignore_ascii_case(name));
        !head.headers.iter().any(|header| may_grant(header.name)) && !head.raw_query.contains("x-amz-")
    }
}
