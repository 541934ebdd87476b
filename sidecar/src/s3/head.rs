//! The heads of HTTP/1.1 requests and answers.

use std::cell::RefCell;
use std::mem::MaybeUninit;
use std::time::{SystemTime, UNIX_EPOCH};

use http::StatusCode;
use httparse::{Header, Status};

use super::metrics::Served;
use super::refusal::Refusal;

pub const MAX_HEAD: usize = 16 << 10;
pub const MAX_HEADERS: usize = 256;

/// Room for the headers of one head.
pub fn slots<'a>() -> [MaybeUninit<Header<'a>>; MAX_HEADERS] {
    [const { MaybeUninit::uninit() }; MAX_HEADERS]
}

/// What a request says about the form of its answer. The default suits one that cannot be read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Manner {
    pub keep_alive: bool,
    pub http_1_0: bool,
    pub head_only: bool,
    pub expects_continue: bool,
}

/// How a request's body ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    None,
    Length(u64),
    Chunked,
}

/// A request's head, borrowed from the input.
pub struct Head<'h, 'a> {
    pub method: &'a str,
    pub raw_path: &'a str,
    pub raw_query: &'a str,
    pub host: Option<&'a [u8]>,
    pub headers: &'h [Header<'a>],
    pub extent: Extent,
    pub manner: Manner,
    pub len: usize,
}

impl<'h, 'a> Head<'h, 'a> {
    /// Returns `None` if the head is not whole yet.
    pub fn parse(input: &'a [u8], slots: &'h mut [MaybeUninit<Header<'a>>]) -> Result<Option<Self>, Refusal> {
        let mut request = httparse::Request::new(&mut []);
        let len = match request.parse_with_uninit_headers(&input[..input.len().min(MAX_HEAD)], slots) {
            Ok(Status::Complete(len)) => len,
            Ok(Status::Partial) if input.len() < MAX_HEAD => return Ok(None),
            Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                let limit = format!(
                    "A request may have {MAX_HEADERS} headers, and {MAX_HEAD} bytes before its body."
                );
                return Err(Refusal::bad("RequestHeaderSectionTooLarge", limit));
            }
            Err(error) => return Err(malformed(&format!("{error}. This port speaks HTTP/1.1, without TLS"))),
        };
        let (method, target) = (request.method.unwrap_or_default(), request.path.unwrap_or_default());
        let (raw_path, raw_query) = target.split_once('?').unwrap_or((target, ""));
        let http_1_0 = request.version == Some(0);
        let manner =
            Manner { keep_alive: !http_1_0, http_1_0, head_only: method == "HEAD", expects_continue: false };
        let headers = &*request.headers;
        let mut head =
            Self { method, raw_path, raw_query, host: None, headers, extent: Extent::None, manner, len };
        headers.iter().try_for_each(|header| head.note(header))?;
        Ok(Some(head))
    }

    fn note(&mut self, &Header { name, value }: &Header<'a>) -> Result<(), Refusal> {
        let has = |token: &[u8]| {
            value.split(|&byte| byte == b',').any(|one| one.trim_ascii().eq_ignore_ascii_case(token))
        };
        if name.eq_ignore_ascii_case("host") {
            if self.host.replace(value).is_some() {
                return Err(malformed("it has two Host headers"));
            }
        } else if name.eq_ignore_ascii_case("connection") {
            self.manner.keep_alive = (self.manner.keep_alive || has(b"keep-alive")) && !has(b"close");
        } else if name.eq_ignore_ascii_case("expect") {
            self.manner.expects_continue = has(b"100-continue") && !self.manner.http_1_0;
        } else if name.eq_ignore_ascii_case("content-length") {
            self.ends(Extent::Length(
                decimal(value).ok_or_else(|| malformed("Content-Length is not a number"))?,
            ))?;
        } else if name.eq_ignore_ascii_case("transfer-encoding") && !value.eq_ignore_ascii_case(b"identity") {
            if !value.eq_ignore_ascii_case(b"chunked") {
                return Err(malformed("the only Transfer-Encoding is chunked"));
            }
            self.ends(Extent::Chunked)?;
        }
        Ok(())
    }

    fn ends(&mut self, extent: Extent) -> Result<(), Refusal> {
        if self.extent != Extent::None && self.extent != extent {
            return Err(malformed("it gives its body two lengths"));
        }
        self.extent = extent;
        Ok(())
    }

    pub fn has_body(&self) -> bool {
        !matches!(self.extent, Extent::None | Extent::Length(0))
    }
}

fn malformed(why: &str) -> Refusal {
    Refusal::bad("BadRequest", format!("The request cannot be read: {why}."))
}

/// A number of digits alone, with no sign and no space.
pub fn decimal(digits: &[u8]) -> Option<u64> {
    let digit =
        |number: u64, byte: &u8| number.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into());
    digits.iter().try_fold(0, digit).filter(|_| !digits.is_empty())
}

pub fn push_number(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

pub fn push_status(out: &mut Vec<u8>, status: StatusCode) {
    for part in ["HTTP/1.1 ", status.as_str(), " ", status.canonical_reason().unwrap_or("Unknown"), "\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
}

pub fn push_length(out: &mut Vec<u8>, length: u64) {
    out.extend_from_slice(b"Content-Length: ");
    push_number(out, length);
    out.extend_from_slice(b"\r\n");
}

/// Appends the `Date` line, which each thread renders once a second.
pub fn push_date(out: &mut Vec<u8>) {
    thread_local! {
        static LINE: RefCell<(u64, String)> = const { RefCell::new((0, String::new())) };
    }
    let now = SystemTime::now().max(UNIX_EPOCH);
    let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    LINE.with_borrow_mut(|line| {
        if line.0 != second {
            *line = (second, format!("Date: {}\r\n", httpdate::fmt_http_date(now)));
        }
        out.extend_from_slice(line.1.as_bytes());
    });
}

/// Ends an answer's head.
pub fn push_end(out: &mut Vec<u8>, served: Served, manner: Manner) {
    out.extend_from_slice(served.header_line());
    out.extend_from_slice(match (manner.keep_alive, manner.http_1_0) {
        (true, false) => b"\r\n",
        (true, true) => b"Connection: keep-alive\r\n\r\n",
        (false, _) => b"Connection: close\r\n\r\n",
    });
}
