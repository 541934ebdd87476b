//! Decides one round's transfers from the members' reports.

use std::collections::BTreeMap;

use super::{Census, Transfer};
use crate::blocks::block::ShortId;
use crate::spec::Repartition;

/// A partition loses at most one buffer in this many in a round.
const LOSS_DIVISOR: u64 = 10;

/// The transfers on each holder. Members that did not report neither gain nor lose.
pub fn plan(policy: Repartition, reports: &[(ShortId, Census)]) -> BTreeMap<ShortId, Vec<Transfer>> {
    let mut transfers: BTreeMap<ShortId, Vec<Transfer>> = BTreeMap::new();
    let working_sets: Vec<u64> = reports.iter().map(|(_, census)| census.working_set).collect();
    if policy == Repartition::Fixed || working_sets.iter().all(|&blocks| blocks == 0) {
        return transfers;
    }
    let mut spreads = spreads(reports);
    let sizes: Vec<u64> = spreads.iter().map(|spread| spread.iter().sum()).collect();
    let targets = apportion(sizes.iter().sum(), &working_sets);

    let mut losses = Vec::new();
    let mut gains = Vec::new();
    for ((&size, &target), (_, census)) in sizes.iter().zip(&targets).zip(reports) {
        let usable = if policy == Repartition::NotLimited { u64::MAX } else { census.fetched };
        losses.push(size.saturating_sub(target).min(size / LOSS_DIVISOR));
        gains.push(target.saturating_sub(size).min(usable));
    }
    let moved = losses.iter().sum::<u64>().min(gains.iter().sum());
    let mut gains = apportion(moved, &gains);

    for (loser, loss) in apportion(moved, &losses).into_iter().enumerate() {
        for (gainer, share) in take(loss, &mut gains) {
            for (holder, buffers) in take(share, &mut spreads[loser]) {
                let transfer =
                    Transfer { from: reports[loser].0, to: reports[gainer].0, buffers: buffers as u32 };
                transfers.entry(reports[holder].0).or_default().push(transfer);
            }
        }
    }
    transfers
}

/// For each owner, how many buffers it has on each holder. Both are in the order of `reports`.
fn spreads(reports: &[(ShortId, Census)]) -> Vec<Vec<u64>> {
    let positions: BTreeMap<ShortId, usize> = reports.iter().map(|&(member, _)| member).zip(0..).collect();
    let mut spreads = vec![vec![0; reports.len()]; reports.len()];
    for (holder, (_, census)) in reports.iter().enumerate() {
        for (owner, buffers) in &census.buffers {
            if let Some(&owner) = positions.get(owner) {
                spreads[owner][holder] = u64::from(*buffers);
            }
        }
    }
    spreads
}

/// Takes `amount` out of `stocks` in proportion to them, and says how much came from which.
fn take(amount: u64, stocks: &mut [u64]) -> Vec<(usize, u64)> {
    let shares = apportion(amount, stocks);
    stocks.iter_mut().zip(&shares).for_each(|(stock, share)| *stock = stock.saturating_sub(*share));
    shares.into_iter().enumerate().filter(|&(_, share)| share > 0).collect()
}

/// Splits `total` in proportion to `weights`, with nothing lost to rounding. No share exceeds its
/// weight unless the total exceeds their sum.
pub fn apportion(mut total: u64, weights: &[u64]) -> Vec<u64> {
    let mut remaining: u128 = weights.iter().map(|&weight| u128::from(weight)).sum();
    let share = |&weight: &u64| {
        let share = (u128::from(total) * u128::from(weight)).checked_div(remaining).unwrap_or(0) as u64;
        total -= share;
        remaining -= u128::from(weight);
        share
    };
    weights.iter().map(share).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What each of three partitions of 300 buffers gains, given its working set and its fetches.
    fn changes(policy: Repartition, loads: [(u64, u64); 3]) -> [i64; 3] {
        let buffers: Vec<_> = (0..3).map(|owner| (ShortId(owner), 100)).collect();
        let report = |(member, (working_set, fetched))| {
            (ShortId(member), Census { working_set, fetched, buffers: buffers.clone() })
        };
        let mut changes = [0; 3];
        for transfer in
            plan(policy, &(0..).zip(loads).map(report).collect::<Vec<_>>()).into_values().flatten()
        {
            changes[transfer.from.0 as usize] -= i64::from(transfer.buffers);
            changes[transfer.to.0 as usize] += i64::from(transfer.buffers);
        }
        changes
    }

    #[test]
    fn partitions_follow_working_sets() {
        assert_eq!(changes(Repartition::NotLimited, [(32, 0), (30, 0), (28, 0)]), [20, 0, -20]);
    }

    #[test]
    fn a_partition_loses_a_tenth_at_most() {
        assert_eq!(changes(Repartition::NotLimited, [(900, 7), (0, 0), (0, 0)]), [60, -30, -30]);
    }

    #[test]
    fn a_limited_partition_gains_no_more_than_the_origin_delivered() {
        for policy in [Repartition::Limited, Repartition::LazyLimited] {
            assert_eq!(changes(policy, [(900, 8), (0, 0), (0, 0)]), [8, -4, -4]);
        }
    }

    #[test]
    fn nothing_moves_when_fixed_or_idle() {
        assert_eq!(changes(Repartition::Fixed, [(900, 900), (0, 0), (0, 0)]), [0; 3]);
        assert_eq!(changes(Repartition::NotLimited, [(0, 0); 3]), [0; 3]);
    }
}
