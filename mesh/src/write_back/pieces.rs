//! The pieces that this member holds for the ring. Only a release, or its eviction from the ring,
//! makes it drop one.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;

use crate::memory::{Account, Share};
use crate::ring::Ring;
use crate::timing::at_least;
use crate::view::Epoch;
use crate::wire::stripe::{Manifest, Order};
use crate::wire::write_back::{CensusPage, Guard, Holding, Release};
use crate::{Map, MemberId, Moment, ObjectKey, Unavailable};

/// A census page stops at about this size, well within a message.
const PAGE_BYTES: u64 = 512 << 10;
/// A key's superseded versions are released at once. This many mean that releases are not arriving.
const MAX_VERSIONS: usize = 32;

pub struct Pieces {
    id: MemberId,
    ring: Option<Arc<Ring>>,
    keys: BTreeMap<ObjectKey, HeldKey>,
    /// A home has taken a census under this view, so whatever comes from an older one is too late.
    oldest_view: Epoch,
    /// Each writer's stores up to this serial are refused. One that timed out could otherwise arrive
    /// after its release, and leave a piece that a later census takes for a live version.
    writer_fences: Map<MemberId, u64>,
    is_leaving: bool,
    /// Counts the pieces' bytes, parity aside, so that a heartbeat need not add them up.
    data: Account,
}

#[derive(Default)]
struct HeldKey {
    pieces: Vec<Piece>,
    guards: Guards,
    /// The key's home, and the view that it was looked up in. Kept so that it is worked out once for
    /// a view, not once for each home's census.
    home: (Epoch, Option<MemberId>),
}

struct Piece {
    manifest: Arc<Manifest>,
    bytes: Bytes,
    _room: Share,
    _counted: Share,
}

/// The guards on one key, each with its end on this member's clock.
#[derive(Default)]
pub struct Guards(Vec<(Guard, Moment)>);

impl Guards {
    /// Adds a guard, or ends it if it has no time left.
    pub fn set(&mut self, guard: Guard, now: Moment) {
        self.0.retain(|(other, until)| other.id != guard.id && now < *until);
        if !guard.lasts.is_zero() {
            let until = now + at_least(guard.lasts);
            self.0.push((guard, until));
        }
    }

    /// Those still in force, with the time that they have left.
    pub fn live(&self, now: Moment) -> impl Iterator<Item = Guard> {
        let live = self.0.iter().filter(move |(_, until)| now < *until);
        live.map(move |(guard, until)| Guard { lasts: until.since(now), ..guard.clone() })
    }

    pub fn until(&self) -> Moment {
        self.0.iter().map(|&(_, until)| until).max().unwrap_or_default()
    }
}

#[derive(Default)]
pub struct Tally {
    pub parity: u64,
    pub unprotected: u64,
}

impl Pieces {
    pub fn new(id: MemberId) -> Self {
        Self {
            id,
            ring: None,
            keys: BTreeMap::new(),
            oldest_view: 0,
            writer_fences: Map::default(),
            is_leaving: false,
            data: Account::new(0),
        }
    }

    /// A member that has been out of the ring drops all: the ring has gone on without its pieces,
    /// and they could bring back a version that has since been overwritten.
    pub fn take_view(&mut self, ring: &Arc<Ring>) {
        let before = self.ring.replace(ring.clone()).map_or(0, |before| before.epoch());
        if ring.view.member(self.id).is_none_or(|member| member.joined > before) {
            self.keys.clear();
        }
        self.oldest_view =
            self.oldest_view.max(ring.view.member(self.id).map_or(ring.epoch(), |member| member.joined));
        self.writer_fences.retain(|&writer, _| ring.view.member(writer).is_some());
    }

    pub fn start_leaving(&mut self) {
        self.is_leaving = true;
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving
    }

    fn admit(&self, epoch: Epoch) -> Result<(), Unavailable> {
        if epoch < self.oldest_view {
            Err("the request comes from a view that is over".into())
        } else {
            Ok(())
        }
    }

    /// The caller has waited until this member took the writer's view.
    pub fn store(
        &mut self,
        writer: MemberId,
        manifest: Arc<Manifest>,
        bytes: Bytes,
        account: &Account,
    ) -> Result<(), Unavailable> {
        let stripe = &manifest.stripe;
        self.admit(stripe.epoch)?;
        let is_member =
            self.ring.as_ref().is_some_and(|ring| stripe.member_since(writer, &ring.view).is_some());
        if !is_member || self.writer_fences.get(&writer).is_some_and(|&fence| stripe.order.serial <= fence) {
            return Err("the write has been given up".into());
        }
        if self.is_leaving || stripe.len_at(self.id) != Some(bytes.len()) {
            return Err("this member takes no part in the stripe".into());
        }
        let is_crowded = self.keys.get(&manifest.key).is_some_and(|held| held.pieces.len() >= MAX_VERSIONS);
        let room = account.reserve(manifest.footprint() + bytes.len() as u64).filter(|_| !is_crowded);
        let data = if stripe.layout.parity == Some(self.id) { 0 } else { bytes.len() as u64 };
        let piece = Piece {
            _counted: self.data.overdraw(data),
            _room: room.ok_or("the dirty budget is used up")?,
            manifest,
            bytes,
        };
        self.keys.entry(piece.manifest.key.clone()).or_default().pieces.push(piece);
        Ok(())
    }

    pub fn read(&self, key: &ObjectKey, order: Order, range: Range<u32>) -> Option<Bytes> {
        let piece = self.keys.get(key)?.pieces.iter().find(|piece| piece.manifest.order() == order)?;
        let end = piece.bytes.len().min(range.end as usize);
        Some(piece.bytes.slice(end.min(range.start as usize)..end))
    }

    pub fn release(&mut self, epoch: Epoch, release: &Release) -> Result<(), Unavailable> {
        self.admit(epoch)?;
        for &(writer, serial) in &release.fences {
            let fence = self.writer_fences.entry(writer).or_default();
            *fence = serial.max(*fence);
        }
        if let Some(held) = self.keys.get_mut(&release.key) {
            let is_released = |order| release.orders.contains(&order) && Some(order) != release.except;
            held.pieces.retain(|piece| !is_released(piece.manifest.order()));
        }
        Ok(())
    }

    pub fn guard(
        &mut self,
        epoch: Epoch,
        key: &ObjectKey,
        guard: Guard,
        now: Moment,
    ) -> Result<(), Unavailable> {
        if !guard.lasts.is_zero() {
            self.admit(epoch)?;
        }
        self.keys.entry(key.clone()).or_default().guards.set(guard, now);
        Ok(())
    }

    /// Lists what is held of the keys that `asker` is home to, or that have no home.
    pub fn census(
        &mut self,
        asker: MemberId,
        epoch: Epoch,
        after: Option<&ObjectKey>,
        now: Moment,
    ) -> Result<CensusPage, Unavailable> {
        let ring = self.ring.as_ref().filter(|ring| ring.epoch() == epoch).ok_or("the view has changed")?;
        self.oldest_view = self.oldest_view.max(epoch);
        let (mut page, mut bytes) = (CensusPage::default(), 0);
        for (key, held) in self
            .keys
            .range_mut::<ObjectKey, _>((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
        {
            if held.home.0 != epoch {
                held.home = (epoch, ring.home(key.key_hash()).map(|home| home.id));
            }
            if held.is_empty(now) || held.home.1.is_some_and(|home| home != asker) {
                continue;
            }
            if bytes > PAGE_BYTES {
                page.more = true;
                break;
            }
            let manifests: Vec<_> = held.pieces.iter().map(|piece| piece.manifest.clone()).collect();
            bytes += 2048 + manifests.iter().map(|manifest| manifest.footprint()).sum::<u64>();
            page.holdings.push(Holding {
                key: key.clone(),
                manifests,
                guards: held.guards.live(now).collect(),
            });
        }
        Ok(page)
    }

    /// Forgets the keys of which nothing is left.
    pub fn tidy(&mut self, now: Moment) {
        self.keys.retain(|_, held| !held.is_empty(now));
    }

    pub fn keys(&self) -> Vec<ObjectKey> {
        self.keys.iter().filter(|(_, held)| !held.pieces.is_empty()).map(|(key, _)| key.clone()).collect()
    }

    pub fn data_bytes(&self) -> u64 {
        self.data.used()
    }

    pub fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        let Some(ring) = &self.ring else { return tally };
        for piece in self.keys.values().flat_map(|held| &held.pieces) {
            let (stripe, len) = (&piece.manifest.stripe, piece.bytes.len() as u64);
            if stripe.layout.parity == Some(self.id) {
                tally.parity += len;
                continue;
            }
            if stripe.layout.parity.is_none()
                || stripe.layout.line().any(|holder| stripe.member_since(holder, &ring.view).is_none())
            {
                tally.unprotected += len;
            }
        }
        tally
    }
}

impl HeldKey {
    fn is_empty(&self, now: Moment) -> bool {
        self.pieces.is_empty() && self.guards.until() <= now
    }
}
