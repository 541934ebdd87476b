//! The loop that moves frames in both directions, the same at either end of a link.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncBufRead, AsyncWrite};
use tokio::sync::mpsc::UnboundedReceiver;

use super::frame::{Decoder, Frame, Head};
use super::outbox::Outbox;

/// The bytes moved in one direction before the thread's other tasks get a turn.
const TURN_LEN: usize = 256 << 10;
/// A connection with this much unsent has stopped reading its replies, and is closed.
const MAX_QUEUED: usize = 256 << 20;

/// What a link runs over.
pub trait Stream: AsyncBufRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncBufRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

/// What one end does with frames.
pub(super) trait End {
    /// Whether to keep the frame that begins with `head`.
    fn wants(&mut self, head: &Head, outbox: &mut Outbox) -> bool;
    fn receive(&mut self, frame: Frame, outbox: &mut Outbox);
    /// Whether a queued frame is still worth sending.
    fn still_sends(&self, _frame: &Frame) -> bool {
        true
    }
    /// Some bytes have arrived.
    fn heard(&self) {}
}

/// Runs until the stream ends or fails, or `queue` loses its last sender.
pub(super) async fn pump(stream: impl Stream, queue: UnboundedReceiver<Frame>, end: impl End) -> io::Error {
    let mut pump = Pump { stream, queue, end, decoder: Decoder::default(), outbox: Outbox::default() };
    loop {
        if let Err(error) = poll_fn(|cx| pump.poll_turn(cx)).await {
            return error;
        }
        tokio::task::yield_now().await;
    }
}

struct Pump<S, E> {
    stream: S,
    queue: UnboundedReceiver<Frame>,
    end: E,
    decoder: Decoder,
    outbox: Outbox,
}

impl<S: Stream, E: End> Pump<S, E> {
    /// Ready when a direction has used up its turn. Reading never waits for writing, so two ends
    /// cannot block each other.
    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let read = self.poll_read(cx)?;
        while let Poll::Ready(frame) = self.queue.poll_recv(cx) {
            self.outbox.push(frame.ok_or_else(|| io::Error::other("the connection is not needed"))?);
        }
        let written = self.poll_write(cx)?;
        if self.outbox.queued() > MAX_QUEUED {
            return Poll::Ready(Err(io::Error::other("the other end has stopped reading")));
        }
        if read.is_ready() || written.is_ready() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, end, decoder, outbox, .. } = self;
        let mut moved = 0;
        while moved < TURN_LEN {
            let mut input = ready!(Pin::new(&mut *stream).poll_fill_buf(cx))?;
            let len = input.len();
            if len == 0 {
                return Poll::Ready(Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "the other end closed",
                )));
            }
            end.heard();
            while let Some(frame) =
                decoder.decode(&mut input, |head| end.wants(head, outbox)).map_err(io::Error::other)?
            {
                end.receive(frame, outbox);
            }
            Pin::new(&mut *stream).consume(len);
            moved += len;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut moved = 0;
        loop {
            // TLS takes whatever it is given. Waiting for it to drain keeps the queue here, where
            // small frames can overtake.
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            if !self.outbox.prepare(|frame| self.end.still_sends(frame)) {
                return Poll::Pending;
            }
            if moved >= TURN_LEN {
                return Poll::Ready(Ok(()));
            }
            let mut slices = [IoSlice::new(&[]); 96];
            let slices = self.outbox.slices(&mut slices);
            let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices))?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.outbox.advance(written);
            moved += written;
        }
    }
}
