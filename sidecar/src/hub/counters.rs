//! What the hub's front door and backend count.

coopcache_mesh::counters! {
    pub struct Counters {
        "hub_requests_total", "Apps' requests to the hub's API, by where they were served."
            => "served" { local, remote, miss, bypass, refused };
        "hub_sent_bytes_total", "Bytes of the hub's files that the cache sent to apps." => sent;
        "hub_bypasses_total", "Requests passed to the hub, by reason."
            => "reason" { route, header, too_large, no_hash, xet, not_in_force };
        "hub_upstream_requests_total", "Requests sent to the hub's own host, and to its storage."
            => "host" { hub, storage };
        "hub_fetched_bytes_total", "Bytes of files that the cache fetched from the hub and its storage." => fetched;
        "hub_failures_total", "Requests to the hub or its storage that got no usable answer, by cause."
            => "cause" { failed, throttled };
        "hub_stale_answers_total", "Answers that were given as last seen, because the hub was failing." => stale;
        "hub_link_renewals_total", "Signed links that had to be replaced to fetch a file's bytes." => renewals;
        "hub_hash_checks_total", "Files that were read whole, by whether they had their content hash."
            => "result" { matched, mismatched };
    }
}
