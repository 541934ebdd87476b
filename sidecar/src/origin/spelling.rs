//! Keeps the case of the names of metadata, to the origin and back.
//!
//! hyper can record how a head was spelled and spell another the same way, but the record is private to
//! it. So one is read or made by passing a head through a connection in memory.

use bytes::Bytes;
use http::{Extensions, HeaderValue, Request, Response};
use http_body_util::Empty;
use hyper::client::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::backend::headers::{SPELLING, is_metadata, names_in, note_spelling};

/// More than an app may store with an object, plus the store's own.
pub(super) const MAX_HEADERS: usize = 384;
const BUFFER: usize = 16 << 10;

/// Has hyper write the request's names as [`SPELLING`] lists them.
pub(super) async fn apply<B>(request: &mut Request<B>) {
    let Some(names) = request.headers_mut().remove(SPELLING) else { return };
    let lines = names.as_bytes().split(|&byte| byte == b' ').flat_map(|name| [name, b":\r\n"]);
    if let Some((_, record)) = Box::pin(exchange(Request::default(), Vec::from_iter(lines).concat())).await {
        request.extensions_mut().extend(record);
    }
}

/// Lists the answer's names in [`SPELLING`].
pub(super) async fn note<B>(answer: &mut Response<B>) {
    answer.headers_mut().remove(SPELLING);
    let mut request = Request::<Empty<Bytes>>::default();
    let names = answer.headers().keys().filter(|name| is_metadata(name.as_ref()));
    request.headers_mut().extend(names.map(|name| (name.clone(), HeaderValue::from_static(""))));
    if request.headers().is_empty() {
        return;
    }
    *request.extensions_mut() = answer.extensions().clone();
    if let Some((head, _)) = Box::pin(exchange(request, Vec::new())).await {
        note_spelling(answer.headers_mut(), names_in(&head));
    }
}

/// Returns the head that hyper writes for `request`, and its record of an answer with these header lines.
async fn exchange(request: Request<Empty<Bytes>>, lines: Vec<u8>) -> Option<(Vec<u8>, Extensions)> {
    let (near, mut far) = tokio::io::duplex(BUFFER);
    let mut builder = Builder::new();
    builder.preserve_header_case(true).max_headers(MAX_HEADERS);
    let (mut sender, connection) = builder.handshake(TokioIo::new(near)).await.ok()?;
    let serve = async move {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            far.read_buf(&mut head).await.ok().filter(|&count| count > 0)?;
        }
        let answer = [b"HTTP/1.1 204 \r\nConnection: close\r\n", &lines[..], b"\r\n"].concat();
        far.write_all(&answer).await.ok().map(|()| head)
    };
    let (answer, head, _) = tokio::join!(sender.send_request(request), serve, connection);
    Some((head?, answer.ok()?.into_parts().0.extensions))
}
