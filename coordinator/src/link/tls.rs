//! TLS for links: version 1.3 alone, the cache's own authority alone, and the protocol by ALPN.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::wire::{OLDEST_PROTOCOL, PROTOCOL};
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider, kx_group};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, CommonState, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::{Caller, Socket};
use crate::authority::{CertificateError, Identity};

const CONNECT_DEADLINE: Duration = Duration::from_millis(1500);
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(5);

fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        // The fastest first: every remote hit is encrypted once and decrypted once.
        cipher_suites: vec![cipher_suite::TLS13_AES_128_GCM_SHA256, cipher_suite::TLS13_AES_256_GCM_SHA384],
        kx_groups: vec![kx_group::X25519, kx_group::SECP256R1],
        ..default_provider()
    })
}

/// The newest first, since a server picks the first of its own that the client offers.
fn protocols() -> Vec<Vec<u8>> {
    (OLDEST_PROTOCOL..=PROTOCOL).rev().map(protocol_name).collect()
}

fn protocol_name(version: u16) -> Vec<u8> {
    format!("coopcache/{version}").into_bytes()
}

/// The version that a handshake agreed on, at either end.
pub fn agreed_protocol(connection: &CommonState) -> io::Result<u16> {
    (OLDEST_PROTOCOL..=PROTOCOL)
        .find(|&version| connection.alpn_protocol() == Some(&protocol_name(version)[..]))
        .ok_or_else(|| io::Error::other("the other end names no protocol that this release speaks"))
}

pub(crate) fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, CertificateError> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>()?;
    if found.is_empty() { Err(CertificateError::new("there is no PEM certificate in it")) } else { Ok(found) }
}

fn roots(bundle: &str) -> Result<Arc<RootCertStore>, CertificateError> {
    let mut roots = RootCertStore::empty();
    certificates(bundle)?.into_iter().try_for_each(|certificate| roots.add(certificate))?;
    Ok(Arc::new(roots))
}

fn key(identity: &Identity) -> Result<PrivateKeyDer<'static>, CertificateError> {
    Ok(PrivateKeyDer::from_pem_slice(identity.key.as_bytes())?)
}

/// Dials servers that `bundle` vouches for, and shows them `identity` if there is one.
pub fn connector(bundle: &str, identity: Option<&Identity>) -> Result<TlsConnector, CertificateError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(roots(bundle)?);
    let mut config = match identity {
        Some(identity) => builder.with_client_auth_cert(certificates(&identity.chain)?, key(identity)?)?,
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = protocols();
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config).into())
}

/// Shows `identity`. With a bundle of `clients`, accepts only those that it vouches for.
pub fn acceptor(identity: &Identity, clients: Option<&str>) -> Result<TlsAcceptor, CertificateError> {
    let verifier = match clients {
        Some(bundle) => WebPkiClientVerifier::builder_with_provider(roots(bundle)?, provider()).build()?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(&identity.chain)?, key(identity)?)?;
    config.alpn_protocols = protocols();
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}

/// Opens a link to the holder of a certificate for `name`.
pub async fn dial(connector: &TlsConnector, address: &str, name: &str) -> io::Result<Caller> {
    let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
    let tcp = timeout(CONNECT_DEADLINE, TcpStream::connect(address)).await??;
    let handshake = connector.connect_with(name, Socket::new(tcp), |tls| tls.set_buffer_limit(None));
    let stream: client::TlsStream<Socket> = timeout(HANDSHAKE_DEADLINE, handshake).await??;
    Ok(Caller::speaking(agreed_protocol(stream.get_ref().1)?, stream))
}

pub async fn accept(acceptor: &TlsAcceptor, tcp: TcpStream) -> io::Result<server::TlsStream<Socket>> {
    let handshake = acceptor.accept_with(Socket::new(tcp), |tls| tls.set_buffer_limit(None));
    let stream = timeout(HANDSHAKE_DEADLINE, handshake).await??;
    agreed_protocol(stream.get_ref().1)?;
    Ok(stream)
}

/// Whether a dial failed because the server holds a good certificate for another name.
pub fn is_wrong_name(error: &io::Error) -> bool {
    use rustls::CertificateError::{NotValidForName, NotValidForNameContext};
    matches!(
        error.get_ref().and_then(|inner| inner.downcast_ref()),
        Some(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }))
    )
}
