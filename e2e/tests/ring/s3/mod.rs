//! The S3 front door, where stores and proxies are known to go wrong.

mod faults;
mod forms;
mod http;
mod quirks;
mod reads;
mod sightings;
mod terms;
mod writes;

use std::net::SocketAddr;

use coopcache_e2e::{Answer, Client, PATIENCE, Ring};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::MIB;

const BLOCK: usize = 64 << 10;

/// Two members with small blocks, whose records only a write can change.
fn two_members() -> coopcache_e2e::Builder {
    Ring::builder().members(2).spec(json!({"blockSize": "64Ki", "origin": {"revalidateAfter": "Never"}}))
}

/// Two members before an origin whose every byte `script` spells out. It gets the head of each request for
/// an object, with each byte as one letter, and the connection, which is good for that request alone.
async fn scripted<F: Future<Output = ()> + Send>(
    script: impl Fn(String, Raw) -> F + Clone + Send + 'static,
) -> Ring {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (mut raw, script) = (Raw(socket), script.clone());
            tokio::spawn(async move {
                match raw.head().await {
                    head if head.contains(" /test/") => script(head, raw).await,
                    _ => raw.answer(200, "", "").await,
                }
            });
        }
    });
    two_members().spec(json!({"origin": {"endpoint": endpoint}})).start().await
}

async fn get(client: &Client, target: &str, headers: &[(&str, &str)]) -> Answer {
    client.send("GET", target, headers, "").await.unwrap()
}

#[track_caller]
fn assert_error(answer: &Answer, status: u16, code: &str) {
    let is_it = answer.status == status && answer.text().contains(&format!("<Code>{code}</Code>"));
    assert!(is_it, "expected {status} {code}, got {} {}", answer.status, answer.text());
}

/// A connection on which a test spells out every byte, and reads only when it chooses.
struct Raw(TcpStream);

impl Raw {
    async fn open(address: SocketAddr, request: impl AsRef<[u8]>) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(64 << 10).unwrap();
        let mut raw = Self(socket.connect(address).await.unwrap());
        raw.send(request).await;
        raw
    }

    /// Starts a GET, and reads no further than its head.
    async fn stalled(client: &Client, key: &str) -> Self {
        let mut raw =
            Self::open(client.address, format!("GET /test/{key} HTTP/1.1\r\nConnection: close\r\n\r\n"))
                .await;
        assert!(raw.head().await.starts_with("HTTP/1.1 200"));
        raw
    }

    async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
    }

    /// Answers as an origin. Each of `lines` ends in CRLF.
    async fn answer(&mut self, status: u16, lines: impl AsRef<[u8]>, body: &str) {
        let start = format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n", body.len());
        self.send([start.as_bytes(), lines.as_ref(), b"\r\n", body.as_bytes()].concat()).await;
    }

    async fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        timeout(PATIENCE, self.0.read_exact(&mut bytes)).await.unwrap().unwrap();
        bytes
    }

    async fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(timeout(PATIENCE, self.0.read_u8()).await.unwrap().unwrap().into());
        }
        head
    }

    /// All that comes until the connection closes or breaks.
    async fn rest(mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        _ = timeout(PATIENCE, self.0.read_to_end(&mut rest)).await.unwrap();
        rest
    }

    async fn text(self) -> String {
        String::from_utf8_lossy(&self.rest().await).into_owned()
    }
}
