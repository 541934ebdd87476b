//! How one dirty version is laid over the ring: up to four pieces of data, and their XOR.
//!
//! A parity line holds the pieces of one version and no others. So parity is written once and
//! never updated in place, and a crash cannot leave a line half old and half new.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::records::Current;
use crate::ring::Ring;
use crate::view::{Epoch, MemberInfo, Role, View};
use crate::{KeyHash, MemberId, ObjectKey, Record};

const MAX_DATA_PIECES: usize = 4;

/// Orders a key's dirty versions, across writers and homes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Order {
    /// The view under which the home gave the key to the writer.
    pub epoch: Epoch,
    /// Counts that home's grants.
    pub grant: u64,
    /// Counts that writer's attempts.
    pub serial: u64,
}

/// Where a dirty version's bytes are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub(crate) order: Order,
    /// The view that its holders were picked from.
    pub(crate) epoch: Epoch,
    pub(crate) size: u32,
    /// XXH3 of the body, checked before a flush.
    pub(crate) checksum: u64,
    pub(crate) layout: Layout,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub data: Vec<MemberId>,
    pub parity: Option<MemberId>,
    /// With no parity, keeps the manifest alone, so that a loss is noticed.
    pub witness: Option<MemberId>,
}

/// All that it takes to serve and flush a dirty version. Every holder has a copy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub key: ObjectKey,
    pub record: Arc<Record>,
    pub request_headers: Bytes,
    pub stripe: Arc<Stripe>,
}

impl Manifest {
    pub fn order(&self) -> Order {
        self.stripe.order
    }

    pub fn etag(&self) -> Option<&Arc<str>> {
        self.record.content.as_ref().map(|content| &content.etag)
    }

    pub fn current(&self) -> Current {
        Current { record: self.record.clone(), stripe: Some(self.stripe.clone()) }
    }

    pub fn footprint(&self) -> u64 {
        256 + (self.key.as_str().len() + self.request_headers.len()) as u64 + self.current().footprint()
    }
}

impl Layout {
    /// Spreads a line over `homes`, one to a node. `None` with fewer than two nodes.
    pub fn protected(homes: &[&MemberInfo]) -> Option<Self> {
        let mut line: Vec<&MemberInfo> = Vec::new();
        for &member in homes {
            if line.len() <= MAX_DATA_PIECES && line.iter().all(|taken| taken.node != member.node) {
                line.push(member);
            }
        }
        let (parity, data) = line.split_last().filter(|(_, data)| !data.is_empty())?;
        Some(Self {
            data: data.iter().map(|member| member.id).collect(),
            parity: Some(parity.id),
            witness: None,
        })
    }

    /// As [`Self::protected`], one to a zone as well. `None` with fewer than two zones.
    ///
    /// Parity makes up for one piece, so a line cannot be longer than there are zones. A home whose
    /// zone is not known might share any other's, and gets no piece.
    pub(crate) fn across_zones(homes: &[&MemberInfo], view: &View) -> Option<Self> {
        let mut line: Vec<(&MemberInfo, &str)> = Vec::new();
        for (member, zone) in homes.iter().filter_map(|&home| Some((home, view.zone_of(home.id.pod)?))) {
            if line.iter().all(|&(taken, its_zone)| its_zone != zone && taken.node != member.node) {
                line.push((member, zone));
            }
        }
        Self::protected(&Vec::from_iter(line.into_iter().map(|(member, _)| member)))
    }

    /// The whole body at `holder`, and a witness on another node if `homes` has one.
    pub fn unprotected(holder: &MemberInfo, homes: &[&MemberInfo]) -> Self {
        let witness = homes.iter().find(|member| member.node != holder.node).map(|member| member.id);
        Self { data: vec![holder.id], parity: None, witness }
    }

    /// Those that hold bytes.
    pub fn line(&self) -> impl Iterator<Item = MemberId> {
        self.data.iter().copied().chain(self.parity)
    }

    pub fn holders(&self) -> impl Iterator<Item = MemberId> {
        self.line().chain(self.witness)
    }
}

/// The homes that may hold pieces of the key at `point`, in order of preference: `first`, which
/// saves a transfer, then by rank, which spreads the load, and `last` only if it must be.
pub fn candidates(ring: &Ring, point: KeyHash, first: MemberId, last: Option<MemberId>) -> Vec<&MemberInfo> {
    let mut homes = ring.ranked(point);
    homes.sort_by_key(|member| (member.id != first, Some(member.id) == last));
    homes
}

impl Stripe {
    fn piece_len(&self) -> u32 {
        self.size.div_ceil(self.layout.data.len().max(1) as u32)
    }

    /// The bytes of the body that data piece `index` holds.
    pub(crate) fn span(&self, index: usize) -> Range<u32> {
        let edge = |index: usize| self.piece_len().saturating_mul(index as u32).min(self.size);
        edge(index)..edge(index + 1)
    }

    /// How many bytes `member` holds. `None` if it has no part in this stripe.
    pub(crate) fn len_at(&self, member: MemberId) -> Option<usize> {
        let layout = &self.layout;
        match layout.data.iter().position(|&holder| holder == member) {
            Some(index) => Some(self.span(index).len()),
            None if layout.parity == Some(member) => Some(self.piece_len() as usize),
            None => (layout.witness == Some(member)).then_some(0),
        }
    }

    /// What each holder is to keep of `body`.
    pub(crate) fn split(&self, body: &Bytes) -> Vec<(MemberId, Bytes)> {
        let piece = |index| body.slice(self.span(index).start as usize..self.span(index).end as usize);
        let mut pieces: Vec<_> =
            self.layout.data.iter().enumerate().map(|(index, &holder)| (holder, piece(index))).collect();
        if let Some(holder) = self.layout.parity {
            let parity = xor(pieces.iter().map(|(_, piece)| piece), self.piece_len() as usize);
            pieces.push((holder, parity));
        }
        pieces.extend(self.layout.witness.map(|holder| (holder, Bytes::new())));
        pieces
    }

    /// A holder, if it has been in the ring ever since it was given its piece.
    pub(crate) fn member_since<'a>(&self, holder: MemberId, view: &'a View) -> Option<&'a MemberInfo> {
        view.member(holder).filter(|member| member.joined <= self.epoch)
    }

    /// Whether the body can be put together from the holders that `has_piece`.
    pub(crate) fn is_whole(&self, has_piece: impl Fn(MemberId) -> bool) -> bool {
        self.layout.line().filter(|&holder| has_piece(holder)).count() >= self.layout.data.len().max(1)
    }

    /// Whether a holder has gone, or is about to.
    pub(crate) fn is_degraded(&self, view: &View) -> bool {
        self.layout
            .holders()
            .any(|holder| self.member_since(holder, view).is_none_or(|member| member.role != Role::Home))
    }
}

/// The first `len` bytes of the XOR of `pieces`. A short piece counts as padded with zeros.
pub fn xor<'a>(pieces: impl IntoIterator<Item = &'a Bytes>, len: usize) -> Bytes {
    let mut sum = vec![0; len];
    for piece in pieces {
        sum.iter_mut().zip(piece.iter()).for_each(|(sum, byte)| *sum ^= byte);
    }
    sum.into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ring::tests::view;

    #[test]
    fn any_one_piece_is_the_xor_of_the_others() {
        for (homes, size) in (2..=7).flat_map(|homes| [0, 1, 3, 4, 5, 1001].map(|size| (homes, size))) {
            let view = view(&vec![1; homes]);
            let layout = Layout::protected(&Vec::from_iter(view.homes())).unwrap();
            let stripe = Stripe { order: Order::default(), epoch: 1, size, checksum: 0, layout };
            let body: Bytes = (0..size).map(|byte| (byte * 7 + 1) as u8).collect();
            let pieces = stripe.split(&body);
            assert_eq!(pieces.len(), homes.min(MAX_DATA_PIECES + 1));
            assert_eq!(
                pieces[..pieces.len() - 1].iter().flat_map(|(_, piece)| piece.to_vec()).collect::<Bytes>(),
                body
            );
            for (lost, piece) in &pieces {
                let rest = pieces.iter().filter(|(holder, _)| holder != lost).map(|(_, piece)| piece);
                assert_eq!(xor(rest, stripe.len_at(*lost).unwrap()), piece);
            }
        }
    }

    #[test]
    fn a_line_takes_one_member_from_each_node() {
        let mut view = view(&[1; 4]);
        view.members[1].node = view.members[0].node.clone();
        let homes = Vec::from_iter(view.homes());
        let line: Vec<u128> = Layout::protected(&homes).unwrap().line().map(|holder| holder.pod.0).collect();
        assert_eq!(line, [0, 2, 3]);
        assert_eq!(Layout::protected(&homes[..2]), None);
    }

    #[test]
    fn a_line_across_zones_takes_one_member_from_each() {
        let mut view = view(&[1; 6]);
        for (zone, pods) in [("a", [1, 2].as_slice()), ("b", &[3, 4]), ("c", &[5])] {
            view.zones.insert(zone.into(), pods.iter().copied().map(crate::PodId).collect());
        }
        let homes = Vec::from_iter(view.homes());
        let line = Layout::across_zones(&homes, &view).unwrap();
        assert!(line.holders().map(|holder| holder.pod.0).eq([1, 3, 5]));
        assert_eq!(Layout::across_zones(&homes[..3], &view), None);
    }
}
