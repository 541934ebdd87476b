//! What members say about cached listings. All of it needs the feature `rules`.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::KeyHash;

/// Names the origin's answer to one request, under one generation of its rule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageId {
    /// A digest of the request.
    pub query: u128,
    pub generation: Bytes,
}

impl PageId {
    /// The same in every generation, so that a page takes the place of its predecessor.
    pub fn point(&self) -> KeyHash {
        KeyHash(self.query as u64)
    }
}

/// A reading of the page's home's clock, from before the page was requested. It means nothing elsewhere.
pub type Ticket = u64;

/// To a page's home.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ListingAsk {
    Get {
        id: PageId,
        max_age: Duration,
    },
    /// The page is the payload. With none, it could not be had or may not be kept.
    Put {
        id: PageId,
        ticket: Ticket,
        max_age: Duration,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ListingAnswer {
    /// It is the payload.
    Page,
    /// Ask the origin, and send me the page.
    Fill(Ticket),
    /// Somebody else is asking the origin. Ask again.
    Pending,
    /// That has brought no page. Ask the origin, and keep the answer to yourself.
    Pass,
    Done,
}
