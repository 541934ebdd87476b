//! One key as the linearizability checker sees it: a register that may fall back to an older value,
//! from the time at which its level permits a loss.
//!
//! The checker's work doubles with each operation that overlaps the rest, as those held through a
//! failover do. So it is spared operations that prove nothing, and told early of orders that are doomed.

use std::collections::BTreeMap;
use std::time::Duration;

use porcupine_rs::Model;

use crate::world::WriteId;

pub const NEVER: Duration = Duration::MAX;

pub type Operation = porcupine_rs::Operation<Register>;

#[derive(Clone)]
pub struct Register;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value {
    pub id: WriteId,
    pub losable_from: Duration,
    /// How many reads of it no loss can explain. They must all come before it is replaced.
    sure_reads: usize,
}

#[derive(Clone, Debug)]
pub enum Op {
    Write(Value),
    Read { value: Value, returned: Duration, fallback: Fallback },
}

/// Whether a value is one that a loss may take the key back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    /// The origin had a newer one before the read began.
    No,
    /// An earlier write that the ring may still hold.
    Held,
    Stored,
}

impl Value {
    pub fn new(id: WriteId, losable_from: Duration) -> Self {
        Self { id, losable_from, sure_reads: 0 }
    }
}

impl Op {
    pub fn is_write(&self) -> bool {
        matches!(self, Self::Write(_))
    }

    fn value(&self) -> Value {
        let (Self::Write(value) | Self::Read { value, .. }) = self;
        *value
    }
}

impl Model for Register {
    /// The value, and whether it came by a loss. The flush of a lost write may yet commit.
    type State = (Value, bool);
    type Op = Op;
    type Metadata = ();

    fn init() -> Self::State {
        (Value::new(0, NEVER), false)
    }

    fn step(&(current, fallen): &Self::State, op: &Op) -> (bool, Self::State) {
        let may_go = current.sure_reads == 0;
        match *op {
            Op::Write(value) => (may_go, (value, false)),
            Op::Read { value, fallback, .. } if value.id == current.id => {
                let sure_reads = current.sure_reads.saturating_sub((fallback == Fallback::No).into());
                (true, (Value { sure_reads, ..current }, fallen))
            }
            Op::Read { value, returned, fallback } => {
                let lost = returned >= current.losable_from && fallback != Fallback::No;
                (may_go && (lost || (fallen && fallback == Fallback::Stored)), (value, true))
            }
        }
    }
}

pub fn operation(called: Duration, returned: Duration, op: Op) -> Operation {
    let (call_time, return_time) = (called.as_nanos() as i64, returned.as_nanos() as i64);
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}

pub fn is_linearizable(all: &[Operation]) -> bool {
    [Losses::Evident, Losses::Possible].into_iter().any(|losses| {
        let mut operations: Vec<_> =
            all.iter().filter(|it| !proves_nothing(it, all, losses)).cloned().collect();
        count_sure_reads(&mut operations, losses);
        porcupine_rs::check_operations(&operations)
    })
}

/// Which losses a search considers. The narrower is far quicker, and an order that it finds is as good.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Losses {
    Evident,
    Possible,
}

/// Whether another value had come and been seen between a value's write and this read of it.
fn goes_back(read: &Operation, all: &[Operation]) -> bool {
    let id = read.op.value().id;
    let written = all.iter().filter(|it| it.op.value().id == id).map(|it| it.return_time).min().unwrap_or(0);
    all.iter().any(|it| it.op.value().id != id && it.call_time > written && it.return_time < read.call_time)
}

/// Whether it can take effect right beside an operation that it spans, whenever that one does.
fn proves_nothing(outer: &Operation, all: &[Operation], losses: Losses) -> bool {
    let span = |it: &Operation| it.return_time - it.call_time;
    let mut within = all.iter().filter(|it| {
        it.call_time >= outer.call_time && it.return_time <= outer.return_time && span(it) < span(outer)
    });
    match outer.op {
        Op::Read { value, .. } => within.any(|it| it.op.value().id == value.id),
        Op::Write(value) => {
            let is_unseen = || all.iter().all(|it| it.op.is_write() || it.op.value().id != value.id);
            let is_no_excuse = value.losable_from == NEVER
                || losses == Losses::Evident
                    && within
                        .clone()
                        .any(|it| it.op.is_write() && it.op.value().losable_from <= value.losable_from);
            is_no_excuse && within.any(|it| it.op.is_write()) && is_unseen()
        }
    }
}

fn count_sure_reads(operations: &mut [Operation], losses: Losses) {
    let all = operations.to_vec();
    let writes: Vec<_> = operations.iter().filter(|it| it.op.is_write()).cloned().collect();
    // Whether one of the writes that can be the last before a read can have been lost by its end.
    let may_follow_loss = |called: i64, returned: Duration| {
        let done = writes.iter().filter(|write| write.return_time < called);
        let newest_call = done.map(|write| write.call_time).max().unwrap_or(0);
        writes.iter().any(|write| {
            let may_be_last =
                write.return_time >= newest_call && write.call_time <= returned.as_nanos() as i64;
            may_be_last && write.op.value().losable_from <= returned
        })
    };
    let mut sure_reads = BTreeMap::<WriteId, usize>::new();
    for (operation, read) in operations.iter_mut().zip(&all) {
        if let Op::Read { value, returned, fallback } = &mut operation.op
            && (*fallback == Fallback::No
                || !may_follow_loss(read.call_time, *returned)
                || losses == Losses::Evident && !goes_back(read, &all))
        {
            *fallback = Fallback::No;
            *sure_reads.entry(value.id).or_default() += 1;
        }
    }
    for operation in operations {
        if let Op::Write(value) = &mut operation.op {
            value.sure_reads = sure_reads.get(&value.id).copied().unwrap_or(0);
        }
    }
}
