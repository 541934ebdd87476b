//! Errors that the sidecar gives itself, in S3's own form.

use coopcache_mesh::Unavailable;
use http::StatusCode;

use super::metrics::Served;
use super::response::{self, ResponseMode};
use crate::origin::SendError;

/// Why a request gets no ordinary answer.
#[derive(Debug)]
pub enum Abort {
    /// Answer with an error, unless the answer has begun.
    Refuse(Refusal),
    /// Reset the connection. The cause is for the debug log.
    Reset(String),
}

impl Abort {
    #[cold]
    pub fn reset(cause: impl ToString) -> Self {
        Self::Reset(cause.to_string())
    }
}

#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: String,
}

impl Refusal {
    pub fn bad(code: &'static str, message: impl Into<String>) -> Self {
        Self { status: StatusCode::BAD_REQUEST, code, message: message.into() }
    }

    pub fn denied(message: String) -> Self {
        Self { status: StatusCode::FORBIDDEN, code: "AccessDenied", message }
    }

    pub fn slow_down(message: String) -> Self {
        Self { status: StatusCode::SERVICE_UNAVAILABLE, code: "SlowDown", message }
    }

    pub fn incomplete_body() -> Self {
        Self::bad("IncompleteBody", "The body does not have the length that the request declares.")
    }

    /// Appends the whole answer.
    pub fn render(&self, out: &mut Vec<u8>, mode: ResponseMode) {
        response::push_status(out, self.status);
        push_error(out, &[("Code", self.code), ("Message", &self.message)], Served::Refused, mode);
    }
}

/// Appends what follows the status line of an error: the rest of its head, and its XML.
pub fn push_error(out: &mut Vec<u8>, fields: &[(&str, &str)], served: Served, mode: ResponseMode) {
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Error>");
    for (name, text) in fields {
        // XML 1.0 has no way to spell most control characters.
        let text =
            text.replace(|letter| matches!(letter, '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}'), "\u{fffd}");
        xml.extend(["<", name, ">", &quick_xml::escape::escape(text), "</", name, ">"]);
    }
    xml.push_str("</Error>");
    out.extend_from_slice(b"Content-Type: application/xml\r\n");
    response::push_length(out, xml.len() as u64);
    response::push_date(out);
    response::push_end(out, served, mode);
    if !mode.head_only {
        out.extend_from_slice(xml.as_bytes());
    }
}

impl From<Refusal> for Abort {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

impl From<Unavailable> for Abort {
    fn from(why: Unavailable) -> Self {
        Refusal::slow_down(format!("coopcache: {why}")).into()
    }
}

impl From<SendError> for Abort {
    fn from(why: SendError) -> Self {
        let message = format!("coopcache: {why}");
        Refusal { status: StatusCode::SERVICE_UNAVAILABLE, code: "ServiceUnavailable", message }.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_users_text_stays_text() {
        let mut answer = Vec::new();
        Refusal::denied("</Message>&\x01".to_owned()).render(&mut answer, ResponseMode::default());
        let answer = String::from_utf8(answer).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        assert!(body.ends_with("<Message>&lt;/Message&gt;&amp;\u{fffd}</Message></Error>"), "{body}");
        assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())));
    }
}
