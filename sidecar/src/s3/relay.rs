//! Takes a request to the origin and its answer back, streaming both.

use std::io::Write as _;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_mesh::Outcome;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING};
use http::response::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::chunked::Encoder;
use super::classify::{Changes, Relay};
use super::client::BODY_BUFFER;
use super::exchange::Exchange;
use super::forward::{AWS_CHUNKED, AwsChunked, DECODED_LENGTH, Forward, TRAILER};
use super::listing::{Course, PageCopy};
use super::metrics::{Operation, Reason, Served};
use super::refusal::Abort;
use super::sighting::{self, Listing};
use super::upload::Upload;
use super::write::WriteGuard;
use super::{batch, response};
use crate::backend::headers::{is_hop_by_hop, render_as_spelled};
use crate::origin::{CONTENT_SHA256, Lane, Payload, Piece, SendError};

pub const ANSWER_BUFFERS: usize = 48 << 10;
const UPLOAD_BUFFERS: usize = 4 * BODY_BUFFER;
/// The longest silence from the origin during a read or an upload.
pub const ORIGIN_TIMEOUT: Duration = Duration::from_secs(300);
/// The same once it has a whole request, which may be to copy gigabytes.
const ORIGIN_WRITE_TIMEOUT: Duration = Duration::from_secs(300);
/// An answer is held until the write is closed, unless it is larger or slower than this.
const MAX_HELD: usize = 16 << 10;
const MAX_HOLD: Duration = Duration::from_secs(5);
/// The same while the write is open. Reads of its keys then ask the origin, so holding only spares a miss.
const MAX_HOLD_WHILE_OPEN: Duration = Duration::from_millis(100);
/// The end of an answer that is held even then, so that the app cannot yet take it as whole.
const HELD_TAIL: usize = 16;
/// Some stores and proxies never send `100 Continue`.
const MAX_WAIT_FOR_CONTINUE: Duration = Duration::from_secs(2);
/// How long a head waits for the first bytes of its body, so that both go in one write.
const MAX_WAIT_FOR_BODY: Duration = Duration::from_millis(2);

/// The origin's answer, or why there is none.
type Answered = Result<Response<Incoming>, SendError>;

/// How the body of a relayed answer ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// With its declared length, or with the connection.
    Plain,
    Chunked,
}

impl Exchange {
    pub async fn relay(&mut self, mut relay: Relay) -> Result<(), Abort> {
        self.operation = relay.operation;
        self.rule = relay.forward.outgoing.rule_index(&self.door.member.spec());
        self.client.drop_head();
        // Before the flush, which must follow the choice of the page's generation.
        let Course::Relay(copy) = self.try_listing(&mut relay).await? else { return Ok(()) };
        let Relay { mut forward, operation, reason, flush_first, changes } = relay;
        for scope in flush_first {
            self.door.member.flush(scope).await?;
        }
        let mut upload = Upload::new(&forward);
        let mut body = None;
        let slot = self.reserve_write_back(&forward, &changes).await;
        let held_limit = match (&changes, forward.length()) {
            (Changes::ListedKeys, _) => Some(batch::MAX_BODY),
            (_, Some(length)) if length <= BODY_BUFFER as u64 => Some(length as usize),
            _ => None,
        };
        // If the PUT has to be written through after all, the slot still accounts for its memory.
        if let Some(slot) = &slot {
            body = self.delay(slot.clone(), &mut forward, &mut upload).await?;
            if body.is_none() {
                return Ok(());
            }
        }
        let held = |limit| forward.length().map_or(limit, |length| length.min(limit as u64) as usize);
        let buffers = body.as_ref().map(Bytes::len).or(held_limit.map(held)).unwrap_or(UPLOAD_BUFFERS);
        let listed = if operation == Operation::List { sighting::LISTING_BUFFERS } else { 0 };
        let _room = self.room_to_relay(ANSWER_BUFFERS + buffers + listed).await?;
        if let (None, Some(limit)) = (&body, held_limit) {
            body = Some(upload.collect(&mut self.client, &mut forward, limit).await?);
        }
        let served = if copy.is_some() { Served::Miss } else { Served::Bypass };
        if served == Served::Bypass {
            self.count_bypass(reason);
        }
        let mut guard = WriteGuard::new(&self.door, changes, &forward, body.as_deref())?;
        // An upload that the origin answers early must stay open until that answer has been read.
        let (sender, pieces) = mpsc::channel(1);
        let answered = match body {
            Some(body) => self.send_whole(&forward, body, reason, &mut guard).await?,
            None => self.send_stream(&mut forward, upload, (&sender, pieces), &mut guard).await?,
        };
        if guard.changes_anything() {
            return self.acknowledge(answered, guard).await;
        }
        let (head, mut body) = answered?.into_parts();
        if let Some(part) = guard.staging.filter(|_| head.status == StatusCode::OK) {
            self.door.uploads.accepted(&self.door.member, part, &head.headers, &[]).await;
        }
        if let Some(sighting) = sighting::of_object(&forward, &head) {
            self.door.member.report_sightings(vec![sighting]).await;
        }
        let is_listing = operation == Operation::List && head.status == StatusCode::OK;
        let mut listing = is_listing.then(|| Listing::new(&forward));
        let mut copy = copy.and_then(|copy| copy.begin(&head));
        let framing = self.begin_relayed(&head, served);
        while let Some(data) = self.next_relayed(&mut body).await? {
            if let Some(sightings) = listing.as_mut().and_then(|listing| listing.read(&data)) {
                self.door.member.report_sightings(sightings).await;
            }
            copy = copy.and_then(|copy| copy.push(&data));
            self.send_relayed(framing, &data, served).await?;
        }
        copy.into_iter().for_each(PageCopy::end);
        self.end_relayed(framing).await
    }

    /// The next bytes of the origin's answer. If they keep it waiting, the app is sent what came before.
    async fn next_relayed(&mut self, body: &mut Incoming) -> Result<Option<Bytes>, Abort> {
        let mut next = pin!(self.door.origin.receive(body, ORIGIN_TIMEOUT));
        if !self.client.output.is_empty() {
            match timeout(MAX_WAIT_FOR_BODY, &mut next).await {
                Ok(next) => return Ok(next?),
                Err(_) => self.client.send(&[]).await?,
            }
        }
        Ok(next.await?)
    }

    async fn send_whole(
        &self,
        forward: &Forward,
        body: Bytes,
        reason: Reason,
        guard: &mut WriteGuard,
    ) -> Result<Answered, Abort> {
        let origin = &self.door.origin;
        let is_read = forward.outgoing.method.is_safe() && body.is_empty();
        // The cache has already retried a read that is passed on because the origin failed.
        if is_read && reason != Reason::OriginFailed {
            return self.client.while_waiting(origin.send_read(&forward.outgoing, ORIGIN_TIMEOUT)).await;
        }
        let request = origin.sign(&forward.outgoing, Payload::Whole(body)).await?;
        guard.open(&self.door.member).await?;
        let max_wait = if is_read { ORIGIN_TIMEOUT } else { ORIGIN_WRITE_TIMEOUT };
        Ok(origin.within(max_wait, origin.send(Lane::App, request)).await.flatten())
    }

    async fn send_stream(
        &mut self,
        forward: &mut Forward,
        upload: Upload,
        (sender, pieces): (&mpsc::Sender<Piece>, mpsc::Receiver<Piece>),
        guard: &mut WriteGuard,
    ) -> Result<Answered, Abort> {
        let origin = self.door.origin.clone();
        let encoder = frame_for_trailer(forward, !origin.keeps_aws_chunked());
        guard.flush(&self.door.member).await?;
        let mut request = origin.sign(&forward.outgoing, Payload::Stream(pieces)).await?;
        let invitation = self.client.mode.expects_continue.then(|| expect_continue(&mut request));
        let mut answered = pin!(origin.send(Lane::App, request));
        let pump = async {
            if let Some(invitation) = invitation {
                tokio::select! {
                    () = invitation.notified() => {}
                    () = self.client.sends_uninvited() => {}
                    () = sleep(MAX_WAIT_FOR_CONTINUE) => {}
                }
            }
            self.pump(upload, forward.length(), encoder, sender, guard).await
        };
        tokio::select! {
            biased;
            early = &mut answered => return Ok(early),
            pumped = pump => pumped?,
        }
        Ok(origin.within(ORIGIN_WRITE_TIMEOUT, answered).await.flatten())
    }

    /// Streams the body. Its last piece goes only once the body is known to be whole and right, and the
    /// write is open. With no `length`, any piece may be the last. Ends early if the origin hangs up.
    async fn pump(
        &mut self,
        mut upload: Upload,
        length: Option<u64>,
        mut encoder: Option<Encoder>,
        sender: &mpsc::Sender<Piece>,
        guard: &mut WriteGuard,
    ) -> Result<(), Abort> {
        let (mut left, mut next) = (length.unwrap_or(0), None);
        loop {
            let mut held = match next.take() {
                Some(piece) => piece,
                None => upload.next(&mut self.client).await?.unwrap_or_default(),
            };
            left = left.saturating_sub(held.len() as u64);
            if left == 0 {
                next = upload.next(&mut self.client).await?;
            }
            let Ok(slot) = self.door.origin.within(ORIGIN_TIMEOUT, sender.reserve()).await? else {
                return Ok(());
            };
            self.door.origin.count_streamed(held.len());
            guard.note_sent(&held);
            if let Some(encoder) = &mut encoder {
                let mut framed = Vec::new();
                encoder.frame(&held, &mut framed);
                if let Some((name, value)) = &upload.trailer {
                    Encoder::finish(name.as_str(), value.as_bytes(), &mut framed);
                }
                held = framed.into();
            }
            if left == 0 && next.is_none() {
                guard.open(&self.door.member).await?;
                slot.send(Piece::Last(held));
                return Ok(());
            }
            slot.send(Piece::More(held));
        }
    }

    /// Reads the origin's whole answer to a write, closes the write, and only then tells the app.
    async fn acknowledge(&mut self, answered: Answered, mut guard: WriteGuard) -> Result<(), Abort> {
        let door = self.door.clone();
        let (head, mut body) = match answered {
            Ok(answer) => answer.into_parts(),
            Err(error) => {
                let outcome =
                    if matches!(error, SendError::NotSent(_)) { Outcome::Finished } else { Outcome::Unknown };
                guard.close(&door, None, outcome).await?;
                return Err(error.into());
            }
        };
        let hold_until = Instant::now() + if guard.is_open() { MAX_HOLD_WHILE_OPEN } else { MAX_HOLD };
        let (mut held, mut sent, mut framing) = (Vec::new(), 0, None);
        let read = loop {
            // During a long copy S3 sends spaces, which keep the app from timing out.
            let is_slow = Instant::now() >= hold_until;
            let holds_nothing = is_slow && guard.is_open();
            if holds_nothing || held.len() > if is_slow { HELD_TAIL } else { MAX_HELD } {
                let framing = *framing.get_or_insert_with(|| self.begin_relayed(&head, Served::Bypass));
                let ready = held.len() - if holds_nothing { 0 } else { HELD_TAIL };
                let pass_on = async {
                    self.send_relayed(framing, &held[sent..ready], Served::Bypass).await?;
                    self.client.send(&[]).await
                };
                if let Err(abort) = pass_on.await {
                    guard.close(&door, Some(head.status), Outcome::Unknown).await?;
                    return Err(abort);
                }
                let dropped = if held.len() > MAX_HELD { held.len() - HELD_TAIL } else { 0 };
                held.drain(..dropped);
                sent = ready - dropped;
            }
            tokio::select! {
                biased;
                next = door.origin.receive(&mut body, ORIGIN_WRITE_TIMEOUT) => match next {
                    Ok(Some(data)) => held.extend_from_slice(&data),
                    ended => break ended,
                },
                () = sleep_until(hold_until), if !is_slow => {}
            }
        };
        // For these two, S3 sends 200 before it has finished. Only the body tells the outcome.
        let answers_late = matches!(self.operation, Operation::Copy | Operation::Multipart);
        let certain = match head.status {
            StatusCode::OK if answers_late => read.is_ok() && held.trim_ascii_end().ends_with(b"Result>"),
            StatusCode::NOT_IMPLEMENTED => true,
            // Any other 503 may come from a gateway that has lost the store's answer.
            StatusCode::SERVICE_UNAVAILABLE => {
                String::from_utf8_lossy(&held).contains("<Code>SlowDown</Code>")
            }
            status => read.is_ok() && !status.is_server_error(),
        };
        if let Some(staging) =
            guard.take_staging(&door, &head.headers).filter(|_| certain && head.status == StatusCode::OK)
        {
            door.uploads.accepted(&door.member, staging, &head.headers, &held).await;
        }
        if self.operation != Operation::Put {
            guard.size = 0;
        }
        guard
            .close(&door, Some(head.status), if certain { Outcome::Finished } else { Outcome::Unknown })
            .await?;
        read?;
        let framing = framing.unwrap_or_else(|| self.begin_relayed(&head, Served::Bypass));
        self.send_relayed(framing, &held[sent..], Served::Bypass).await?;
        self.end_relayed(framing).await
    }

    /// Puts the head of the origin's answer in the output.
    pub fn begin_relayed(&mut self, answer: &Parts, served: Served) -> Framing {
        let has_body = !self.client.mode.head_only
            && !matches!(answer.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        let has_length =
            answer.headers.contains_key(CONTENT_LENGTH) && !answer.headers.contains_key(TRANSFER_ENCODING);
        let open_ended = has_body && !has_length;
        self.client.mode.keep_alive &= !(open_ended && self.client.mode.http_1_0);
        self.size_send_buffer(&[]);
        let mode = self.client.begin_answer();
        let out = &mut self.client.output;
        response::push_status(out, answer.status);
        for (name, value) in &answer.headers {
            if !is_hop_by_hop(name) && name != "x-coopcache" && (has_length || name != CONTENT_LENGTH) {
                render_as_spelled(out, name, value, &answer.headers);
            }
        }
        let framing = if open_ended && !mode.http_1_0 { Framing::Chunked } else { Framing::Plain };
        if framing == Framing::Chunked {
            out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
        }
        response::push_end(out, served, mode);
        self.count(answer.status, served);
        framing
    }

    pub async fn send_relayed(&mut self, framing: Framing, data: &[u8], served: Served) -> Result<(), Abort> {
        let is_chunk = framing == Framing::Chunked && !data.is_empty();
        if is_chunk {
            _ = write!(self.client.output, "{:x}\r\n", data.len());
        }
        self.client.send(data).await?;
        if is_chunk {
            self.client.output.extend_from_slice(b"\r\n");
        }
        self.count_sent(served, data.len());
        Ok(())
    }

    pub async fn end_relayed(&mut self, framing: Framing) -> Result<(), Abort> {
        self.client.send(if framing == Framing::Chunked { b"0\r\n\r\n" } else { b"" }).await
    }
}

/// Has the origin say whether it wants the body. What this returns is notified if it does.
fn expect_continue(request: &mut Request<Payload>) -> Arc<Notify> {
    request.headers_mut().insert(EXPECT, HeaderValue::from_static("100-continue"));
    let invitation = Arc::new(Notify::new());
    let inviter = invitation.clone();
    hyper::ext::on_informational(request, move |interim| {
        if interim.status() == StatusCode::CONTINUE {
            inviter.notify_one();
        }
    });
    invitation
}

/// A checksum that follows a streamed body can reach the origin only the same way, so such a body
/// is framed again, without the app's signatures. MinIO needs `Content-Encoding` to say so.
fn frame_for_trailer(forward: &mut Forward, names_encoding: bool) -> Option<Encoder> {
    let Some(AwsChunked { length, trailer: Some(algorithm) }) = forward.aws_chunked else { return None };
    let headers = &mut forward.outgoing.headers;
    if names_encoding {
        let others = headers.get(CONTENT_ENCODING).map(HeaderValue::as_bytes);
        let encodings = Vec::from_iter(others.into_iter().chain([AWS_CHUNKED.as_bytes()])).join(&b',');
        if let Ok(encodings) = HeaderValue::from_bytes(&encodings) {
            headers.insert(CONTENT_ENCODING, encodings);
        }
    }
    headers.insert(CONTENT_SHA256, HeaderValue::from_static("STREAMING-UNSIGNED-PAYLOAD-TRAILER"));
    headers.insert(CONTENT_LENGTH, Encoder::framed_len(length, algorithm.line_len()).into());
    headers.insert(DECODED_LENGTH, length.into());
    headers.insert(TRAILER, algorithm.header().into());
    Some(Encoder::new(length))
}
