//! Parses the head of an HTTP/1.1 request.

use std::mem::MaybeUninit;

use httparse::{Header, Status};

use super::refusal::Refusal;
use super::response::ResponseMode;

pub const MAX_HEAD: usize = 16 << 10;
pub const MAX_HEADERS: usize = 256;

/// Room for the headers of one head.
pub fn slots<'a>() -> [MaybeUninit<Header<'a>>; MAX_HEADERS] {
    [const { MaybeUninit::uninit() }; MAX_HEADERS]
}

/// How a request's body ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyLength {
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
    pub body_length: BodyLength,
    pub mode: ResponseMode,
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
        let mode = ResponseMode {
            keep_alive: !http_1_0,
            http_1_0,
            head_only: method == "HEAD",
            expects_continue: false,
        };
        let headers = &*request.headers;
        let mut head = Self {
            method,
            raw_path,
            raw_query,
            host: None,
            headers,
            body_length: BodyLength::None,
            mode,
            len,
        };
        headers.iter().try_for_each(|header| head.note(header))?;
        if !raw_path.starts_with('/') {
            head.split_absolute_form();
        }
        Ok(Some(head))
    }

    /// In `http://host/path`, the host takes the place of the `Host` header (RFC 9112, 3.2.2).
    #[cold]
    fn split_absolute_form(&mut self) {
        let is_http = |scheme: &str| ["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
        if let Some((_, rest)) = self.raw_path.split_once("://").filter(|(scheme, _)| is_http(scheme)) {
            let (host, path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
            (self.host, self.raw_path) = (Some(host.as_bytes()), path);
        }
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
            self.mode.keep_alive = (self.mode.keep_alive || has(b"keep-alive")) && !has(b"close");
        } else if name.eq_ignore_ascii_case("expect") {
            self.mode.expects_continue = has(b"100-continue") && !self.mode.http_1_0;
        } else if name.eq_ignore_ascii_case("content-length") {
            self.ends(BodyLength::Length(
                decimal(value).ok_or_else(|| malformed("Content-Length is not a number"))?,
            ))?;
        } else if name.eq_ignore_ascii_case("transfer-encoding") && !value.eq_ignore_ascii_case(b"identity") {
            if !value.eq_ignore_ascii_case(b"chunked") {
                return Err(malformed("the only Transfer-Encoding is chunked"));
            }
            self.ends(BodyLength::Chunked)?;
        }
        Ok(())
    }

    fn ends(&mut self, body_length: BodyLength) -> Result<(), Refusal> {
        if self.body_length != BodyLength::None && self.body_length != body_length {
            return Err(malformed("it gives its body two lengths"));
        }
        self.body_length = body_length;
        Ok(())
    }

    pub fn has_body(&self) -> bool {
        !matches!(self.body_length, BodyLength::None | BodyLength::Length(0))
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
