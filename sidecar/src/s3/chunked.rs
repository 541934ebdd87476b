//! Chunked framing. HTTP's own and `aws-chunked` share a grammar, and one may be inside the other.

use std::io::Write;

use bytes::{Buf, Bytes};

use super::refusal::Refusal;

/// The most bytes in a chunk's first line, and in all the trailers together.
pub const MAX_LINE: usize = 4 << 10;
/// The size of the chunks that go to the origin.
const CHUNK: u64 = 128 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Size,
    Data(u64),
    DataEnd,
    Trailers,
    /// After the blank line that follows the trailers.
    Ended,
}

/// Takes framed bytes in any pieces, and yields the data in them without copying it.
#[derive(Debug, Default)]
pub struct Decoder {
    state: State,
    /// The line that is being read, or all the trailers.
    text: Vec<u8>,
}

impl Decoder {
    /// The next data in `input`. `None` means that the input is used up, or that the body has ended.
    pub fn next(&mut self, input: &mut impl Buf) -> Result<Option<Bytes>, Refusal> {
        while input.has_remaining() {
            let state = self.state;
            self.state = match state {
                State::Ended => break,
                State::Data(left) => {
                    let len = left.min(input.remaining() as u64);
                    self.state = if len == left { State::DataEnd } else { State::Data(left - len) };
                    return Ok(Some(input.copy_to_bytes(len as usize)));
                }
                _ if !self.read_line(input)? => break,
                State::Size => match chunk_size(&std::mem::take(&mut self.text))? {
                    0 => State::Trailers,
                    size => State::Data(size),
                },
                State::DataEnd if self.text == b"\r\n" => {
                    self.text.clear();
                    State::Size
                }
                State::DataEnd => return Err(malformed("a chunk is longer than it declares")),
                State::Trailers if self.text == b"\r\n" || self.text.ends_with(b"\n\r\n") => State::Ended,
                State::Trailers => State::Trailers,
            };
        }
        Ok(None)
    }

    pub fn has_ended(&self) -> bool {
        self.state == State::Ended
    }

    /// Whether the last chunk has been read. Some SDKs leave out the blank line after it.
    pub fn has_all_data(&self) -> bool {
        matches!(self.state, State::Trailers | State::Ended)
    }

    /// Takes what follows the end as more trailers: some SDKs put a blank line between them.
    pub fn absorb(&mut self, input: &mut impl Buf) -> Result<(), Refusal> {
        while self.has_ended() && self.read_line(input)? {}
        Ok(())
    }

    pub fn trailer(&self, name: &str) -> Option<&[u8]> {
        self.text.split(|&byte| byte == b'\n').find_map(|line| {
            let (start, rest) = line.split_at_checked(name.len())?;
            rest.strip_prefix(b":")
                .filter(|_| start.eq_ignore_ascii_case(name.as_bytes()))
                .map(<[u8]>::trim_ascii)
        })
    }

    /// Moves input to `text`, up to a line's end. Returns whether it found one.
    fn read_line(&mut self, input: &mut impl Buf) -> Result<bool, Refusal> {
        let end = input.chunk().iter().position(|&byte| byte == b'\n');
        let len = end.map_or(input.chunk().len(), |end| end + 1);
        if self.text.len() + len > MAX_LINE {
            return Err(malformed("a line of its framing is too long"));
        }
        self.text.extend_from_slice(&input.chunk()[..len]);
        input.advance(len);
        Ok(end.is_some())
    }
}

/// Reads `size[;extensions]`. A chunk's signature is an extension, and any is accepted.
fn chunk_size(line: &[u8]) -> Result<u64, Refusal> {
    let digits = line.strip_suffix(b"\r\n").and_then(|line| line.split(|&byte| byte == b';').next());
    let digits = digits.map(<[u8]>::trim_ascii_end).filter(|digits| digits.iter().all(u8::is_ascii_hexdigit));
    digits
        .and_then(|digits| u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok())
        .ok_or_else(|| malformed("a chunk does not start with its size"))
}

fn malformed(why: &str) -> Refusal {
    Refusal::bad("InvalidRequest", format!("The chunked body cannot be read: {why}."))
}

/// Frames a body of known length, so that a checksum can follow it.
pub struct Encoder {
    left: u64,
    left_in_chunk: u64,
}

impl Encoder {
    pub fn new(length: u64) -> Self {
        Self { left: length, left_in_chunk: 0 }
    }

    /// The framed length of `length` bytes and a trailer.
    pub fn framed_len(length: u64, trailer_len: usize) -> u64 {
        let framing = |size: u64| size.checked_ilog(16).map_or(0, |log| u64::from(log) + 1 + 4);
        length + length / CHUNK * framing(CHUNK) + framing(length % CHUNK) + 3 + trailer_len as u64 + 4
    }

    pub fn frame(&mut self, mut data: &[u8], out: &mut Vec<u8>) {
        out.reserve(data.len() + 16);
        while !data.is_empty() && self.left > 0 {
            if self.left_in_chunk == 0 {
                self.left_in_chunk = self.left.min(CHUNK);
                _ = write!(out, "{:x}\r\n", self.left_in_chunk);
            }
            let len = self.left_in_chunk.min(data.len() as u64);
            out.extend_from_slice(&data[..len as usize]);
            data = &data[len as usize..];
            self.left -= len;
            self.left_in_chunk -= len;
            if self.left_in_chunk == 0 {
                out.extend_from_slice(b"\r\n");
            }
        }
    }

    pub fn finish(name: &str, value: &[u8], out: &mut Vec<u8>) {
        out.extend([b"0\r\n", name.as_bytes(), b":", value, b"\r\n\r\n"].concat());
    }
}
