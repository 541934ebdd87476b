//! Counts requests by the rule that applies to them.

use std::sync::Arc;

use arc_swap::ArcSwap;
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::{Member, Moment};
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};

/// Stands for the keys that no rule matches. A rule's name has a slash.
const NO_RULE: &str = "none";

/// What is counted for each rule.
#[derive(Clone, Copy)]
pub enum Event {
    Hit,
    Miss,
    Stale,
    OriginRequest,
}

const FAMILIES: [(&str, &str); 4] = [
    ("hits_total", "Reads and listings that the ring answered, by rule."),
    ("misses_total", "Reads and listings that went to the origin, by rule."),
    ("stale_total", "Reads that were served past revalidateAfter because the origin was failing, by rule."),
    ("origin_requests_total", "Requests sent to the origin, by the rule of their key or prefix."),
];

pub struct RuleMetrics {
    families: Vec<IntCounterVec>,
    table: ArcSwap<Table>,
}

/// The series of one spec, looked up once. Those of each rule in turn, and then those of no rule.
#[derive(Default)]
struct Table {
    spec: Arc<CacheSpec>,
    names: Vec<String>,
    series: Vec<Vec<IntCounter>>,
}

impl RuleMetrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Arc<Self>> {
        let register = |&(name, help): &(&str, &str)| {
            let family = IntCounterVec::new(Opts::new(name, help).namespace("coopcache_rule"), &["rule"])?;
            registry.register(Box::new(family.clone())).map(|()| family)
        };
        let families = FAMILIES.iter().map(register).collect::<Result<_, _>>()?;
        let metrics = Self { families, table: ArcSwap::default() };
        metrics.take_spec(Arc::default());
        Ok(Arc::new(metrics))
    }

    /// Keeps the series in step with the rules. A rule that stays keeps its counts, wherever it moves.
    pub async fn follow(&self, member: &Member) {
        while let Some(state) = member
            .membership()
            .wait_for(Moment::NEVER, |state| state.ring.view.spec.rules != self.table.load().spec.rules)
            .await
        {
            self.take_spec(state.ring.view.spec.clone());
        }
    }

    fn take_spec(&self, spec: Arc<CacheSpec>) {
        let names = Vec::from_iter(spec.rules.iter().map(|rule| rule.name()).chain([NO_RULE.to_owned()]));
        let of_rule = |name| self.families.iter().map(|family| family.with_label_values(&[name])).collect();
        let series = names.iter().map(of_rule).collect();
        let before = self.table.swap(Arc::new(Table { spec, names: names.clone(), series }));
        for gone in before.names.iter().filter(|name| !names.contains(name)) {
            self.families.iter().for_each(|family| drop(family.remove_label_values(&[gone])));
        }
    }

    /// `rule` finds a rule's place in the spec.
    pub fn count(&self, event: Event, rule: impl FnOnce(&CacheSpec) -> Option<usize>) {
        let table = self.table.load();
        if let Some(series) =
            rule(&table.spec).and_then(|index| table.series.get(index)).or(table.series.last())
        {
            series[event as usize].inc();
        }
    }
}
