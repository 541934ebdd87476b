//! Which member is home to a point: rendezvous hashing, weighted by memory.
//!
//! Every member draws a number for the point and the best claim wins, so a join or a leave moves
//! only the points that the one member wins. The draw depends on the pod alone: a restarted member
//! gets its old points back. It is all integer arithmetic, so every machine agrees.
//!
//! Once any member has a disk, blocks have homes of their own. A member with a disk then draws as that
//! disk and weighs its size, so a new pod on the same disk gets its blocks back. Records stay as they are.

use std::cmp::Ordering;
use std::sync::Arc;

use crate::view::{Epoch, MemberInfo, Role, View};
use crate::{KeyHash, MemberId, PodId};

/// A view, arranged for lookups.
#[derive(Debug)]
pub struct Ring {
    pub view: View,
    homes: Rendezvous,
    block_homes: Option<Rendezvous>,
}

/// Homes of equal weight compare by draw alone, so a lookup takes one logarithm a class.
#[derive(Debug)]
struct Rendezvous(Vec<Class>);

#[derive(Debug)]
struct Class {
    weight: u64,
    /// The salt of each home, and its index among the view's members.
    homes: Vec<(u64, usize)>,
}

impl Rendezvous {
    /// `bid` gives a home's salt and weight.
    fn of(view: &View, bid: impl Fn(&MemberInfo) -> (u64, u64)) -> Self {
        let mut classes: Vec<Class> = Vec::new();
        for (index, member) in view.members.iter().enumerate().filter(|(_, member)| member.role == Role::Home)
        {
            let (salt, weight) = bid(member);
            match classes.iter_mut().find(|class| class.weight == weight) {
                Some(class) => class.homes.push((salt, index)),
                None => classes.push(Class { weight, homes: vec![(salt, index)] }),
            }
        }
        Self(classes)
    }

    /// The index of the eligible home with the best claim.
    fn winner(&self, point: KeyHash, is_eligible: impl Fn(usize) -> bool) -> Option<usize> {
        let best_of = |class: &Class| {
            let eligible = class.homes.iter().filter(|&&(_, index)| is_eligible(index));
            let (draw, index) = eligible.map(|&(salt, index)| (mix(point.0 ^ salt), index)).max()?;
            Some((Claim { draw, weight: class.weight }, index))
        };
        self.0.iter().filter_map(best_of).max().map(|(_, index)| index)
    }
}

impl Ring {
    pub fn new(view: View) -> Self {
        let by_memory = |member: &MemberInfo| (salt(member.id.pod), member.memory);
        let by_disk = |member: &MemberInfo| match view.disks.get(&member.id.pod) {
            Some(disk) => (mix(disk.id), disk.size),
            None => by_memory(member),
        };
        let block_homes = (!view.disks.is_empty()).then(|| Rendezvous::of(&view, by_disk));
        Self { homes: Rendezvous::of(&view, by_memory), block_homes, view }
    }

    /// The ring as the blocks of `pod` see it: under `zones: Separate`, only its zone's homes are homes.
    pub fn for_blocks_of(self: &Arc<Self>, pod: PodId) -> Arc<Self> {
        let Some(pool) = self.view.pool_of(pod) else { return self.clone() };
        let mut view = self.view.clone();
        for member in view.members.iter_mut().filter(|member| !pool.contains(&member.id.pod)) {
            member.role = Role::Client;
        }
        view.former_homes.retain(|former| pool.contains(&former.id.pod));
        view.disks.retain(|pod, _| pool.contains(pod));
        Arc::new(Self::new(view))
    }

    pub fn epoch(&self) -> Epoch {
        self.view.epoch
    }

    /// The home of a point. `None` only when the view has no homes.
    pub fn home(&self, point: KeyHash) -> Option<&MemberInfo> {
        Some(&self.view.members[self.homes.winner(point, |_| true)?])
    }

    /// The home of a point among those with which `pod` keeps its blocks.
    pub fn home_in_pool_of(&self, pod: PodId, point: KeyHash) -> Option<&MemberInfo> {
        let (members, pool) = (&self.view.members, self.view.pool_of(pod));
        let is_pooled = |index: usize| pool.is_none_or(|pool| pool.contains(&members[index].id.pod));
        Some(&members[self.homes.winner(point, is_pooled)?])
    }

    pub fn has_disks(&self) -> bool {
        self.block_homes.is_some()
    }

    /// The home of the block at a point.
    pub fn block_home(&self, point: KeyHash) -> Option<&MemberInfo> {
        Some(&self.view.members[self.block_homes.as_ref().unwrap_or(&self.homes).winner(point, |_| true)?])
    }

    /// The member that is most likely to have been the block's home before the present one.
    pub fn previous_block_home(&self, point: KeyHash) -> Option<&MemberInfo> {
        let Some(homes) = &self.block_homes else { return self.previous_home(point) };
        let (members, since) = (&self.view.members, self.block_home(point)?.since);
        Some(&members[homes.winner(point, |index| members[index].since < since)?])
    }

    pub fn is_home(&self, member: MemberId, point: KeyHash) -> bool {
        self.home(point).is_some_and(|home| home.id == member)
    }

    /// All homes, the best claim first: the order in which they would inherit the point.
    pub fn ranked(&self, point: KeyHash) -> Vec<&MemberInfo> {
        let mut homes: Vec<&MemberInfo> = self.view.homes().collect();
        homes.sort_by_key(|member| std::cmp::Reverse(Claim::new(point, member.id.pod, member.memory)));
        homes
    }

    /// The point's home, and the view in which its *tenure* began: since then it has been the point's
    /// home without a break, and no view has voided all records.
    pub fn tenure(&self, point: KeyHash) -> Option<(&MemberInfo, Epoch)> {
        let home = self.home(point)?;
        let claim = Claim::new(point, home.id.pod, home.memory);
        let outranked = self.view.former_homes.iter().filter(|former| {
            former.until > home.since && Claim::new(point, former.id.pod, former.memory) >= claim
        });
        Some((
            home,
            outranked.map(|former| former.until).fold(home.since.max(self.view.reset_at), Epoch::max),
        ))
    }

    /// The point's home, if that has been its home under the same modes ever since the view `epoch`.
    pub fn unbroken_since(&self, point: KeyHash, epoch: Epoch) -> Option<&MemberInfo> {
        let (home, tenure) = self.tenure(point)?;
        (tenure.max(self.view.history_from) <= epoch).then_some(home)
    }

    /// The member that was the point's home just before the present one, if it is still a member.
    pub fn previous_home(&self, point: KeyHash) -> Option<&MemberInfo> {
        let (home, tenure) = self.tenure(point)?;
        let present =
            self.view.homes().filter(|member| member.since < tenure).map(|member| (member.id, member.memory));
        let gone =
            self.view.former_homes.iter().filter(|former| former.since < tenure && tenure <= former.until);
        let (previous, _) = present
            .chain(gone.map(|former| (former.id, former.memory)))
            .max_by_key(|&(id, memory)| Claim::new(point, id.pod, memory))?;
        self.view.member(previous).filter(|member| member.id != home.id)
    }
}

/// One member's bid for one point. The greatest wins, with odds in proportion to weight.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Claim {
    draw: u64,
    weight: u64,
}

impl Claim {
    fn new(point: KeyHash, pod: PodId, weight: u64) -> Self {
        Self { draw: mix(point.0 ^ salt(pod)), weight }
    }
}

impl Ord for Claim {
    fn cmp(&self, other: &Self) -> Ordering {
        if self.weight == other.weight {
            return self.draw.cmp(&other.draw);
        }
        // The least -log(draw) / weight wins. Cross-multiplied, that needs no division.
        let cost =
            |claim: &Self, rival: &Self| u128::from(negative_log2(claim.draw)) * u128::from(rival.weight);
        cost(other, self)
            .cmp(&cost(self, other))
            .then((self.draw, self.weight).cmp(&(other.draw, other.weight)))
    }
}

impl PartialOrd for Claim {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

fn salt(pod: PodId) -> u64 {
    mix(mix((pod.0 >> 64) as u64) ^ pod.0 as u64)
}

/// The SplitMix64 finaliser.
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// `-log2(draw / 2^64)` with 32 fractional bits. Each squaring of the mantissa yields one bit.
fn negative_log2(draw: u64) -> u64 {
    let zeros = (draw | 1).leading_zeros();
    let mut mantissa = (draw | 1) << zeros;
    let mut fraction = 0;
    for _ in 0..32 {
        let square = u128::from(mantissa) * u128::from(mantissa);
        let carry = (square >> 127) as u64;
        fraction = fraction << 1 | carry;
        mantissa = (square >> (63 + carry)) as u64;
    }
    (u64::from(zeros + 1) << 32) - fraction
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::view::{DiskInfo, FormerHome};

    pub fn member(pod: u128) -> MemberId {
        MemberId { pod: PodId(pod), incarnation: 1 }
    }

    /// The first view of pods 0, 1, ... with these budgets.
    pub fn view(memories: &[u64]) -> View {
        let info = |(pod, &memory)| MemberInfo {
            id: member(pod),
            address: String::new(),
            node: format!("node-{pod}"),
            memory,
            role: Role::Home,
            joined: 1,
            since: 1,
        };
        View::first(Arc::default(), (0..).zip(memories).map(info).collect())
    }

    fn points() -> impl Iterator<Item = KeyHash> {
        (0..20_000).map(|number| KeyHash::of(&format!("bucket/{number}")))
    }

    fn home_of(ring: &Ring, point: KeyHash) -> u128 {
        ring.home(point).unwrap().id.pod.0
    }

    #[test]
    fn shares_follow_memory() {
        let ring = Ring::new(view(&[1 << 28, 1 << 28, 1 << 29, 1 << 30]));
        for (pod, expected) in [(0, 2500), (1, 2500), (2, 5000), (3, 10_000)] {
            let won = points().filter(|&point| home_of(&ring, point) == pod).count();
            assert!(won.abs_diff(expected) < 250, "pod {pod} won {won}");
        }
        assert!(points().take(500).all(|point| ring.ranked(point).first().copied() == ring.home(point)));
    }

    #[test]
    fn a_join_moves_only_the_newcomers_points_and_names_their_previous_homes() {
        let before = Ring::new(view(&[1, 2, 3]));
        let mut grown = View { epoch: 2, ..view(&[1, 2, 3, 2]) };
        grown.members[3].since = 2;
        let after = Ring::new(grown);
        for point in points().take(2000) {
            let moved = home_of(&after, point) == 3;
            assert_eq!(after.unbroken_since(point, 1).is_none(), moved);
            let before_then = if moved { after.previous_home(point) } else { after.home(point) };
            assert_eq!(before_then, before.home(point));
        }
    }

    #[test]
    fn a_home_that_came_and_went_unseen_still_breaks_tenure() {
        let meanwhile = Ring::new(view(&[1, 1, 1]));
        let former_homes = vec![FormerHome { id: member(2), memory: 1, since: 2, until: 3 }];
        let ring = Ring::new(View { epoch: 3, former_homes, ..view(&[1, 1]) });
        for point in points().take(2000) {
            assert_eq!(ring.tenure(point).unwrap().1, if home_of(&meanwhile, point) == 2 { 3 } else { 1 });
        }
    }

    #[test]
    fn blocks_follow_disks_from_pod_to_pod_and_records_do_not() {
        let with_disks = |pods: [u128; 2]| {
            let disks = [(7, 3), (8, 6)].map(|(id, size)| DiskInfo { id, size });
            Ring::new(View { disks: pods.map(PodId).into_iter().zip(disks).collect(), ..view(&[1, 1, 1]) })
        };
        let (plain, before, after) = (Ring::new(view(&[1, 1, 1])), with_disks([0, 1]), with_disks([1, 0]));
        let mut won = [0_usize; 3];
        for point in points() {
            let [before_home, after_home] =
                [&before, &after].map(|it| it.block_home(point).unwrap().id.pod.0 as usize);
            assert_eq!(after_home, [1, 0, 2][before_home]);
            assert_eq!((before.home(point), plain.block_home(point)), (plain.home(point), plain.home(point)));
            won[before_home] += 1;
        }
        assert!(
            won.iter().zip([6000, 12_000, 2000]).all(|(won, share)| won.abs_diff(share) < 250),
            "{won:?}"
        );
    }

    /// Members of two releases that disagreed on this would both act as a key's home.
    #[test]
    fn homes_are_the_same_in_every_release() {
        let ring = Ring::new(view(&[64, 256, 256, 100, 1024]));
        let homes: String = points().take(48).map(|point| home_of(&ring, point).to_string()).collect();
        assert_eq!(homes, "444412221444004444440444424424111444444442441141");
    }
}
