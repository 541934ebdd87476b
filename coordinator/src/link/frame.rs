//! Frames, and the decoder that rebuilds them from a stream of bytes.
//!
//! A frame is a 17-byte head, a body and a payload. A small frame follows its head whole. A large
//! one follows in [`Kind::Part`]s, between which small frames may pass. One large frame is under
//! way at a time.
//!
//! A frame of a kind that a later release has added is skipped, and stands for an empty request.
//! The end that answers refuses that as it does any request that it does not understand.

use bytes::{Buf, BufMut, Bytes};
use coopcache_mesh::buffers;
use coopcache_mesh::wire::{MAX_MESSAGE, MAX_PAYLOAD};

pub(super) const HEAD_LEN: usize = 17;
/// The most bytes that follow a head without a break: a 64 KiB read and its record.
const MAX_SMALL: usize = 80 << 10;
/// Kept for later releases. Any other unknown code shows that the stream is not frames at all.
const RESERVED_KINDS: std::ops::RangeInclusive<u8> = 7..=31;

/// An encoded ask or answer, and the bytes that travel beside it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub body: Bytes,
    pub payload: Bytes,
}

impl Message {
    pub fn new(body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), payload: Bytes::new() }
    }

    pub(super) fn fits(&self) -> bool {
        self.body.len() <= MAX_MESSAGE && self.payload.len() <= MAX_PAYLOAD
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request = 1,
    Reply = 2,
    /// The request was not delivered, for want of room. It is safe to send again.
    Busy = 3,
    Ping = 4,
    Pong = 5,
    /// The next `payload_len` bytes of the large frame that is under way.
    Part = 6,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub kind: Kind,
    /// Pairs a reply with its request.
    pub id: u64,
    pub body_len: usize,
    pub payload_len: usize,
}

impl Head {
    pub fn size(&self) -> usize {
        self.body_len + self.payload_len
    }

    pub fn is_large(&self) -> bool {
        self.size() > MAX_SMALL
    }

    pub(super) fn write(&self, out: &mut impl BufMut) {
        out.put_u8(self.kind as u8);
        out.put_u64_le(self.id);
        out.put_u32_le(self.body_len as u32);
        out.put_u32_le(self.payload_len as u32);
    }

    /// Also says whether this release knows the kind.
    fn read(mut bytes: &[u8]) -> Result<(Self, bool), Malformed> {
        let code = bytes.get_u8();
        let kinds = [Kind::Request, Kind::Reply, Kind::Busy, Kind::Ping, Kind::Pong, Kind::Part];
        let known = kinds.into_iter().find(|&kind| kind as u8 == code);
        let kind =
            known.or(RESERVED_KINDS.contains(&code).then_some(Kind::Request)).ok_or(Malformed::Kind(code))?;
        let id = bytes.get_u64_le();
        let (body_len, payload_len) = (bytes.get_u32_le() as usize, bytes.get_u32_le() as usize);
        if body_len > MAX_MESSAGE || payload_len > MAX_PAYLOAD {
            return Err(Malformed::TooLarge);
        }
        Ok((Self { kind, id, body_len, payload_len }, known.is_some()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub kind: Kind,
    pub id: u64,
    pub message: Message,
}

impl Frame {
    pub(super) fn bare(kind: Kind, id: u64) -> Self {
        Self { kind, id, message: Message::default() }
    }

    pub fn head(&self) -> Head {
        let Message { body, payload } = &self.message;
        Head { kind: self.kind, id: self.id, body_len: body.len(), payload_len: payload.len() }
    }
}

/// Why a stream of bytes is not frames. The connection is of no further use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("a frame is of unknown kind {0}")]
    Kind(u8),
    #[error("a frame is over the size limit")]
    TooLarge,
    #[error("a large frame began before the last one ended")]
    Overlap,
    #[error("a part fits no frame")]
    StrayPart,
}

/// A frame whose bytes are arriving.
struct Assembly {
    head: Head,
    missing: usize,
    /// The body and the payload, each allocated at its exact size. `None` if nobody wants them.
    buffers: Option<(Vec<u8>, Vec<u8>)>,
    /// Its bytes are skipped, but it is delivered all the same.
    is_delivered_empty: bool,
}

impl Assembly {
    fn new(head: Head, is_known: bool, wants: impl FnOnce(&Head) -> bool) -> Self {
        if !is_known {
            let is_delivered_empty = wants(&Frame::bare(head.kind, head.id).head());
            return Self { head, missing: head.size(), buffers: None, is_delivered_empty };
        }
        let buffers = wants(&head)
            .then(|| (Vec::with_capacity(head.body_len), buffers::with_capacity(head.payload_len)));
        Self { head, missing: head.size(), buffers, is_delivered_empty: false }
    }

    /// Takes up to `limit` bytes from the front of `input`, and says how many.
    fn fill(&mut self, input: &mut &[u8], limit: usize) -> usize {
        let (taken, rest) = input.split_at(limit.min(self.missing).min(input.len()));
        *input = rest;
        self.missing -= taken.len();
        if let Some((body, payload)) = &mut self.buffers {
            let (for_body, for_payload) = taken.split_at(taken.len().min(self.head.body_len - body.len()));
            body.extend_from_slice(for_body);
            payload.extend_from_slice(for_payload);
        }
        taken.len()
    }

    fn finish(self) -> Option<Frame> {
        if self.is_delivered_empty {
            return Some(Frame::bare(self.head.kind, self.head.id));
        }
        let (body, payload) = self.buffers?;
        let message = Message { body: body.into(), payload: buffers::freeze(payload) };
        Some(Frame { kind: self.head.kind, id: self.head.id, message })
    }
}

/// Rebuilds frames from bytes that arrive in pieces of any size.
#[derive(Default)]
pub struct Decoder {
    head: [u8; HEAD_LEN],
    head_len: usize,
    small: Option<Assembly>,
    large: Option<Assembly>,
    /// What is left of the part that is being read.
    part_left: usize,
}

impl Decoder {
    /// Consumes `input` up to the end of the next frame, or all of it if no frame ends there.
    /// `wants` sees each head before anything is allocated; a frame that it declines is skipped.
    pub fn decode(
        &mut self,
        input: &mut &[u8],
        mut wants: impl FnMut(&Head) -> bool,
    ) -> Result<Option<Frame>, Malformed> {
        while !input.is_empty() {
            if let Some(small) = &mut self.small {
                small.fill(input, usize::MAX);
            } else if let Some(large) = self.large.as_mut().filter(|_| self.part_left > 0) {
                self.part_left -= large.fill(input, self.part_left);
            } else if let Some((head, is_known)) = self.read_head(input)? {
                self.begin(head, is_known, &mut wants)?;
            }
            let whole = |assembly: &mut Assembly| assembly.missing == 0;
            let ended = self.small.take_if(whole).or_else(|| self.large.take_if(whole));
            if let Some(frame) = ended.and_then(Assembly::finish) {
                return Ok(Some(frame));
            }
        }
        Ok(None)
    }

    fn read_head(&mut self, input: &mut &[u8]) -> Result<Option<(Head, bool)>, Malformed> {
        let end = HEAD_LEN.min(self.head_len + input.len());
        input.copy_to_slice(&mut self.head[self.head_len..end]);
        self.head_len = end % HEAD_LEN;
        (end == HEAD_LEN).then(|| Head::read(&self.head)).transpose()
    }

    fn begin(
        &mut self,
        head: Head,
        is_known: bool,
        wants: impl FnOnce(&Head) -> bool,
    ) -> Result<(), Malformed> {
        if head.kind == Kind::Part {
            let fits = |large: &Assembly| large.head.id == head.id && head.size() <= large.missing;
            if !self.large.as_ref().is_some_and(fits) {
                return Err(Malformed::StrayPart);
            }
            self.part_left = head.size();
        } else if !head.is_large() {
            self.small = Some(Assembly::new(head, is_known, wants));
        } else if self.large.is_none() {
            self.large = Some(Assembly::new(head, is_known, wants));
        } else {
            return Err(Malformed::Overlap);
        }
        Ok(())
    }
}

/// Decodes arbitrary bytes, whole and in pieces, and panics if the two disagree. For fuzzers.
pub fn check_decoder(bytes: &[u8]) {
    let decode = |piece_len: usize| {
        let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
        for mut piece in bytes.chunks(piece_len) {
            loop {
                match decoder.decode(&mut piece, |head| head.id % 4 != 3) {
                    Ok(Some(frame)) => frames.push(frame),
                    Ok(None) => break,
                    Err(error) => return (frames, Some(error)),
                }
            }
        }
        (frames, None)
    };
    assert_eq!(decode(usize::MAX), decode(1 + bytes.len() % 23));
}
