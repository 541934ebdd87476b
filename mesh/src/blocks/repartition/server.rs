//! The repartition server's rounds, and each member's answers to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use futures::future::join_all;

use super::plan::plan;
use super::{Census, Transfer};
use crate::blocks::block::ShortId;
use crate::blocks::cache::Cache;
use crate::blocks::{BlockAnswer, BlockAsk, Blocks};
use crate::spec::{Placement, Repartition};

impl Blocks {
    /// Starts the server if the view makes this member central, and it is not running yet.
    pub(in crate::blocks) fn start_repartitioning(self: &Arc<Self>) {
        let mut running = self.repartitioning.lock();
        if !*running && self.cache.lock().is_repartition_server() {
            *running = true;
            self.host.spawn(serve(Arc::downgrade(self)));
        }
    }

    async fn repartition(self: &Arc<Self>) {
        let (ring, homes) = self.with_cache(|cache| (cache.state.ring.clone(), cache.state.homes.clone()));
        let (ring, homes) = (&*ring, &homes);
        let report = |&home: &ShortId| async move {
            match self.ask(ring, home, BlockAsk::Census).await? {
                BlockAnswer::Census(census) => Some((home, census)),
                _ => None,
            }
        };
        let reports: Vec<_> = join_all(homes.iter().map(report)).await.into_iter().flatten().collect();
        let transfers = plan(ring.view.spec.repartition(), &reports);

        let mut gains: BTreeMap<ShortId, BTreeSet<ShortId>> = BTreeMap::new();
        for (&holder, on_holder) in &transfers {
            on_holder.iter().for_each(|transfer| _ = gains.entry(transfer.to).or_default().insert(holder));
        }
        let reassign = |(holder, transfers)| self.ask(ring, holder, BlockAsk::Reassign(transfers));
        join_all(transfers.into_iter().map(reassign)).await;
        let tell = |(owner, holders)| self.ask(ring, owner, BlockAsk::Gained(Vec::from_iter(holders)));
        join_all(gains.into_iter().map(tell)).await;
        self.counters.repartitions.bump();
    }
}

/// Runs a round each interval for as long as this member is the server.
async fn serve(blocks: Weak<Blocks>) {
    let pause =
        |blocks: Arc<Blocks>| blocks.host.runtime.sleep(blocks.ring().view.spec.repartition_interval());
    while let Some(pause) = blocks.upgrade().map(pause) {
        pause.await;
        let Some(blocks) = blocks.upgrade() else { return };
        {
            let mut running = blocks.repartitioning.lock();
            *running = blocks.cache.lock().is_repartition_server();
            if !*running {
                return;
            }
        }
        blocks.repartition().await;
    }
}

impl Cache {
    fn is_repartition_server(&self) -> bool {
        let spec = self.state.spec();
        let moves_buffers = spec.placement() == Placement::PgLru && spec.repartition() != Repartition::Fixed;
        moves_buffers && self.state.central() == Some(self.state.me)
    }

    /// Reports on the interval that ends with this call.
    pub(in crate::blocks) fn census(&mut self) -> Option<Census> {
        let partitions = self.policy.partitions()?;
        partitions.owners.pledge(Vec::new());
        Some(Census {
            working_set: self.state.directory.take_working_set(),
            fetched: std::mem::take(&mut partitions.fetched),
            buffers: partitions.owners.entries(),
        })
    }

    pub(in crate::blocks) fn reassign(&mut self, transfers: Vec<Transfer>) {
        let Some(partitions) = self.policy.partitions() else { return };
        if self.state.spec().repartition() == Repartition::LazyLimited {
            return partitions.owners.pledge(transfers);
        }
        for transfer in transfers {
            self.state.counters.reassigned.add(partitions.owners.transfer(transfer).into());
        }
        self.enforce_partitions(None);
    }
}
