//! Builds the layers, and hands each new view and each peer's request to those that it concerns.

use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::blocks::Blocks;
use crate::disk::{Disk, Volume};
use crate::listings::Listings;
use crate::membership::{Membership, Report, ViewListener};
use crate::peers::{Handler, Peers};
use crate::read::Reader;
use crate::records::Records;
use crate::ring::Ring;
use crate::spec::CacheSpec;
use crate::wire::{Answer, Ask, Reply, Request};
use crate::write_back::WriteBack;
use crate::{Host, MemberId};

pub struct Layers {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    pub peers: Arc<Peers>,
    pub blocks: Arc<Blocks>,
    pub records: Arc<Records>,
    pub reader: Arc<Reader>,
    pub listings: Arc<Listings>,
    pub write_back: Arc<WriteBack>,
    /// The parts of the heartbeat's report that the host fills in.
    pub annotations: Mutex<Report>,
    pub describe_activity: OnceLock<Box<dyn Fn() -> Bytes + Send + Sync>>,
}

impl Layers {
    pub fn start(
        zone: Option<String>,
        host: Arc<Host>,
        spec: Arc<CacheSpec>,
        volume: Option<Arc<dyn Volume>>,
    ) -> Arc<Self> {
        let layers = Arc::new_cyclic(|this| Self::new(host, spec, volume, this.clone()));
        layers.annotations.lock().zone = zone;
        layers.host.spawn(layers.membership.clone().run(Arc::<Self>::downgrade(&layers)));
        layers.records.start();
        layers.host.spawn(layers.listings.clone().keep_tidy());
        // This task also keeps the layers alive, since they point up only weakly.
        let kept = layers.clone();
        layers.host.spawn(async move { kept.write_back.run().await });
        layers
    }

    /// Each layer is handed those below it, and a weak reference for what it must ask of those above.
    fn new(host: Arc<Host>, spec: Arc<CacheSpec>, volume: Option<Arc<dyn Volume>>, this: Weak<Self>) -> Self {
        let disk = volume.map(|volume| Disk::start(host.clone(), volume, &spec));
        let membership = Membership::with_spec(host.clone(), spec);
        let peers = Peers::new(host.clone(), membership.clone(), Some(this));
        let blocks = Blocks::new(peers.clone(), disk);
        let write_back = Arc::new_cyclic(|write_back: &Weak<WriteBack>| {
            let records = Records::new(peers.clone(), blocks.clone(), write_back.clone());
            WriteBack::new(peers.clone(), blocks.clone(), Arc::new(records))
        });
        let records = write_back.records().clone();
        let dirty = Arc::downgrade(&write_back);
        let reader = Arc::new(Reader::new(&peers, blocks.clone(), records.clone(), dirty));
        let listings = Arc::new(Listings::new(peers.clone(), records.clone()));
        Self {
            host,
            membership,
            peers,
            blocks,
            records,
            reader,
            listings,
            write_back,
            annotations: Mutex::default(),
            describe_activity: OnceLock::new(),
        }
    }

    pub async fn handle(&self, from: MemberId, request: Request) -> Reply {
        let Request { epoch, ask, payload } = request;
        self.membership.heard_of(from, epoch);
        let (answer, payload) = match ask {
            Ask::Ring(ask) => (Answer::Ring(self.membership.handle(from, ask).await), Bytes::new()),
            Ask::Block(ask) => {
                let (answer, payload) = self.blocks.handle(from, epoch, ask, payload).await;
                (Answer::Block(answer), payload)
            }
            Ask::Record(ask) => {
                let (answer, payload) = self.records.handle(from, epoch, ask).await;
                (Answer::Record(answer), payload)
            }
            // Boxed, so that the future of a read does not grow to the size of a write's.
            Ask::Dirty(ask) => {
                let (answer, payload) = Box::pin(self.write_back.handle(from, epoch, ask, payload)).await;
                (Answer::Dirty(answer), payload)
            }
            Ask::Explain(ask) => {
                let (answer, payload) = self.explain(ask);
                (Answer::Explain(answer), payload)
            }
            Ask::Listing(ask) => {
                let (answer, payload) = Box::pin(self.listings.handle(ask, payload)).await;
                (Answer::Listing(answer), payload)
            }
        };
        let epoch = self.membership.ring_state().map_or(0, |state| state.ring.epoch());
        Reply { epoch, answer, payload }
    }
}

impl Handler for Layers {
    fn handle_own(self: Arc<Self>, request: Request) -> BoxFuture<'static, Reply> {
        Box::pin(async move { self.handle(self.host.id, request).await })
    }
}

impl ViewListener for Layers {
    /// From the top down, so that write-back has let go of a key before its record is dropped.
    fn take_view(&self, ring: &Arc<Ring>) {
        self.write_back.take_view(ring);
        self.records.take_view(ring);
        self.blocks.take_view(&ring.for_blocks_of(self.host.id.pod));
        self.peers.take_view(&ring.view);
    }

    fn report(&self) -> Report {
        let now = self.host.now();
        Report {
            quiet: self.records.quiet(now),
            clean: self.write_back.is_clean(),
            dirty_bytes: self.write_back.dirty_bytes(),
            flush_error: self.write_back.flush_error(now),
            disk: self.blocks.disk_report(),
            pins_too_large: self.blocks.pins_too_large(),
            ..self.annotations.lock().clone()
        }
    }
}
