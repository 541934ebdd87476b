//! Takes a request to the origin and its answer back, streaming both.

use std::io::Write as _;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use coopcache_mesh::memory::Permit;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::response::Parts;
use http::{HeaderValue, Response, StatusCode};
use hyper::body::Incoming;
use tokio::sync::mpsc;

use super::chunked::Encoder;
use super::classify::{Changes, Relay};
use super::client::BODY_BUFFER;
use super::connection::Exchange;
use super::forward::{AwsChunked, DECODED_LENGTH, Forward, TRAILER};
use super::metrics::{Reason, Served};
use super::refusal::{Refusal, Stop};
use super::upload::Upload;
use super::write::Guard;
use super::{batch, head};
use crate::origin::headers::{is_hop_by_hop, render};
use crate::origin::{CONTENT_SHA256, Lane, Payload, Piece, SendError};

pub const ANSWER_BUFFERS: usize = 48 << 10;
const UPLOAD_BUFFERS: usize = 4 * BODY_BUFFER;
const MAX_WAIT_FOR_ROOM: Duration = Duration::from_secs(20);
/// The longest silence from the origin during a read or an upload.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// The same once it has a whole request, which may be to copy gigabytes.
pub const PATIENCE_WITH_WRITES: Duration = Duration::from_secs(300);

/// The origin's answer, or why there is none.
pub type Answered = Result<Response<Incoming>, SendError>;

/// How the body of a relayed answer ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// With its declared length, or with the connection.
    Plain,
    Chunked,
}

impl Exchange {
    pub async fn relay(&mut self, relay: Relay) -> Result<(), Stop> {
        let Relay { mut forward, operation, reason, sees, changes } = relay;
        self.operation = operation;
        self.client.drop_head();
        for scope in sees {
            self.door.member.flush(scope).await?;
        }
        let mut upload = Upload::new(&forward);
        let mut body = None;
        let slot = self.slot_for(&forward, &changes).await;
        let held_limit = match (&changes, forward.length()) {
            (Changes::ListedKeys, _) => Some(batch::MAX_BODY),
            (_, Some(length)) if length <= BODY_BUFFER as u64 => Some(length as usize),
            _ => None,
        };
        // The slot goes on accounting for a body that has to be written through after all.
        if let Some(slot) = &slot {
            body = self.delay(slot.clone(), &mut forward, &mut upload).await?;
            if body.is_none() {
                return Ok(());
            }
        }
        let held = |limit| forward.length().map_or(limit, |length| length.min(limit as u64) as usize);
        let buffers = body.as_ref().map(Bytes::len).or(held_limit.map(held)).unwrap_or(UPLOAD_BUFFERS);
        let _room = self.room_to_relay(ANSWER_BUFFERS + buffers).await?;
        if let (None, Some(limit)) = (&body, held_limit) {
            body = Some(upload.collect(&mut self.client, &mut forward, limit).await?);
        }
        self.door.metrics.bypassed(reason);
        let mut guard = Guard::new(&self.door, changes, &forward, body.as_deref())?;
        // An upload that the origin answers early must stay open until that answer has been read.
        let (sender, pieces) = mpsc::channel(1);
        let answered = match body {
            Some(body) => self.send_whole(&forward, body, reason, &mut guard).await?,
            None => self.send_stream(forward, upload, (&sender, pieces), &mut guard).await?,
        };
        if guard.changes_anything() {
            return self.acknowledge(answered, guard).await;
        }
        let (head, mut body) = answered?.into_parts();
        let framing = self.begin_relayed(&head);
        while let Some(data) = self.door.origin.receive(&mut body, PATIENCE).await? {
            self.send_relayed(framing, &data).await?;
        }
        self.end_relayed(framing).await
    }

    pub async fn room_to_relay(&self, bytes: usize) -> Result<Permit, Refusal> {
        let room = tokio::time::timeout(MAX_WAIT_FOR_ROOM, self.door.member.room_to_relay(bytes)).await;
        room.map_err(|_| {
            Refusal::slow_down("coopcache: too many requests are waiting on the origin".to_owned())
        })
    }

    async fn send_whole(
        &self,
        forward: &Forward,
        body: Bytes,
        reason: Reason,
        guard: &mut Guard,
    ) -> Result<Answered, Stop> {
        let origin = &self.door.origin;
        let is_read = forward.outgoing.method.is_safe() && body.is_empty();
        // A read that has failed the cache has had its retries.
        if is_read && reason != Reason::OriginFailed {
            return Ok(origin.send_read(&forward.outgoing, PATIENCE).await);
        }
        let request = origin.sign(&forward.outgoing, Payload::Whole(body)).await?;
        guard.open(&self.door.member).await?;
        let patience = if is_read { PATIENCE } else { PATIENCE_WITH_WRITES };
        Ok(origin.within(patience, origin.send(Lane::App, request)).await.flatten())
    }

    async fn send_stream(
        &mut self,
        mut forward: Forward,
        upload: Upload,
        (sender, pieces): (&mpsc::Sender<Piece>, mpsc::Receiver<Piece>),
        guard: &mut Guard,
    ) -> Result<Answered, Stop> {
        let origin = self.door.origin.clone();
        let encoder = frame_for_trailer(&mut forward);
        guard.flush(&self.door.member).await?;
        let request = origin.sign(&forward.outgoing, Payload::Stream(pieces)).await?;
        let mut answered = pin!(origin.send(Lane::App, request));
        tokio::select! {
            biased;
            early = &mut answered => return Ok(early),
            pumped = self.pump(upload, encoder, sender, guard) => pumped?,
        }
        Ok(origin.within(PATIENCE_WITH_WRITES, answered).await.flatten())
    }

    /// Streams the body one piece behind, so that its last byte goes only once the body is known to
    /// be whole and right, and the write is open. Ends early if the origin hangs up.
    async fn pump(
        &mut self,
        mut upload: Upload,
        mut encoder: Option<Encoder>,
        sender: &mpsc::Sender<Piece>,
        guard: &mut Guard,
    ) -> Result<(), Stop> {
        let mut held = upload.next(&mut self.client).await?.unwrap_or_default();
        loop {
            let next = upload.next(&mut self.client).await?;
            let Ok(slot) = self.door.origin.within(PATIENCE, sender.reserve()).await? else { return Ok(()) };
            self.door.origin.count_streamed(held.len());
            guard.size += held.len() as u64;
            if let Some(encoder) = &mut encoder {
                let mut framed = Vec::new();
                encoder.frame(&held, &mut framed);
                if let Some((name, value)) = &upload.trailer {
                    Encoder::finish(name.as_str(), value.as_bytes(), &mut framed);
                }
                held = framed.into();
            }
            let Some(next) = next else {
                guard.open(&self.door.member).await?;
                slot.send(Piece::Last(held));
                return Ok(());
            };
            slot.send(Piece::More(std::mem::replace(&mut held, next)));
        }
    }

    /// Puts the head of the origin's answer in the output.
    pub fn begin_relayed(&mut self, answer: &Parts) -> Framing {
        let has_body = !self.client.manner.head_only
            && !matches!(answer.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        let has_length =
            answer.headers.contains_key(CONTENT_LENGTH) && !answer.headers.contains_key(TRANSFER_ENCODING);
        let open_ended = has_body && !has_length;
        self.client.manner.keep_alive &= !(open_ended && self.client.manner.http_1_0);
        self.ration_backlog(&[]);
        let manner = self.client.begin_answer();
        let out = &mut self.client.output;
        head::push_status(out, answer.status);
        for (name, value) in &answer.headers {
            if !is_hop_by_hop(name) && name != "x-coopcache" && (has_length || name != CONTENT_LENGTH) {
                render(out, name, value);
            }
        }
        let framing = if open_ended && !manner.http_1_0 { Framing::Chunked } else { Framing::Plain };
        if framing == Framing::Chunked {
            out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
        }
        head::push_end(out, Served::Bypass, manner);
        self.count(Served::Bypass);
        framing
    }

    pub async fn send_relayed(&mut self, framing: Framing, data: &[u8]) -> Result<(), Stop> {
        let is_chunk = framing == Framing::Chunked && !data.is_empty();
        if is_chunk {
            _ = write!(self.client.output, "{:x}\r\n", data.len());
        }
        self.client.send(data).await?;
        if is_chunk {
            self.client.output.extend_from_slice(b"\r\n");
        }
        self.door.metrics.sent(Served::Bypass, data.len());
        Ok(())
    }

    pub async fn end_relayed(&mut self, framing: Framing) -> Result<(), Stop> {
        self.client.send(if framing == Framing::Chunked { b"0\r\n\r\n" } else { b"" }).await
    }
}

/// A checksum that follows a streamed body can reach the origin only the same way, so such a body
/// is framed again, without the app's signatures. `aws-chunked` is left out of `Content-Encoding`:
/// stores go by the other headers, and some would keep the token with the object.
fn frame_for_trailer(forward: &mut Forward) -> Option<Encoder> {
    let Some(AwsChunked { length, trailer: Some(algorithm) }) = forward.aws_chunked else { return None };
    let headers = &mut forward.outgoing.headers;
    headers.insert(CONTENT_SHA256, HeaderValue::from_static("STREAMING-UNSIGNED-PAYLOAD-TRAILER"));
    headers.insert(CONTENT_LENGTH, Encoder::framed_len(length, algorithm.line_len()).into());
    headers.insert(DECODED_LENGTH, length.into());
    headers.insert(TRAILER, algorithm.header().into());
    Some(Encoder::new(length))
}
