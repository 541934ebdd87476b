//! `/metrics`, in Prometheus's text format.

use std::fmt::Write;

use coopcache_mesh::counters::Sample;
use coopcache_mesh::feature::CATALOGUE;

use super::{Compatibility, State};
use crate::parts::Parts;
use crate::process;

const STATES: [(State, &str); 5] = [
    (State::Joining, "joining"),
    (State::Ready, "ready"),
    (State::NoLease, "no_lease"),
    (State::Leaving, "leaving"),
    (State::Disbanded, "disbanded"),
];

pub fn render(parts: &Parts) -> String {
    let current = State::of(parts);
    let is_ready = current == State::Ready;
    let state = parts.member.membership().ring_state();
    let Compatibility { releases, held_back, .. } =
        state.as_ref().map(|state| Compatibility::of(&state.ring.view, CATALOGUE)).unwrap_or_default();
    let sync_interval = state.map_or(0.0, |state| state.ring.view.spec.sync_interval().as_secs_f64());
    let mut own = vec![
        Sample::gauge("ready", "1 while the member holds a ring lease and is not leaving.", is_ready.into()),
        Sample::gauge(
            "sync_interval_seconds",
            "How long a delayed write waits for its flush.",
            sync_interval,
        ),
        Sample::gauge("view_releases", "Releases that the members of the view run.", releases.len() as f64),
        Sample::gauge(
            "features_held_back",
            "Features that are asked for but are not in force.",
            held_back.len() as f64,
        ),
        Sample {
            label: Some(("version", env!("CARGO_PKG_VERSION"))),
            ..Sample::gauge("build_info", "Always 1. The label is the release.", 1.0)
        },
    ];
    own.extend(STATES.map(|(state, name)| Sample {
        label: Some(("state", name)),
        ..Sample::gauge("state", "1 for the state that the member is in.", (state == current).into())
    }));
    let mut samples =
        [own, parts.member.samples(), parts.origin.samples(), parts.peers.samples(), process::samples()]
            .concat();
    samples.sort_by_key(|sample| sample.name);

    let mut text =
        prometheus::TextEncoder::new().encode_to_string(&parts.registry.gather()).unwrap_or_default();
    for family in samples.chunk_by(|one, next| one.name == next.name) {
        let Sample { name, help, .. } = family[0];
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP coopcache_{name} {help}\n# TYPE coopcache_{name} {kind}");
        for Sample { label, value, .. } in family {
            let label = label.map(|(label, value)| format!("{{{label}=\"{value}\"}}")).unwrap_or_default();
            let _ = writeln!(text, "coopcache_{name}{label} {value}");
        }
    }
    text
}
