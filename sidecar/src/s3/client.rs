//! The socket to one app, and its two buffers.

use std::io::{self, IoSlice};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::refusal::{Abort, Refusal};
use super::response::ResponseMode;
use super::{backlog, pages};

const HEAD_BUFFER: usize = 2 << 10;
pub const BODY_BUFFER: usize = 32 << 10;
/// The most unsent bytes in a socket whose send buffer is limited. Otherwise it holds megabytes.
pub const SMALL_SEND_BUFFER: u32 = 64 << 10;
/// An app that reads nothing for this long has stopped for good.
const STALLED_READER: Duration = Duration::from_secs(300);
/// The longest that an app may pause in a request's body.
const STALLED_WRITER: Duration = Duration::from_secs(60);
/// How long the rest of a refused request is read and dropped.
const LINGER: Duration = Duration::from_secs(10);

pub struct Client {
    socket: TcpStream,
    pub input: BytesMut,
    /// Heads and framing that have yet to be sent. Bodies are never copied here.
    pub output: Vec<u8>,
    pub mode: ResponseMode,
    /// How much of `input` is the current request's head.
    pub head_len: usize,
    /// Whether some of the request's body is still to come, so that no request can follow it.
    pub body_unread: bool,
    /// Whether an answer has begun, after which a failure can only break the connection.
    pub answering: bool,
    input_has_grown: bool,
    send_buffer_is_limited: bool,
}

impl Client {
    pub fn new(socket: TcpStream) -> Self {
        _ = socket.set_nodelay(true);
        Self {
            socket,
            input: BytesMut::new(),
            output: Vec::new(),
            mode: ResponseMode::default(),
            head_len: 0,
            body_unread: false,
            answering: false,
            input_has_grown: false,
            send_buffer_is_limited: false,
        }
    }

    /// Reads more of a head. Returns false once the app has gone.
    pub async fn read_head(&mut self) -> bool {
        self.input.reserve(HEAD_BUFFER);
        matches!(self.socket.read_buf(&mut self.input).await, Ok(1..))
    }

    pub fn drop_head(&mut self) {
        self.input.advance(std::mem::take(&mut self.head_len));
    }

    fn send_continue(&mut self) {
        if std::mem::take(&mut self.mode.expects_continue) {
            self.output.extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
    }

    /// Reads more of a body, first sending `100 Continue` if the app is waiting for that.
    pub async fn read_body(&mut self) -> Result<(), Abort> {
        self.send_continue();
        self.send(&[]).await?;
        if self.input.capacity() - self.input.len() < HEAD_BUFFER {
            self.input.reserve(BODY_BUFFER);
            self.input_has_grown = true;
        }
        match timeout(STALLED_WRITER, self.socket.read_buf(&mut self.input)).await {
            Ok(Ok(1..)) => Ok(()),
            Ok(Ok(0)) => Err(Refusal::incomplete_body().into()),
            Ok(Err(error)) => Err(Abort::reset(format_args!("cannot read from the app: {error}"))),
            Err(_) => {
                Err(Refusal::bad("RequestTimeout", format!("The body paused for {STALLED_WRITER:?}.")).into())
            }
        }
    }

    /// Returns once an app that was waiting for `100 Continue` has stopped waiting.
    pub async fn sends_uninvited(&self) {
        if self.input.is_empty() {
            _ = self.socket.peek(&mut [0]).await;
        }
    }

    /// Marks the start of the answer, and returns how it must be framed.
    pub fn begin_answer(&mut self) -> ResponseMode {
        self.answering = true;
        self.mode.keep_alive &= !self.body_unread;
        // Sent even for an empty body: botocore remembers a status that comes in place of `100
        // Continue`, and mistakes it for the status of its next upload on the connection.
        if self.mode.keep_alive {
            self.send_continue();
        }
        self.mode
    }

    /// Sends as much of `output` and then `body` as the socket takes, without waiting.
    /// Returns how much of `body` went.
    pub fn try_send(&mut self, body: &[u8]) -> Result<usize, Abort> {
        let mut sent = 0;
        let result = self.socket.try_io(Interest::WRITABLE, || {
            sent = pages::send(&self.socket, &self.output, body).unwrap_or_else(|| {
                let slices = [IoSlice::new(&self.output), IoSlice::new(body)];
                SockRef::from(&self.socket).send_vectored_with_flags(&slices, libc::MSG_NOSIGNAL)
            })?;
            // A short write means that the socket is full. Saying so spares a call that would fail.
            if sent < self.output.len() + body.len() { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        if let Err(error) = result
            && error.kind() != io::ErrorKind::WouldBlock
        {
            return Err(Abort::reset(format_args!("cannot write to the app: {error}")));
        }
        let of_output = sent.min(self.output.len());
        self.output.drain(..of_output);
        Ok(sent - of_output)
    }

    pub fn limit_send_buffer(&mut self, limited: bool) {
        if std::mem::replace(&mut self.send_buffer_is_limited, limited) != limited {
            #[cfg(target_os = "linux")]
            SockRef::from(&self.socket)
                .set_tcp_notsent_lowat(if limited { SMALL_SEND_BUFFER } else { 0 })
                .ok();
        }
    }

    /// Whether the socket takes more within `max_wait`.
    pub async fn writable_within(&self, max_wait: Duration) -> bool {
        timeout(max_wait, self.socket.writable()).await.is_ok()
    }

    /// Returns if the app resets the connection, as it does by closing with an answer unread. An app
    /// that has only stopped sending may still be reading.
    pub async fn hung_up(&self) {
        if !self.socket.ready(Interest::ERROR).await.is_ok_and(|ready| ready.is_error()) {
            std::future::pending().await
        }
    }

    /// Waits for the start of an answer for as long as the app does. An app that has given up looks
    /// like one that has only stopped sending, so either is given some seconds first.
    pub async fn while_waiting<T>(&self, answer: impl Future<Output = T>) -> Result<T, Abort> {
        const LOOK_EVERY: Duration = Duration::from_secs(15);
        let gave_up = async {
            loop {
                tokio::time::sleep(LOOK_EVERY).await;
                let ready = self.socket.ready(Interest::READABLE).await;
                if !ready.is_ok_and(|ready| !ready.is_read_closed()) {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            answer = answer => Ok(answer),
            () = gave_up => Err(Abort::reset("the app stopped waiting")),
        }
    }

    /// Waits for the app to read on, and gives up on one that has stopped for good.
    pub async fn writable(&self) -> Result<(), Abort> {
        let (mut wait, mut before) = (STALLED_READER / 10, None);
        while !self.writable_within(wait).await {
            let unread = Box::pin(backlog::unread(&self.socket)).await;
            if before.replace(unread) == Some(unread) {
                return Err(Abort::reset("the app stopped reading"));
            }
            wait = STALLED_READER;
        }
        Ok(())
    }

    /// Sends all of `output` and then `body`.
    pub async fn send(&mut self, mut body: &[u8]) -> Result<(), Abort> {
        while !(body.is_empty() && self.output.is_empty()) {
            body = &body[self.try_send(body)?..];
            if !(body.is_empty() && self.output.is_empty()) {
                self.writable().await?;
            }
        }
        Ok(())
    }

    /// Forgets the request that has been answered. Returns whether another may follow.
    pub fn next_request(&mut self) -> bool {
        self.drop_head();
        self.answering = false;
        if std::mem::take(&mut self.input_has_grown) {
            self.input = BytesMut::from(&self.input[..]);
        }
        self.mode.keep_alive
    }

    /// Closing with input unread would reset the connection, and lose the app its answer.
    pub async fn close(mut self) {
        if !self.body_unread && self.input.is_empty() {
            return;
        }
        _ = self.socket.shutdown().await;
        _ = timeout(LINGER, tokio::io::copy(&mut self.socket, &mut tokio::io::sink())).await;
    }

    /// Resets the connection, so that no client mistakes a truncated body for a whole one.
    pub fn reset(self) {
        _ = SockRef::from(&self.socket).set_linger(Some(Duration::ZERO));
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Read;

    use tokio::net::TcpListener;
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reader_is_cut_off_only_once_it_stops() {
        for bytes_a_second in [2 << 10, 1] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let mut app = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let mut client = Client::new(listener.accept().await.unwrap().0);
            let reads_until = Instant::now() + 4 * STALLED_READER;
            let read = async {
                while Instant::now() < reads_until {
                    sleep(Duration::from_secs(1)).await;
                    app.read_exact(&mut vec![0; bytes_a_second]).unwrap();
                }
            };
            let send = async {
                let block = vec![0; 1 << 20];
                while client.send(&block).await.is_ok() {}
                assert!(Instant::now() > reads_until, "cut off at {bytes_a_second} bytes a second");
            };
            tokio::join!(read, send);
        }
    }
}
