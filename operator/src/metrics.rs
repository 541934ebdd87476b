//! The operator's own metrics. No label names a pod, so series grow only with the number of caches.

use std::collections::{BTreeMap, HashMap};

use coopcache_mesh::counters::Sample;
use parking_lot::Mutex;
use prometheus::core::Collector;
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
            for Sample { name, label, help, value } in samples {
                let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
                let header = || format!("# HELP coopcache_{name} {help}\n# TYPE coopcache_{name} {kind}\n");
                // Kubernetes names hold nothing that needs escaping.
                let extra = label.map(|(key, value)| format!(",{key}=\"{value}\"")).unwrap_or_default();
                *families.entry(*name).or_insert_with(header) += &format!(
                    "coopcache_{name}{{namespace=\"{namespace}\",cache=\"{cache}\"{extra}}} {value}\n"
                );
            }
        }
        let mut text = TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default();
        text.extend(families.into_values());
        text
    }
}
