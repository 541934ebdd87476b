//! How far a download runs ahead of its app.
//!
//! A range with an end says how much will be read. A whole GET or `bytes=N-` says little, since many apps
//! read a little and hang up, so those have to earn their readahead by what the app has consumed.

use std::ops::Range;

use crate::Want;
use crate::blocks::Units;

/// The most extents that are fetched at once.
const MAX_EXTENTS: u64 = 16;
/// After a seek or a stall, the lead is this many times what has been consumed.
const GROWTH: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// The app has named the end.
    Bounded,
    /// From the first byte, with no end.
    Whole,
    /// From some other byte, with no end.
    Seek,
    /// It has stalled, and then read on.
    Resumed,
}

impl Intent {
    pub fn of(want: &Want) -> Self {
        match want {
            _ if !want.is_open_ended() => Self::Bounded,
            Want::Bytes(Range { start: 0, .. }) => Self::Whole,
            _ => Self::Seek,
        }
    }
}

pub struct Window {
    pub units: Units,
    intent: Intent,
    consumed: u64,
    /// Some bytes have had to come from the origin. Peers answer too quickly to need a long lead.
    pub is_cold: bool,
}

impl Window {
    pub fn new(units: Units, intent: Intent) -> Self {
        Self { units, intent, consumed: 0, is_cold: false }
    }

    pub fn consume(&mut self, bytes: u64) {
        self.consumed += bytes;
    }

    /// The app has stalled, so it has to earn its lead again, and slowly.
    pub fn close(&mut self) {
        (self.consumed, self.intent) = (0, Intent::Resumed);
    }

    /// Whether the app is likely to come back for the extent that it has stalled in.
    pub fn is_committed(&self) -> bool {
        self.is_open() || self.intent == Intent::Resumed
    }

    /// Whether the app has shown that it means to read on. Socket buffers take a little that it never
    /// reads, so this is more than a block.
    pub fn is_open(&self) -> bool {
        self.intent == Intent::Bounded || self.consumed >= self.units.block * 3 / 2
    }

    /// Whether the app has had some bytes after a seek, and has not shown that it wants more.
    pub fn may_have_enough(&self) -> bool {
        self.intent == Intent::Seek && self.consumed > 0 && !self.is_open()
    }

    /// How many bytes past those consumed may be on their way.
    pub fn lead(&self) -> u64 {
        let most = self.units.extent * if self.is_cold { MAX_EXTENTS } else { 2 };
        match self.intent {
            _ if !self.is_open() => 0,
            Intent::Seek | Intent::Resumed => {
                self.consumed.saturating_mul(GROWTH).max(self.units.extent).min(most)
            }
            Intent::Bounded | Intent::Whole => most,
        }
    }

    /// The start of `rest` that is planned as one.
    pub fn next_extent(&self, rest: &Range<u64>) -> Range<u64> {
        match self.intent {
            Intent::Seek if self.consumed == 0 => self.units.after_seek(rest),
            _ => self.units.first_extent(rest),
        }
    }
}
