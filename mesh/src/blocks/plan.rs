//! Works out where each byte of an extent is to come from, and starts the fetches that it takes.
//!
//! The blocks' managers say what the ring has. For each stretch that it lacks, the key's home says who is
//! fetching it already, and the reader fetches the rest itself. So a cold read is one request that
//! streams straight to its app, though its blocks belong all over the ring.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::future::join_all;

use super::block::ShortId;
use super::cached::Lacking;
use super::claims::divide;
use super::extent::{Units, block_part, parts};
use super::fetch::{Cursor, Fetch};
use super::fetcher::{Supply, full_room};
use super::keep::Purpose;
use super::passing::MANY_FETCHES;
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::memory::{Need, Permit};
use crate::spec::Keep;
use crate::wire::blocks::{BlockPart, Claim};
use crate::{Content, ObjectKey};

/// How many requests a member may spend on holes before hits have saved any, and the most that it saves up.
pub(super) const FIRST_CREDIT: u64 = 64;
const MAX_CREDIT: u64 = 1024;

/// Where the next bytes come from.
pub enum Step {
    /// Probably in the ring. They lie within one block.
    Cached(Range<u64>),
    Fetch(Cursor),
    /// Not decided, for want of memory or because a fetch has just ended. Plan again.
    Unknown(Range<u64>),
}

/// What a plan is for, and what the reader has learned from earlier ones.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hints {
    /// No app is waiting yet, so it starts only fetches that there is room to finish.
    pub is_ahead: bool,
    /// No app has asked for these bytes at all.
    pub is_guess: bool,
    /// The read is there to fill the disks, so it goes at their pace.
    pub is_paced: bool,
    /// The app has named its range, so the bytes need not be kept for it. See `passing`.
    pub may_pass: bool,
    /// The first block has just been looked for.
    pub lacking: Option<Lacking>,
    /// This member was said to be fetching the first byte, and did not deliver it.
    pub failed: Option<ShortId>,
    /// Sharing has failed too often: fetch whatever is missing, whoever else is.
    pub is_alone: bool,
}

impl Blocks {
    /// The steps that cover `range`, in order.
    pub(crate) async fn plan(
        self: &Arc<Self>,
        key: &ObjectKey,
        content: &Content,
        range: Range<u64>,
        hints: Hints,
    ) -> Vec<Step> {
        let stretches = self.survey(content, &range, hints.lacking.is_some()).await;
        let plan = async |(stretch, is_cached): (Range<u64>, bool)| match is_cached {
            true => vec![Step::Cached(stretch)],
            false if stretch.start == range.start => self.arrange(key, content, stretch, hints).await,
            false => {
                self.arrange(key, content, stretch, Hints { lacking: None, failed: None, ..hints }).await
            }
        };
        join_all(stretches.into_iter().map(plan)).await.into_iter().flatten().collect()
    }

    /// Gets `range` into the ring before an app asks for it, if there is memory to spare.
    pub(crate) fn prefetch_range(self: &Arc<Self>, key: &ObjectKey, content: &Content, range: Range<u64>) {
        let (blocks, key, content) = (self.clone(), key.clone(), content.clone());
        self.host.spawn(async move {
            blocks
                .plan(&key, &content, range, Hints { is_ahead: true, is_guess: true, ..Hints::default() })
                .await;
        });
    }

    /// Cuts `range` into the parts that the ring has, and the stretches between them.
    async fn survey(
        self: &Arc<Self>,
        content: &Content,
        range: &Range<u64>,
        lacks_first: bool,
    ) -> Vec<(Range<u64>, bool)> {
        let ranges = Vec::from_iter(parts(content, range.clone()));
        let parts = Vec::from_iter(ranges.iter().map(|range| block_part(content, range)));
        let skipped = usize::from(lacks_first).min(parts.len());
        let mut held = vec![0; skipped];
        held.extend(self.lengths_held(&parts[skipped..]).await);

        let mut stretches: Vec<(Range<u64>, bool)> = Vec::new();
        for (part, held) in ranges.into_iter().zip(held) {
            // Half a block in the middle of a missing stretch is not worth a second request.
            let is_after_gap = stretches.last().is_some_and(|(_, is_cached)| !is_cached);
            let cut = Some(part.start + held)
                .filter(|&cut| cut >= part.end || !is_after_gap)
                .unwrap_or(part.start)
                .min(part.end);
            stretches.extend((cut > part.start).then_some((part.start..cut, true)));
            match stretches.last_mut() {
                _ if cut == part.end => {}
                Some((gap, false)) => gap.end = part.end,
                _ => stretches.push((cut..part.end, false)),
            }
        }
        self.bridge_holes(&mut stretches);
        stretches
    }

    /// Fetching each hole of an extent on its own saves bytes, but costs more requests than going direct.
    /// So it is paid for by extents that needed none. With nothing saved, one request spans all the holes.
    fn bridge_holes(&self, stretches: &mut Vec<(Range<u64>, bool)>) {
        let holes = Vec::from_iter((0..stretches.len()).filter(|&index| !stretches[index].1));
        let pay = |saved: u64| Some((saved + 1).checked_sub(holes.len() as u64)?.min(MAX_CREDIT));
        if let (Err(_), [first, .., last]) =
            (self.requests_saved.fetch_update(Relaxed, Relaxed, pay), &holes[..])
        {
            stretches[*first].0.end = stretches[*last].0.end;
            stretches.drain(first + 1..=*last);
        }
    }

    /// How much the ring has of each part, from its start. It takes one message to each manager.
    async fn lengths_held(self: &Arc<Self>, parts: &[BlockPart]) -> Vec<u64> {
        let mut held = Vec::with_capacity(parts.len());
        for part in parts {
            held.push(self.len_here(part).await as u64);
        }
        let mut managers: Vec<(ShortId, Vec<usize>)> = Vec::new();
        for (number, part) in
            parts.iter().enumerate().filter(|(number, part)| held[*number] < part.within.len() as u64)
        {
            let Some(manager) = self.ring_and_manager(&part.id).1 else { continue };
            match managers.iter_mut().find(|(known, _)| *known == manager) {
                Some((_, numbers)) => numbers.push(number),
                None => managers.push((manager, vec![number])),
            }
        }
        let ring = self.ring();
        let ask = async |manager: ShortId, numbers: &[usize]| {
            let parts = Vec::from_iter(numbers.iter().map(|&number| parts[number].clone()));
            if manager == self.me {
                return self.serve_holds(manager, &parts).await;
            }
            match self.ask(&ring, manager, BlockAsk::Holds(parts)).await {
                Some(BlockAnswer::Held(lengths)) => lengths,
                _ => Vec::new(),
            }
        };
        let answers = join_all(managers.iter().map(|(manager, numbers)| ask(*manager, numbers))).await;
        for (&number, length) in
            managers.iter().zip(answers).flat_map(|((_, numbers), lengths)| numbers.iter().zip(lengths))
        {
            held[number] = held[number].max(length.into());
        }
        held
    }

    /// Follows whoever is fetching any of the missing bytes `range`, and fetches the rest.
    async fn arrange(
        self: &Arc<Self>,
        key: &ObjectKey,
        content: &Content,
        range: Range<u64>,
        hints: Hints,
    ) -> Vec<Step> {
        // An app with that many ranges under way hides the origin's latency by itself.
        if hints.is_guess && self.fetches.most_at_once(content.version) >= MANY_FETCHES {
            return vec![Step::Unknown(range)];
        }
        let cached = hints.lacking.map_or(0, |lacking| lacking.cached.into());
        let wide = Units::new(content.block_size).to_fetch(content, &range, cached);
        let mut room = None;
        if hints.is_ahead {
            let Some(permit) = self.host.memory.lend(full_room(&wide), Need::Soon) else {
                return vec![Step::Unknown(range)];
            };
            room = Some((wide.end - wide.start, permit));
        }
        let claiming = self.fetches.claiming(content.version);
        let claim = Claim {
            key: content.key,
            version: content.version,
            range: range.clone(),
            wide: wide.clone(),
            failed: hints.failed,
            is_too_large: self.is_too_large_to_keep(content),
        };
        let (taken, may_pass) = if hints.is_alone { Default::default() } else { self.claim(claim).await };
        let hints = Hints { may_pass: hints.may_pass && may_pass, ..hints };

        let mut steps = Vec::new();
        for (stretch, fetcher) in divide(&range, &taken) {
            let to_fetch = if taken.is_empty() { wide.clone() } else { stretch.clone() };
            match fetcher {
                None => {
                    steps.extend(self.begin(key, content, (&stretch, to_fetch), None, hints, room.take()))
                }
                Some(_) if hints.is_guess => {}
                Some(fetcher) if fetcher == self.me => steps.push(Step::Unknown(stretch)),
                Some(peer) => {
                    let joined = self
                        .fetches
                        .join(content, &stretch, Some(peer))
                        .filter(|cursor| cursor.range == stretch);
                    let begin =
                        || self.begin(key, content, (&stretch, to_fetch), Some(peer), hints, room.take());
                    steps.extend(joined.map(Step::Fetch).or_else(begin));
                }
            }
        }
        drop(claiming);
        for step in &mut steps {
            if let Step::Unknown(stretch) = step
                && let Some(cursor) =
                    self.join_own(self.me, content, stretch).await.filter(|it| it.range == *stretch)
            {
                *step = Step::Fetch(cursor);
            }
        }
        steps
    }

    /// Starts a fetch of `range`, and returns the step for the `wanted` part of it.
    fn begin(
        self: &Arc<Self>,
        key: &ObjectKey,
        content: &Content,
        (wanted, range): (&Range<u64>, Range<u64>),
        via: Option<ShortId>,
        hints: Hints,
        room: Option<(u64, Permit)>,
    ) -> Option<Step> {
        let fetch = Fetch::new(content.clone(), range, via);
        let cursor = fetch.cursor(wanted)?;
        fetch.with_state(|state| {
            room.into_iter().for_each(|(bytes, permit)| state.add_room(bytes, Some(permit)));
            if hints.is_guess || fetch.range != *wanted {
                state.unattended_until = fetch.range.end;
            }
        });
        let supply = via.map_or(Supply::Origin, |peer| {
            self.counters.followed.bump();
            Supply::Peer(peer, self.last_series.fetch_add(1, Relaxed) + 1)
        });
        // A pinned block must reach its disk, however fast it comes.
        let is_pinned = self.membership.spec().keep_for(key.as_str()) == Keep::Pinned;
        self.start_fetch(
            key,
            fetch,
            supply,
            Purpose {
                reader: self.me,
                is_read: !hints.is_guess,
                is_paced: hints.is_paced || is_pinned && self.may_reach_a_disk(),
                may_pass: hints.may_pass && via.is_none() && !is_pinned,
            },
        );
        Some(Step::Fetch(cursor))
    }
}
