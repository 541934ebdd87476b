//! Peer messages, and the views and reports that travel inside messages.

use std::time::Duration;

use coopcache_mesh::membership::Report;
use coopcache_mesh::spec::{CacheSpec, Coherence, FaultTolerance, Placement};
use coopcache_mesh::view::View;
use coopcache_mesh::wire::{Reply, Request};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::variants::assert_all_occur;
use super::{MEMBER, decode, document, json_lines, lines};

/// The names matter too: two fields of one type could change places and still give the same bytes.
fn check_peer_messages<T: Serialize + DeserializeOwned>(file: &str) {
    let mut values = Vec::new();
    for line in lines(file) {
        let (digits, value) = line.split_once(' ').unwrap();
        let (bytes, value) = (hex::decode(digits).unwrap(), serde_json::from_str::<Value>(value).unwrap());
        let message: T = postcard::from_bytes(&bytes).unwrap_or_else(|error| panic!("{error}: {value}"));
        assert_eq!(json!(message), value);
        assert_eq!(hex::encode(postcard::to_stdvec(&message).unwrap()), digits, "{value}");
        values.push(value);
    }
    assert_all_occur::<T>(&values);
}

#[test]
fn every_peer_request_has_the_same_meaning_and_bytes() {
    check_peer_messages::<Request>("peer-requests.txt");
}

#[test]
fn every_peer_reply_has_the_same_meaning_and_bytes() {
    check_peer_messages::<Reply>("peer-replies.txt");
}

#[test]
fn a_view_and_a_report_keep_their_meaning() {
    let view: View = decode(&document("view.json"));
    assert_eq!((view.epoch, view.members.len(), view.homes_at(5).count()), (9, 3, 3));
    assert_eq!(view.seat(MEMBER).unwrap().address, "10.0.0.1:17401");
    let spec = &view.spec;
    assert_eq!((spec.memory(), spec.block_size().get()), (512 << 20, 256 << 10));
    assert_eq!(
        (spec.lease_term(), spec.revalidate_after()),
        (Duration::from_secs(2), Duration::from_secs(90))
    );
    assert_eq!(
        (spec.coherence, spec.placement(), spec.fault_tolerance),
        (Coherence::Ownership, Placement::PgLru, FaultTolerance::C)
    );

    let report: Report = decode(&document("report.json"));
    assert_eq!((report.quiet, report.clean, report.dirty_bytes), (6, true, 4096));
}

#[test]
fn every_level_keeps_its_name_and_a_bare_spec_its_defaults() {
    let released = json_lines("specs.jsonl");
    let specs: Vec<CacheSpec> = released.iter().map(decode).collect();
    assert_all_occur::<CacheSpec>(&released);

    // A view leaves these out, so members of two releases must fill them in alike.
    let bare = &specs[0];
    assert_eq!((bare.block_size().get(), bare.placement()), (1 << 20, Placement::Adaptive));
    assert_eq!(
        [bare.lease_term(), bare.settling_time(), bare.revalidate_after()],
        [3, 30, 30].map(Duration::from_secs)
    );
}
