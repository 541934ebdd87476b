//! Processes that only pass bytes on: the least that anything in a cache's place can cost.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::{env, fs};

use anyhow::{Result, bail};
use coopcache_e2e::{Process, eventually, free_addresses};
use futures::FutureExt;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::rig::{KIB, Rig};

const BUFFER: usize = 256 * KIB;
const NAME: &str = "relay.test";

pub struct Relay {
    pub address: SocketAddr,
    pub process: Process,
}

impl Relay {
    pub async fn plain(rig: &Rig, upstream: SocketAddr) -> Self {
        Self::start(&rig.new_folder(), "plain", upstream).await
    }

    /// Two relays with TLS between them. The first takes the clients.
    pub async fn tls_pair(rig: &Rig, upstream: SocketAddr) -> [Self; 2] {
        let folder = rig.new_folder();
        let identity = rcgen::generate_simple_self_signed([NAME.into()]).expect("a certificate");
        fs::write(folder.join("certificate"), identity.cert.der()).expect("a file");
        fs::write(folder.join("key"), identity.signing_key.serialize_der()).expect("a file");
        let far = Self::start(&folder, "accept-tls", upstream).await;
        [Self::start(&folder, "connect-tls", far.address).await, far]
    }

    async fn start(folder: &Path, mode: &str, upstream: SocketAddr) -> Self {
        let [address] = free_addresses();
        let mut command = Command::new(env::current_exe().expect("the program's own path"));
        command.current_dir(folder).args(["--relay", mode, &address.to_string(), &upstream.to_string()]);
        let process = Process::spawn(command, &folder.join(format!("{mode}.log")));
        eventually("a relay listens", async || TcpStream::connect(address).await.is_ok()).await;
        Self { address, process }
    }
}

/// The relay's own process.
pub async fn serve(mode: &str, address: &str, upstream: &str) -> Result<()> {
    let (listener, upstream) = (TcpListener::bind(address).await?, upstream.parse()?);
    loop {
        tokio::spawn(converse(mode.to_owned(), listener.accept().await?.0, upstream));
    }
}

async fn converse(mode: String, near: TcpStream, upstream: SocketAddr) -> Result<()> {
    let far = TcpStream::connect(upstream).await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    // The cipher that members use.
    let cipher_suites = vec![cipher_suite::TLS13_AES_128_GCM_SHA256];
    let provider = || Arc::new(CryptoProvider { cipher_suites, ..default_provider() });
    // rustls would read its socket 4 KiB at a time.
    let buffered = |tcp| BufReader::with_capacity(BUFFER, tcp);
    match &*mode {
        "plain" => join(near, far).await,
        "accept-tls" => {
            let key = PrivatePkcs8KeyDer::from(fs::read("key")?);
            let config = ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_single_cert(vec![fs::read("certificate")?.into()], key.into())?;
            let acceptor = TlsAcceptor::from(Arc::new(config));
            join(acceptor.accept_with(buffered(near), |tls| tls.set_buffer_limit(None)).await?, far).await
        }
        "connect-tls" => {
            let mut roots = RootCertStore::empty();
            roots.add(fs::read("certificate")?.into())?;
            let config = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots)
                .with_no_client_auth();
            let connector = TlsConnector::from(Arc::new(config));
            join(near, connector.connect(NAME.try_into()?, buffered(far)).await?).await
        }
        _ => bail!("a relay has no mode {mode:?}"),
    }
}

async fn join(near: impl AsyncRead + AsyncWrite, far: impl AsyncRead + AsyncWrite) -> Result<()> {
    let ((from_near, to_near), (from_far, to_far)) = (io::split(near), io::split(far));
    tokio::select! {
        ended = pump(from_near, to_far) => ended,
        ended = pump(from_far, to_near) => ended,
    }
}

/// Writes all that has arrived at once. `io::copy` would write each TLS record by itself.
async fn pump(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER);
    while from.read_buf(&mut buffer).await? > 0 {
        while buffer.len() < BUFFER && matches!(from.read_buf(&mut buffer).now_or_never(), Some(Ok(1..))) {}
        to.write_all(&buffer).await?;
        to.flush().await?;
        buffer.clear();
    }
    Ok(())
}
