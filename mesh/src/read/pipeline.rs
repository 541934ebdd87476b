//! The bytes of a download that are ahead of its app: planned, on their way, or waiting to be read.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::Chunk;
use super::target::{Failure, Read, Target};
use super::window::Window;
use crate::ReadError;
use crate::blocks::{Cursor, Hints, Step, block_part, first_part, parts};
use crate::memory::{Need, Permit};
use crate::origin::OriginError;

/// After this many failures with no byte between them, it stops sharing others' fetches.
const MAX_SHARED_ATTEMPTS: u32 = 2;
/// After this many it gives up.
const MAX_ATTEMPTS: u32 = 5;
/// How many blocks are asked of peers ahead of the app, and how many when their managers fetch them.
const BLOCKS_FROM_PEERS: usize = 8;
const BLOCKS_FROM_MANAGERS: usize = 32;

/// What an earlier read left of a hit is often all that this one wants too. It is given this long to hang
/// up before the origin is asked for more.
const TIME_TO_HANG_UP: Duration = Duration::from_millis(5);

/// One stretch of the download. Dropping it cancels whatever has been started for it.
enum Stage {
    Unplanned(Range<u64>),
    Planning(Range<u64>, oneshot::Receiver<Vec<Step>>),
    /// Within one block, and perhaps asked for already.
    Block(Range<u64>, Option<oneshot::Receiver<Read>>),
    Fetch(Cursor),
}

impl Stage {
    fn range(&self) -> &Range<u64> {
        match self {
            Self::Unplanned(range) | Self::Planning(range, _) | Self::Block(range, _) => range,
            Self::Fetch(cursor) => &cursor.range,
        }
    }
}

impl From<Step> for Stage {
    fn from(step: Step) -> Self {
        match step {
            Step::Cached(range) => Self::Block(range, None),
            Step::Fetch(cursor) => Self::Fetch(cursor),
            Step::Unknown(range) => Self::Unplanned(range),
        }
    }
}

pub struct Pipeline {
    target: Arc<Target>,
    pub window: Window,
    /// In order, with no gap. The first may be partly read.
    stages: VecDeque<Stage>,
    /// The offset from which it is worth looking ahead again.
    next_look: u64,
    /// Covers the chunk that the app is being sent.
    sending: Option<Permit>,
}

impl Pipeline {
    pub fn new(target: Target, window: Window) -> Self {
        Self { target: Arc::new(target), window, stages: VecDeque::new(), next_look: 0, sending: None }
    }

    /// Lets go of all memory. Fetches that the app had earned run on into the cache.
    pub fn pause(&mut self) {
        for (index, stage) in self.stages.drain(..).enumerate() {
            if let Stage::Fetch(cursor) = stage
                && self.window.is_committed()
            {
                // A later one may be a sliver, which the next plan will make part of a whole extent.
                if index == 0 {
                    cursor.want(u64::MAX);
                }
                cursor.leave_running();
            }
        }
        self.window.close();
        (self.sending, self.next_look) = (None, 0);
    }

    /// The start of `rest`, which is all that the download has yet to yield.
    pub async fn next(&mut self, rest: &Range<u64>) -> Result<Chunk, ReadError> {
        self.sending = None;
        while self.stages.pop_front_if(|stage| stage.range().end <= rest.start).is_some() {}
        let (mut hints, mut attempts) = (self.target.hints, 0);
        loop {
            let error = match self.try_next(rest, hints).await {
                Ok(Some(chunk)) => {
                    self.window.consume(chunk.bytes.len() as u64);
                    return Ok(chunk);
                }
                Ok(None) => {
                    (hints.lacking, hints.failed) = (None, Some(self.target.reader.host.id.into()));
                    None
                }
                Err(Failure::NotCached(lacking)) => {
                    hints.lacking = Some(lacking);
                    None
                }
                Err(Failure::Origin(error)) => self.note_failure(rest, error, &mut hints),
            };
            attempts += 1;
            hints.is_alone = attempts > MAX_SHARED_ATTEMPTS;
            hints.lacking = hints.lacking.or(hints.is_alone.then(Default::default));
            let given_up = || OriginError::Failed("the bytes could not be found or fetched".into());
            if let Some(error) = error.or_else(|| (attempts == MAX_ATTEMPTS).then(given_up)) {
                self.stages.clear();
                return Err(self.target.explain(error).await);
            }
            self.unplan(rest);
        }
    }

    /// Returns the error if another attempt would fare no better.
    fn note_failure(&self, rest: &Range<u64>, error: OriginError, hints: &mut Hints) -> Option<OriginError> {
        match self.stages.front() {
            Some(Stage::Fetch(cursor))
                if error != OriginError::Changed && cursor.is_worth_retrying(rest.start) =>
            {
                (hints.lacking, hints.failed) = (None, cursor.via());
                None
            }
            _ => Some(error),
        }
    }

    /// Gives up the plan for the first stage, and for the blocks after it that are likely to be gone too.
    fn unplan(&mut self, rest: &Range<u64>) {
        let limit = self.window.units.first_extent(rest).end;
        let mut end = self.stages.pop_front().map_or(rest.start, |stage| stage.range().end);
        while let Some(stage) =
            self.stages.pop_front_if(|it| matches!(it, Stage::Block(range, _) if range.end <= limit))
        {
            end = stage.range().end;
        }
        self.stages.push_front(Stage::Unplanned(rest.start..end));
    }

    /// `None` if this member was said to be fetching the first bytes, and has finished or given up.
    async fn try_next(&mut self, rest: &Range<u64>, hints: Hints) -> Result<Option<Chunk>, Failure> {
        let target = self.target.clone();
        if self.stages.is_empty() {
            self.stages.push_back(Stage::Unplanned(self.window.next_extent(rest)));
        }
        if let Some(Stage::Planning(range, planned)) = self.stages.front_mut() {
            let steps = planned.await.unwrap_or_else(|_| vec![Step::Unknown(range.clone())]);
            self.replace(0, steps);
        }
        if let Some(Stage::Unplanned(range)) = self.stages.front() {
            let steps = match self.obvious_plan(range, true).filter(|_| hints.lacking.is_none()) {
                Some(steps) => steps,
                None => {
                    Box::pin(target.reader.blocks.plan(&target.key, &target.content, range.clone(), hints))
                        .await
                }
            };
            self.replace(0, steps);
        }
        if !self.window.is_cold && matches!(self.stages.front(), Some(Stage::Fetch(_))) {
            if self.window.may_have_enough() {
                target.reader.host.runtime.sleep(TIME_TO_HANG_UP).await;
            }
            self.window.is_cold = true;
        }
        if rest.start >= self.next_look {
            self.next_look = rest.start + self.window.units.block / 4;
            self.look_ahead(rest);
        }
        match self.stages.front_mut() {
            Some(Stage::Fetch(cursor)) => {
                let (bytes, source) = cursor.read(rest.start).await?;
                Ok(Some(Chunk { bytes, source }))
            }
            Some(Stage::Block(range, started)) => {
                let (chunk, permit) = match started.take() {
                    Some(started) => {
                        started.await.map_err(|_| OriginError::Failed("the member is stopping".into()))??
                    }
                    None => target.read_now(&(rest.start..range.end)).await?,
                };
                self.sending = permit;
                Ok(Some(chunk))
            }
            _ => Ok(None),
        }
    }

    fn replace(&mut self, index: usize, steps: Vec<Step>) {
        let after = self.stages.split_off(index + 1);
        self.stages.pop_back();
        self.stages.extend(steps.into_iter().map(Stage::from).chain(after));
        self.next_look = 0;
    }

    /// A plan that takes no message: to ask for each block. That is right if they are all here, and
    /// quickest if there is only one and it is likely to be cached.
    fn obvious_plan(&self, range: &Range<u64>, is_likely_cached: bool) -> Option<Vec<Step>> {
        let Target { reader, content, uses_extents, .. } = &*self.target;
        let is_here = |part: Range<u64>| reader.blocks.holds(&block_part(content, &part).id);
        let is_obvious = !uses_extents
            || is_likely_cached && first_part(content, range) == *range
            || parts(content, range.clone()).all(is_here);
        is_obvious.then(|| parts(content, range.clone()).map(Step::Cached).collect())
    }

    /// Starts on what follows the first bytes, as far as the window and spare memory go.
    fn look_ahead(&mut self, rest: &Range<u64>) {
        let horizon = rest.end.min(rest.start.saturating_add(self.window.lead()));
        while let Some(end) = self.stages.back().map(|stage| stage.range().end).filter(|&end| end < horizon) {
            self.stages.push_back(Stage::Unplanned(self.window.units.first_extent(&(end..rest.end))));
        }
        let most_blocks = if self.target.uses_extents { BLOCKS_FROM_PEERS } else { BLOCKS_FROM_MANAGERS };
        let (mut index, mut to_plan) = (0, 0);
        while let Some(stage) = self.stages.get_mut(index).filter(|stage| stage.range().start < horizon) {
            let steps = match stage {
                Stage::Fetch(cursor) => {
                    cursor.want(u64::MAX);
                    None
                }
                Stage::Block(range, started @ None) if (1..=most_blocks).contains(&index) => {
                    *started = start_block(&self.target, range);
                    None
                }
                Stage::Planning(_, planned) => planned.try_recv().ok(),
                Stage::Unplanned(range) if index > 0 => {
                    let range = range.clone();
                    let steps = self.obvious_plan(&range, !self.window.is_cold);
                    to_plan += range.end - range.start;
                    if steps.is_none() && self.target.reader.host.memory.can_lend(to_plan, Need::Soon) {
                        self.stages[index] = Stage::Planning(range.clone(), start_plan(&self.target, range));
                    }
                    steps
                }
                _ => None,
            };
            match steps {
                Some(steps) => {
                    let is_undecided = matches!(steps.first(), Some(Step::Unknown(_)));
                    self.replace(index, steps);
                    index += usize::from(is_undecided);
                }
                None => index += 1,
            }
        }
    }
}

fn start_plan(target: &Arc<Target>, range: Range<u64>) -> oneshot::Receiver<Vec<Step>> {
    let ((sender, receiver), task) = (oneshot::channel(), target.clone());
    // It runs to its end whatever becomes of the download, or it could leave a claim with no fetch.
    target.reader.host.spawn(async move {
        let steps = task
            .reader
            .blocks
            .plan(&task.key, &task.content, range, Hints { is_ahead: true, ..task.hints })
            .await;
        for step in &steps {
            if let (Step::Fetch(cursor), false) = (step, sender.is_closed()) {
                cursor.want(u64::MAX);
            }
        }
        drop(sender.send(steps));
    });
    receiver
}

/// `None` if the block is here already, or there is no memory to spare.
fn start_block(target: &Arc<Target>, range: &Range<u64>) -> Option<oneshot::Receiver<Read>> {
    let reader = &target.reader;
    if reader.blocks.local_len(&block_part(&target.content, range)) > 0 {
        return None;
    }
    let wide = target.to_move(range);
    let need = if target.uses_extents { Need::Briefly } else { Need::Soon };
    let permit = reader.host.memory.lend(wide.len() as u64, need)?;
    let ((mut sender, receiver), task, range) = (oneshot::channel(), target.clone(), range.clone());
    reader.host.spawn(async move {
        tokio::select! {
            biased;
            () = sender.closed() => {}
            chunk = task.read(&range, wide) => drop(sender.send(chunk.map(|chunk| (chunk, Some(permit))))),
        }
    });
    Some(receiver)
}
