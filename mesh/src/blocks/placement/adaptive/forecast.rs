//! Turns what became of past blocks into the hits that a block can be expected to earn.
//!
//! Each class has a life table. Of the blocks that reached a span of age unread, the share that
//! were read in it is that span's chance. Blocks that are still waiting, and those that were
//! forgotten, count for the spans that they were seen to outlast.

use super::ghosts::Ghost;
use crate::blocks::reuse::{CLASSES, Class, Reuses, SPANS, span_of, width_of};

/// The chance for each span that is assumed without evidence, for a block that was read once.
const PRIOR_READ_ONCE: f32 = 0.05;
/// The same for any other block.
const PRIOR: f32 = 0.15;
/// How many observed blocks those assumptions weigh as much as.
const PRIOR_WEIGHT: f32 = 8.0;
/// Evidence loses half its weight in this many ticks for each block in the store.
const HALF_LIFE: f32 = 32.0;
/// The fewest ticks between lessons.
const MIN_INTERVAL: u64 = 8;

type BySpan = [f32; SPANS];

#[derive(Clone)]
struct Table {
    read: BySpan,
    lost: BySpan,
    density: BySpan,
}

pub struct Forecast {
    tables: Vec<Table>,
    /// The store's clock at the last lesson.
    learnt_at: Option<u64>,
}

impl Default for Forecast {
    fn default() -> Self {
        let blank = Table { read: [0.0; SPANS], lost: [0.0; SPANS], density: [0.0; SPANS] };
        Self { tables: vec![blank; CLASSES], learnt_at: None }
    }
}

impl Forecast {
    /// The hits for each tick of its stay that a block can earn from this age on.
    pub fn density(&self, class: Class, age: u64) -> f32 {
        self.tables[class.0].density[span_of(age)]
    }

    /// A block has not been read up to now, and what happens to it next will not be known.
    pub fn lose_sight(&mut self, ghost: Ghost, now: u64) {
        self.tables[ghost.class().0].lost[span_of(now.saturating_sub(ghost.used_at))] += 1.0;
    }

    pub fn is_due(&self, now: u64, blocks: usize) -> bool {
        self.learnt_at.is_none_or(|then| now - then >= MIN_INTERVAL.max(blocks as u64 / 2))
    }

    /// Takes in the reads since the last lesson. `waiting` is a sample of the blocks and ghosts that
    /// have not been read again yet, each with how many it stands for.
    pub fn learn(
        &mut self,
        now: u64,
        blocks: usize,
        reuses: &Reuses,
        waiting: impl Iterator<Item = (Ghost, usize)>,
    ) {
        let mut unread = [[0.0; SPANS]; CLASSES];
        for (ghost, weight) in waiting {
            unread[ghost.class().0][span_of(now.saturating_sub(ghost.used_at))] += weight as f32;
        }
        let elapsed = now - self.learnt_at.replace(now).unwrap_or(now);
        let fading = 0.5_f32.powf(elapsed as f32 / (HALF_LIFE * blocks.max(1) as f32));
        for (class, table) in (0..).map(Class).zip(&mut self.tables) {
            for (span, reads) in reuses.take(class).into_iter().enumerate() {
                table.read[span] = table.read[span] * fading + reads as f32;
            }
            let prior = if class.is_read_once() { PRIOR_READ_ONCE } else { PRIOR };
            table.density = best_densities(&table.chances(&unread[class.0], prior));
            table.lost.iter_mut().for_each(|lost| *lost *= fading);
        }
    }
}

impl Table {
    fn chances(&self, unread: &BySpan, prior: f32) -> BySpan {
        let mut chances = [0.0; SPANS];
        let mut outlasted = 0.0;
        for span in (0..SPANS).rev() {
            let (read, unknown) = (self.read[span], self.lost[span] + unread[span]);
            let reached = outlasted + read + unknown / 2.0;
            chances[span] = (read + PRIOR_WEIGHT * prior) / (reached + PRIOR_WEIGHT);
            outlasted += read + unknown;
        }
        chances
    }
}

/// What a block that enters a run of spans can expect of it.
#[derive(Clone, Copy)]
struct Run {
    hits: f32,
    ticks: f32,
    /// The chance that it is still unread at the end.
    unread: f32,
}

impl Run {
    fn density(&self) -> f32 {
        self.hits / self.ticks
    }
}

/// For each span, the hits per tick of the best length of stay from there. A stay is worth
/// lengthening for as long as what follows is denser than the stay so far.
fn best_densities(chances: &BySpan) -> BySpan {
    let mut densities = [0.0; SPANS];
    let mut following: Vec<Run> = Vec::with_capacity(SPANS);
    for (span, &chance) in chances.iter().enumerate().rev() {
        let ticks = (1.0 - chance / 2.0) * width_of(span) as f32;
        let mut run = Run { hits: chance, ticks, unread: 1.0 - chance };
        while let Some(next) = following.pop_if(|next| next.density() >= run.density()) {
            run.hits += run.unread * next.hits;
            run.ticks += run.unread * next.ticks;
            run.unread *= next.unread;
        }
        densities[span] = run.density();
        following.push(run);
    }
    densities
}

#[cfg(test)]
mod tests {
    use super::*;

    fn taught(age: u64) -> Forecast {
        let (mut forecast, reuses) = (Forecast::default(), Reuses::new());
        (0..10_000).for_each(|_| reuses.record(Class::READ_ONCE, age));
        forecast.learn(0, 100, &reuses, std::iter::empty());
        forecast
    }

    #[test]
    fn a_block_in_a_loop_gains_worth_as_its_turn_nears() {
        let density = |age| taught(1000).density(Class::READ_ONCE, age);
        assert!(density(1) < density(600) && density(600) < density(900));
        assert!((0.8..1.25).contains(&(density(1) * 1000.0)), "one hit for a stay of about 1000 ticks");
    }

    #[test]
    fn a_block_past_its_usual_age_loses_worth() {
        let density = |age| taught(10).density(Class::READ_ONCE, age);
        assert!(density(100) < density(5) / 50.0);
    }
}
