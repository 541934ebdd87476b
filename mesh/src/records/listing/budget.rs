//! Whether listing a bucket pays: the HEADs that its pages have saved, less what the pages cost.

use std::time::Duration;

use super::table::Terms;
use crate::Moment;

/// The pages that a bucket may list before any has saved a HEAD.
const FIRST_CREDIT: i64 = 4;
/// The pages that it may try again after each back-off.
const LATER_CREDIT: i64 = 2;
/// The most pages that past savings can pay for.
const MAX_SAVINGS: i64 = 256;
/// A back-off starts at one period, and doubles this many times at most.
const MAX_DOUBLINGS: u32 = 6;

pub struct Budget {
    /// In HEADs.
    balance: i64,
    doublings: u32,
    /// When a balance that has run out gets new credit.
    credit_at: Option<Moment>,
    paused_until: Moment,
}

impl Budget {
    pub fn new(terms: Terms) -> Self {
        Self {
            balance: price(FIRST_CREDIT, terms),
            doublings: 0,
            credit_at: None,
            paused_until: Moment::ZERO,
        }
    }

    /// Pays for a page, if it can. One that `is_known` to be in demand may overdraw, so that
    /// searching the rest of the bucket cannot starve it.
    pub fn spend(&mut self, is_known: bool, terms: Terms, now: Moment) -> bool {
        if now < self.paused_until {
            return false;
        }
        if self.balance < price(i64::from(!is_known), terms) {
            let credit_at = self.credit_at.unwrap_or_else(|| self.back_off(terms, now));
            self.credit_at = (now < credit_at).then_some(credit_at);
            if now < credit_at {
                return false;
            }
            self.balance = price(LATER_CREDIT, terms);
        }
        self.balance -= price(1, terms);
        true
    }

    pub fn saved_a_head(&mut self, terms: Terms) {
        self.balance = (self.balance + 1).min(price(MAX_SAVINGS, terms));
        if self.balance >= price(FIRST_CREDIT, terms) {
            (self.doublings, self.credit_at) = (0, None);
        }
    }

    /// The origin refused a page, or failed. The pause limits what that costs, so the page is refunded.
    pub fn pause(&mut self, terms: Terms, now: Moment) {
        self.balance += price(1, terms);
        if now >= self.paused_until {
            self.paused_until = self.back_off(terms, now);
        }
    }

    fn back_off(&mut self, terms: Terms, now: Moment) -> Moment {
        let wait = terms.period.max(Duration::from_secs(1)).saturating_mul(1 << self.doublings);
        self.doublings = (self.doublings + 1).min(MAX_DOUBLINGS);
        now + wait
    }
}

fn price(pages: i64, terms: Terms) -> i64 {
    pages * i64::from(terms.page_cost)
}
