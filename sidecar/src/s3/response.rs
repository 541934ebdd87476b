//! Writes the head of an HTTP/1.1 response.

use std::cell::RefCell;
use std::time::{SystemTime, UNIX_EPOCH};

use http::StatusCode;

use super::metrics::Served;

/// What a request asks of its response's framing. The default suits a request that cannot be parsed.
#[derive(Clone, Copy, Debug, Default)]
pub struct ResponseMode {
    pub keep_alive: bool,
    pub http_1_0: bool,
    pub head_only: bool,
    pub expects_continue: bool,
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
pub fn push_end(out: &mut Vec<u8>, served: Served, mode: ResponseMode) {
    out.extend_from_slice(served.header_line());
    out.extend_from_slice(match (mode.keep_alive, mode.http_1_0) {
        (true, false) => b"\r\n",
        (true, true) => b"Connection: keep-alive\r\n\r\n",
        (false, _) => b"Connection: close\r\n\r\n",
    });
}
