//! `/metrics`, in Prometheus's text format.

use coopcache_mesh::blocks::Holding;
use coopcache_mesh::counters::Sample;
use coopcache_mesh::feature::CATALOGUE;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{GaugeVec, Opts, Registry, TextEncoder};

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
    let mut samples = [
        own,
        parts.member.samples(),
        parts.origin.samples(),
        parts.stores.hub.samples(),
        parts.peers.samples(),
        process::samples(),
    ]
    .concat();
    samples.sort_by_key(|sample| sample.name);

    let mut families =
        [parts.registry.gather(), holdings(&parts.member.holdings()).unwrap_or_default()].concat();
    families.extend(samples.chunk_by(|one, next| one.name == next.name).map(family));
    TextEncoder::new().encode_to_string(&families).unwrap_or_default()
}

/// `samples` share one name, and there is at least one.
fn family(samples: &[Sample]) -> MetricFamily {
    let Sample { name, help, .. } = samples[0];
    let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
    let mut family = MetricFamily::default();
    family.set_name(format!("coopcache_{name}"));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(samples.iter().map(|sample| series(sample, kind)).collect());
    family
}

fn series(sample: &Sample, kind: MetricType) -> Metric {
    let mut series = Metric::default();
    if let Some((name, value)) = sample.label {
        let mut label = LabelPair::default();
        label.set_name(name.into());
        label.set_value(value.into());
        series.set_label(vec![label]);
    }
    if kind == MetricType::COUNTER {
        let mut counter = Counter::default();
        counter.set_value(sample.value);
        series.set_counter(counter);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(sample.value);
        series.set_gauge(gauge);
    }
    series
}

/// Made afresh for each scrape, so that a rule's series go when it does.
fn holdings(holdings: &[Holding]) -> prometheus::Result<Vec<MetricFamily>> {
    let registry = Registry::new();
    let gauges = |name: &str, help: &str, labels: &[&str]| {
        let gauges = GaugeVec::new(Opts::new(name, help).namespace("coopcache"), labels)?;
        registry.register(Box::new(gauges.clone())).map(|()| gauges)
    };
    let held =
        gauges("rule_bytes", "What the blocks under each rule take on this member.", &["rule", "tier"])?;
    let quota =
        gauges("rule_quota_bytes", "This member's share of a rule's quota, for each tier.", &["rule"])?;
    let too_large =
        gauges("rule_pin_too_large", "1 while a pinned rule's blocks do not fit on this member.", &["rule"])?;
    // Of two rules with one name, the first is the one that applies.
    for holding in holdings.iter().rev() {
        let rule = holding.rule.as_deref().unwrap_or("none");
        held.with_label_values(&[rule, "memory"]).add(holding.memory_bytes as f64);
        held.with_label_values(&[rule, "disk"]).add(holding.disk_bytes as f64);
        if let Some(bytes) = holding.quota_bytes {
            quota.with_label_values(&[rule]).set(bytes as f64);
        }
        if let Some(is_too_large) = holding.is_too_large {
            too_large.with_label_values(&[rule]).set(is_too_large.into());
        }
    }
    Ok(registry.gather())
}
