//! Who is fetching which bytes of a key, as its home knows it, so that a crowd costs the origin one copy.
//!
//! A claim is only a hint. One that is lost costs a second fetch, and one that is stale a message.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::block::ShortId;
use super::passing::FirstReads;
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::wire::blocks::Claim;
use crate::{Content, KeyHash, Map, Moment, VersionId};

/// Past these, a fetch goes ahead unrecorded.
const MAX_KEYS: usize = 4096;
const MAX_CLAIMS_PER_KEY: usize = 512;
const MAX_CLAIMS: usize = 16_384;
/// A claim whose end was never reported is forgotten after this long.
const LIFETIME: Duration = Duration::from_secs(120);
/// A claim outlives its fetch by this long. A reader that found a block missing just before it was
/// stored would otherwise find no claim either, and fetch it again.
const LINGER: Duration = Duration::from_millis(100);

/// Bytes that others are fetching, in order, and who that is.
pub(super) type Taken = Vec<(Range<u64>, ShortId)>;

#[derive(Default)]
pub(super) struct Claims {
    keys: Map<KeyHash, Vec<Entry>>,
    count: usize,
    next_sweep: Moment,
    first_reads: FirstReads,
}

struct Entry {
    version: VersionId,
    range: Range<u64>,
    fetcher: ShortId,
    /// The member whose app it is for.
    reader: ShortId,
    until: Moment,
}

impl Claims {
    pub fn has(&self, key: KeyHash) -> bool {
        self.keys.contains_key(&key)
    }

    pub fn add(
        &mut self,
        key: KeyHash,
        version: VersionId,
        range: Range<u64>,
        [fetcher, reader]: [ShortId; 2],
        now: Moment,
    ) {
        if now >= self.next_sweep {
            self.next_sweep = now + LIFETIME / 4;
            self.keys.retain(|_, entries| {
                self.count -= entries.extract_if(.., |entry| entry.until <= now).count();
                !entries.is_empty()
            });
        }
        let has_room =
            self.keys.get(&key).map_or(self.keys.len() < MAX_KEYS, |all| all.len() < MAX_CLAIMS_PER_KEY);
        if has_room && self.count < MAX_CLAIMS {
            self.keys.entry(key).or_default().push(Entry {
                version,
                range,
                fetcher,
                reader,
                until: now + LIFETIME,
            });
            self.count += 1;
        }
    }

    fn remove(&mut self, key: KeyHash, mut is_over: impl FnMut(&Entry) -> bool) {
        let Some(entries) = self.keys.get_mut(&key) else { return };
        self.count -= entries.extract_if(.., |entry| is_over(entry)).count();
        if entries.is_empty() {
            self.keys.remove(&key);
        }
    }

    pub fn end(&mut self, key: KeyHash, version: VersionId, range: &Range<u64>, fetcher: ShortId) {
        self.remove(key, |entry| (entry.version, &entry.range, entry.fetcher) == (version, range, fetcher));
    }

    /// Says which of the bytes others are fetching, and makes the rest `asker`'s. Where memory is not
    /// pooled, it is told only of fetches that were made for it. Also says whether its bytes may only pass.
    pub fn claim(&mut self, asker: ShortId, claim: &Claim, is_pooled: bool, now: Moment) -> (Taken, bool) {
        let Claim { key, version, range, wide, failed, is_too_large } = claim;
        let overlaps = |entry: &Entry| {
            entry.version == *version && entry.range.start < range.end && range.start < entry.range.end
        };
        self.remove(*key, |entry| entry.until <= now || overlaps(entry) && Some(entry.fetcher) == *failed);
        let entries = self.keys.get(key).into_iter().flatten();
        let mut others =
            Vec::from_iter(entries.filter(|entry| overlaps(entry) && (is_pooled || entry.reader == asker)));
        let is_shared = others.iter().any(|entry| entry.reader != asker);
        let mut may_pass = *is_too_large && (!is_shared || self.first_reads.note(*version, range, true));
        others.sort_by_key(|entry| entry.range.start);
        let mut taken = Taken::new();
        for other in others {
            let from = taken.last().map_or(range.start, |(last, _)| last.end);
            let overlap = other.range.start.max(from)..other.range.end.min(range.end);
            taken.extend((!overlap.is_empty()).then_some((overlap, other.fetcher)));
        }
        for (own, _) in divide(range, &taken).into_iter().filter(|(_, fetcher)| fetcher.is_none()) {
            may_pass = may_pass && self.first_reads.note(*version, &own, false);
            self.add(*key, *version, if taken.is_empty() { wide.clone() } else { own }, [asker; 2], now);
        }
        (taken, may_pass)
    }
}

/// All of `range` in order, with who else is fetching each stretch. Ignores what does not fit the range.
pub(super) fn divide(range: &Range<u64>, taken: &Taken) -> Vec<(Range<u64>, Option<ShortId>)> {
    let (mut stretches, mut from) = (Vec::new(), range.start);
    for (theirs, fetcher) in taken {
        if from <= theirs.start && theirs.start < theirs.end && theirs.end <= range.end {
            stretches.extend([(from..theirs.start, None), (theirs.clone(), Some(*fetcher))]);
            from = theirs.end;
        }
    }
    stretches.push((from..range.end, None));
    stretches.retain(|(stretch, _)| !stretch.is_empty());
    stretches
}

impl Blocks {
    /// Asks the key's home. With no answer, nobody else is taken to be fetching.
    pub(super) async fn claim(self: &Arc<Self>, claim: Claim) -> (Taken, bool) {
        match self.ask_home(claim.key, BlockAsk::Claim(claim)).await {
            Some(BlockAnswer::Claimed { taken, may_pass }) => (taken, may_pass),
            _ => Default::default(),
        }
    }

    /// Tells the key's home that a fetch is over, with or without having brought its bytes.
    pub(super) fn unclaim(self: &Arc<Self>, content: &Content, range: Range<u64>, is_complete: bool) {
        let (blocks, key, version) = (self.clone(), content.key, content.version);
        self.host.spawn(async move {
            if is_complete {
                blocks.host.runtime.sleep(LINGER).await;
            }
            blocks.ask_home(key, BlockAsk::Unclaim { key, version, range }).await;
        });
    }

    async fn ask_home(self: &Arc<Self>, key: KeyHash, ask: BlockAsk) -> Option<BlockAnswer> {
        let ring = self.ring();
        self.ask(&ring, ring.home(key)?.id.into(), ask).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: KeyHash = KeyHash(1);
    const VERSION: VersionId = VersionId([1, 1]);

    fn claim(claims: &mut Claims, asker: u32, range: Range<u64>, failed: Option<u32>) -> Taken {
        let claim = Claim {
            key: KEY,
            version: VERSION,
            wide: range.clone(),
            range,
            failed: failed.map(ShortId),
            is_too_large: false,
        };
        claims.claim(ShortId(asker), &claim, true, Moment(1)).0
    }

    #[test]
    fn each_byte_has_one_fetcher_until_that_ends_or_fails() {
        let mut claims = Claims::default();
        assert_eq!(claim(&mut claims, 1, 10..20, None), []);
        assert_eq!(claim(&mut claims, 2, 0..30, None), [(10..20, ShortId(1))]);
        assert_eq!(claim(&mut claims, 3, 5..15, None), [(5..10, ShortId(2)), (10..15, ShortId(1))]);
        assert_eq!(claim(&mut claims, 3, 10..20, Some(1)), []);
        for (range, fetcher) in [(0..10, 2), (20..30, 2), (10..20, 3)] {
            assert!(claims.has(KEY));
            claims.end(KEY, VERSION, &range, ShortId(fetcher));
        }
        assert!(!claims.has(KEY) && claims.count == 0);
    }
}
