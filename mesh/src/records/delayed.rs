//! All that passes between records and write-back, the layer above.
//!
//! Write-back calls down while it holds its table of dirty keys, so that a record never disagrees
//! with that table. Records therefore call up only while they hold no lock of their own.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::{Blocked, Hold, Records};
use crate::view::Epoch;
use crate::wire::records::Current;
use crate::{MemberId, Moment, ObjectKey, Unavailable};

/// What records need to know about writes that the origin does not have yet.
pub trait DelayedWrites: Send + Sync {
    /// The version of a key that this member owns as a writer, which it may read with no message.
    fn owned_version(&self, key: &ObjectKey) -> Option<Current>;

    /// The view has no homes, and no member holds dirty data, so the origin is up to date.
    fn is_clean_without_homes(&self) -> bool;

    /// Waits until, under the view `epoch`, this member knows of every dirty key that it has been
    /// home to since the view `tenure` or earlier. False at the deadline.
    fn await_recovery(&self, tenure: Epoch, epoch: Epoch, deadline: Moment) -> BoxFuture<'_, bool>;

    /// Takes a key back from the writer that owns it, and returns its dirty version. `None` if the
    /// origin has that.
    fn take_from_owner(
        self: Arc<Self>,
        key: &ObjectKey,
        epoch: Epoch,
    ) -> BoxFuture<'_, Result<Option<Current>, Unavailable>>;

    /// Flushes `keys` and drops their pieces, so that they can be written through.
    fn clean(self: Arc<Self>, keys: &[ObjectKey], epoch: Epoch) -> BoxFuture<'_, Result<(), Unavailable>>;
}

impl Records {
    pub(super) fn delayed(&self) -> Result<Arc<dyn DelayedWrites>, Unavailable> {
        self.delayed.upgrade().ok_or_else(|| "the member is stopping".into())
    }

    pub(super) fn is_clean_without_homes(&self) -> bool {
        self.delayed().is_ok_and(|delayed| delayed.is_clean_without_homes())
    }

    /// Takes a key for a delayed write, unless a write through to the origin may still commit.
    /// Returns the members that have lost their copies.
    pub fn hold_for_writer(&self, key: &ObjectKey, epoch: Epoch) -> Result<Vec<MemberId>, Blocked> {
        self.home.lock().hold_for_writer(key, epoch, self.host.now())
    }

    /// Follows write-back's state for a key. `dirty` is the version to serve under [`Hold::Dirty`].
    pub fn set_hold(&self, key: &ObjectKey, hold: Option<Hold>, dirty: Option<Current>) {
        debug_assert_eq!(hold == Some(Hold::Dirty), dirty.is_some(), "only a dirty key has a dirty version");
        self.home.lock().set_hold(key, hold, dirty, self.host.now());
    }
}
