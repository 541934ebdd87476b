//! Frames that wait to be sent, arranged so that small ones overtake large ones.

use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes, BytesMut};

use super::frame::{Frame, HEAD_LEN, Head, Kind, Message};

/// The most of a large frame that goes out before small ones get another turn. With its head it
/// fills eight TLS records, and a little more lets eight of them carry a 1 MiB block and its body.
const PART_LEN: usize = (128 << 10) + 1024;

#[derive(Default)]
pub(super) struct Outbox {
    small: VecDeque<Frame>,
    large: VecDeque<Frame>,
    /// The id of the large frame that is under way, and what is left of it.
    under_way: Option<(u64, Message)>,
    /// The next bytes for the stream. Payloads are shared with their owners, not copied.
    batch: VecDeque<Bytes>,
    heads: BytesMut,
    queued: usize,
}

impl Outbox {
    pub fn push(&mut self, frame: Frame) {
        let head = frame.head();
        self.queued += weight(&head);
        if head.is_large() { &mut self.large } else { &mut self.small }.push_back(frame);
    }

    /// Roughly the memory that frames hold while they wait their turn.
    pub fn queued(&self) -> usize {
        self.queued
    }

    /// Forms the next batch if the last has gone, and says whether there is anything to write.
    /// A frame that has not begun and is not `wanted` any more is dropped.
    pub fn prepare(&mut self, mut wanted: impl FnMut(&Frame) -> bool) -> bool {
        if !self.batch.is_empty() {
            return true;
        }
        let mut batched = 0;
        while batched < PART_LEN
            && let Some(frame) = self.small.pop_front()
        {
            if self.begin(&frame, &mut wanted) {
                batched += weight(&frame.head());
                self.add(frame.message);
            }
        }
        while self.under_way.is_none()
            && let Some(frame) = self.large.pop_front()
        {
            if self.begin(&frame, &mut wanted) {
                self.under_way = Some((frame.id, frame.message));
            }
        }
        if let Some((id, mut rest)) = self.under_way.take() {
            let body = rest.body.split_to(rest.body.len().min(PART_LEN));
            let payload = rest.payload.split_to(rest.payload.len().min(PART_LEN - body.len()));
            self.add_head(Head {
                kind: Kind::Part,
                id,
                body_len: 0,
                payload_len: body.len() + payload.len(),
            });
            self.add(Message { body, payload });
            self.under_way = (rest.body.len() + rest.payload.len() > 0).then_some((id, rest));
        }
        !self.batch.is_empty()
    }

    /// Points `slices` at the front of the batch, and returns those that it filled.
    pub fn slices<'a, 'b>(&'a self, slices: &'b mut [IoSlice<'a>]) -> &'b [IoSlice<'a>] {
        let count = slices.len().min(self.batch.len());
        slices.iter_mut().zip(&self.batch).for_each(|(slice, bytes)| *slice = IoSlice::new(bytes));
        &slices[..count]
    }

    pub fn advance(&mut self, mut written: usize) {
        while let Some(front) = self.batch.front_mut() {
            if written < front.len() {
                return front.advance(written);
            }
            written -= front.len();
            self.batch.pop_front();
        }
    }

    fn begin(&mut self, frame: &Frame, wanted: impl FnOnce(&Frame) -> bool) -> bool {
        self.queued -= weight(&frame.head());
        let wanted = wanted(frame);
        if wanted {
            self.add_head(frame.head());
        }
        wanted
    }

    fn add_head(&mut self, head: Head) {
        if self.heads.capacity() < HEAD_LEN {
            self.heads.reserve(32 * HEAD_LEN);
        }
        head.write(&mut self.heads);
        self.batch.push_back(self.heads.split().freeze());
    }

    fn add(&mut self, message: Message) {
        self.batch.extend([message.body, message.payload].into_iter().filter(|bytes| !bytes.is_empty()));
    }
}

fn weight(head: &Head) -> usize {
    size_of::<Frame>() + head.size()
}
