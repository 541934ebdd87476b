//! A server on loopback that answers as a test tells it to, however wrongly.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

/// Keeps the connection open and says nothing.
pub const SILENCE: &str = "silence";

type Script = Arc<dyn Fn(usize, &str) -> String + Send + Sync>;

pub struct Mock {
    pub url: String,
    requests: Arc<Mutex<Vec<String>>>,
    _server: AbortOnDropHandle<()>,
}

/// An answer with these header lines, each ending in CRLF.
pub fn answer(status: u16, lines: &str, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n{lines}\r\n{body}", body.len())
}

pub fn error(status: u16, code: &str) -> String {
    answer(status, "", &format!("<Error><Code>{code}</Code></Error>"))
}

impl Mock {
    /// `script` is given the number of earlier requests, and the text of this one.
    pub async fn start(script: impl Fn(usize, &str) -> String + Send + Sync + 'static) -> Self {
        Self::start_with(None, Arc::new(script)).await
    }

    /// Gives these answers in turn, and the last one from then on.
    pub async fn answering(answers: &[String]) -> Self {
        let answers = answers.to_vec();
        Self::start(move |earlier, _| answers[earlier.min(answers.len() - 1)].clone()).await
    }

    pub async fn start_with(tls: Option<TlsAcceptor>, script: Script) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url =
            format!("{}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr().unwrap());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let log = requests.clone();
        let server = tokio::spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                let (tls, script, log) = (tls.clone(), script.clone(), log.clone());
                tokio::spawn(async move {
                    match tls {
                        Some(tls) => converse(tls.accept(tcp).await.ok()?, script, &log).await,
                        None => converse(tcp, script, &log).await,
                    }
                });
            }
        });
        Self { url, requests, _server: AbortOnDropHandle::new(server) }
    }

    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().clone()
    }
}

async fn converse(
    mut socket: impl AsyncRead + AsyncWrite + Unpin,
    script: Script,
    log: &Mutex<Vec<String>>,
) -> Option<()> {
    let mut request = String::new();
    while !request.ends_with("\r\n\r\n") {
        request.push(socket.read_u8().await.ok()?.into());
    }
    let length = request.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    (&mut socket).take(length.unwrap_or(0)).read_to_string(&mut request).await.ok()?;
    let answer = {
        let mut log = log.lock();
        log.push(request.clone());
        script(log.len() - 1, &request)
    };
    if answer == SILENCE {
        socket.read_u8().await.ok()?;
    }
    socket.write_all(answer.as_bytes()).await.ok()?;
    // An answer that keeps the connection alive is the worst case: it ends as the next request arrives.
    if answer.contains("Connection: keep-alive") {
        socket.read_u8().await.ok()?;
    }
    socket.shutdown().await.ok()
}
