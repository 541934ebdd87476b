//! The operator's own metrics. No label names a pod, so series grow only with the number of caches.

use std::collections::{BTreeMap, HashMap};

use coopcache_mesh::counters::Sample;
use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder,
};

use crate::resource::CacheId;

pub struct Metrics {
    registry: Registry,
    tasks: IntGauge,
    pub leader: IntGauge,
    pub authority_expiry: IntGauge,
    pub reviews: IntCounterVec,
    pub enrolments: IntCounterVec,
    pub reconcile_errors: IntCounter,
    pub status_writes: IntCounter,
    pub store_seconds: Histogram,
    /// The latest readings of each cache that this replica coordinates.
    pub caches: Mutex<HashMap<CacheId, Vec<Sample>>>,
}

fn registered<C: Collector + Clone + 'static>(registry: &Registry, metric: C) -> prometheus::Result<C> {
    registry.register(Box::new(metric.clone())).map(|()| metric)
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("coopcache_operator".into()), None)?;
        let gauge = |name, help| registered(&registry, IntGauge::new(name, help)?);
        let counter = |name, help| registered(&registry, IntCounter::new(name, help)?);
        let labelled =
            |name, help, labels| registered(&registry, IntCounterVec::new(Opts::new(name, help), labels)?);
        let store = HistogramOpts::new("store_duration_seconds", "Time to store a ring's state in the API.");
        Ok(Self {
            tasks: gauge("process_tasks", "Asynchronous tasks that have started and not ended.")?,
            leader: gauge("leader", "1 on the replica that leads.")?,
            authority_expiry: gauge(
                "authority_expiry_timestamp_seconds",
                "When the certificate authority expires.",
            )?,
            reviews: labelled(
                "reviews_total",
                "Admission reviews, by webhook and outcome.",
                &["webhook", "outcome"][..],
            )?,
            enrolments: labelled(
                "enrolments_total",
                "Checks of a member's token, by outcome.",
                &["outcome"][..],
            )?,
            reconcile_errors: counter("reconcile_errors_total", "Passes over a cache that met an error.")?,
            status_writes: counter("status_writes_total", "Writes of a cache's status.")?,
            store_seconds: registered(&registry, Histogram::with_opts(store)?)?,
            caches: Mutex::default(),
            registry,
        })
    }

    pub fn render(&self) -> String {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            self.tasks.set(runtime.metrics().num_alive_tasks() as i64);
        }
        let mut families = BTreeMap::new();
        for (CacheId { namespace, name: cache, .. }, samples) in self.caches.lock().iter() {
            for sample in samples {
                let labels = [("namespace", namespace.as_str()), ("cache", cache.as_str())];
                add(families.entry(sample.name).or_default(), sample, labels);
            }
        }
        let mut all = self.registry.gather();
        all.extend(families.into_values());
        TextEncoder::new().encode_to_string(&all).unwrap_or_default()
    }
}

fn add(family: &mut MetricFamily, sample: &Sample, labels: [(&str, &str); 2]) {
    let pair = |(name, value): (&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pair
    };
    let mut metric = Metric::default();
    metric.set_label(labels.into_iter().chain(sample.label).map(pair).collect());
    if sample.name.ends_with("_total") {
        let mut counter = Counter::default();
        counter.set_value(sample.value);
        metric.set_counter(counter);
        family.set_field_type(MetricType::COUNTER);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(sample.value);
        metric.set_gauge(gauge);
        family.set_field_type(MetricType::GAUGE);
    }
    family.set_name(format!("coopcache_{}", sample.name));
    family.set_help(sample.help.into());
    family.mut_metric().push(metric);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn caches_share_a_family_under_their_own_labels() {
        let metrics = Metrics::new().unwrap();
        let moves = Sample { name: "moves_total", label: Some(("why", "join")), help: "Moves.", value: 2.0 };
        for (id, mut samples) in [("ml/a/1", vec![moves]), ("ml/b/2", vec![])] {
            samples.push(Sample::gauge("share", "A share.", 0.5));
            metrics.caches.lock().insert(CacheId::parse(id).unwrap(), samples);
        }
        let text = metrics.render();
        for line in [
            "coopcache_operator_leader 0",
            "# TYPE coopcache_moves_total counter",
            r#"coopcache_moves_total{namespace="ml",cache="a",why="join"} 2"#,
            "# TYPE coopcache_share gauge",
            r#"coopcache_share{namespace="ml",cache="b"} 0.5"#,
        ] {
            assert_eq!(text.lines().filter(|it| *it == line).count(), 1, "{line} in {text}");
        }
    }
}
