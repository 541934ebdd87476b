//! A member's connection to its coordinator, and the certificate that comes with it.

use std::io;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::MemberId;
use coopcache_mesh::membership::{CoordinatorAnswer, CoordinatorAsk};
use parking_lot::Mutex;
use rcgen::KeyPair;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::authority::{COORDINATOR_NAME, CertificateError, Identity, RENEW_AFTER, new_key};
use crate::enrolment::{Answer, Ask, Claim, Refusal, encode};
use crate::link::{Caller, Redialer, tls};
use crate::server::ENROLMENT_DEADLINE;

/// How many times one attempt dials, while a Service keeps picking replicas that do not lead.
const DIALS_FOR_LEADER: usize = 6;
const RENEWAL_CHECK: Duration = Duration::from_secs(60);

/// What a member proves itself with.
pub enum Token {
    Fixed(String),
    /// Read on each use, since the kubelet replaces it.
    File(PathBuf),
}

/// All that a member needs to find its coordinator and be let in.
pub struct Invitation {
    /// `host:port`.
    pub coordinator: String,
    pub cache: String,
    /// The authorities to trust, in PEM, until the coordinator sends newer ones.
    pub bundle: String,
    pub token: Token,
}

/// A member's means to dial its peers and to be dialled.
#[derive(Clone)]
pub struct Credentials {
    pub connector: TlsConnector,
    pub acceptor: TlsAcceptor,
    pub issued: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ClientError {
    #[error("{0}")]
    Unreachable(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

fn unreachable(cause: impl ToString) -> ClientError {
    ClientError::Unreachable(cause.to_string())
}

pub struct Client {
    invitation: Invitation,
    member: MemberId,
    key: KeyPair,
    connector: Mutex<TlsConnector>,
    redialer: Redialer<ClientError>,
    credentials: Mutex<Option<Credentials>>,
}

impl Client {
    /// Makes the member's key. Dials nothing until the first call.
    pub fn new(invitation: Invitation, member: MemberId) -> Result<Arc<Self>, CertificateError> {
        Ok(Arc::new(Self {
            connector: Mutex::new(tls::connector(&invitation.bundle, None)?),
            invitation,
            member,
            key: new_key()?,
            redialer: Redialer::default(),
            credentials: Mutex::default(),
        }))
    }

    pub fn invitation(&self) -> &Invitation {
        &self.invitation
    }

    /// `None` until the member has enrolled.
    pub fn credentials(&self) -> Option<Credentials> {
        self.credentials.lock().clone()
    }

    /// Dials and enrols first, if need be.
    pub async fn call(self: &Arc<Self>, ask: CoordinatorAsk) -> Result<CoordinatorAnswer, ClientError> {
        match self.ask(&self.connect().await?, &Ask::Ring(ask)).await? {
            Answer::Ring(answer) => Ok(answer),
            _ => Err(unreachable("the coordinator answered another question")),
        }
    }

    /// Renews the certificate whenever it is due, for ever.
    pub async fn keep_renewed(self: Arc<Self>) {
        loop {
            sleep(RENEWAL_CHECK).await;
            if self.credentials().is_some_and(|credentials| credentials.issued.elapsed() >= RENEW_AFTER)
                && let Err(error) = self.renew().await
            {
                tracing::warn!(%error, "cannot renew the member's certificate");
            }
        }
    }

    pub async fn renew(self: &Arc<Self>) -> Result<(), ClientError> {
        self.enrol(&self.connect().await?).await
    }

    async fn connect(self: &Arc<Self>) -> Result<Caller, ClientError> {
        self.redialer.connect(|| self.clone().dial()).await
    }

    async fn dial(self: Arc<Self>) -> Result<Caller, ClientError> {
        let connector = self.connector.lock().clone();
        let mut failure = ClientError::from(Refusal::NotLeader);
        for _ in 0..DIALS_FOR_LEADER {
            match tls::dial(&connector, &self.invitation.coordinator, COORDINATOR_NAME).await {
                Ok(link) => match self.enrol(&link).await {
                    Err(ClientError::Refused(Refusal::NotLeader)) => {}
                    enrolled => return enrolled.map(|()| link),
                },
                // A replica that does not lead may also just hang up.
                Err(error) if matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe) => {
                    failure = unreachable(error);
                }
                Err(error) => return Err(unreachable(error)),
            }
        }
        Err(failure)
    }

    async fn enrol(&self, link: &Caller) -> Result<(), ClientError> {
        let token = self.token().map_err(unreachable)?;
        let claim = Claim { cache: self.invitation.cache.clone(), member: self.member, token };
        let ask = Ask::Enrol { claim, public_key: self.key.public_key_pem() };
        match timeout(ENROLMENT_DEADLINE, self.ask(link, &ask)).await.map_err(unreachable)?? {
            Answer::Enrolled { chain, bundle } => self.install(chain, &bundle).map_err(unreachable),
            _ => Err(unreachable("the coordinator answered another question")),
        }
    }

    fn install(&self, chain: String, bundle: &str) -> Result<(), CertificateError> {
        let identity = Identity { chain, key: self.key.serialize_pem() };
        let connector = tls::connector(bundle, Some(&identity))?;
        let acceptor = tls::acceptor(&identity, Some(bundle))?;
        *self.connector.lock() = tls::connector(bundle, None)?;
        *self.credentials.lock() = Some(Credentials { connector, acceptor, issued: Instant::now() });
        Ok(())
    }

    fn token(&self) -> io::Result<String> {
        match &self.invitation.token {
            Token::Fixed(token) => Ok(token.clone()),
            Token::File(path) => {
                std::fs::read_to_string(path).map(|token| token.trim().into()).map_err(|error| {
                    io::Error::other(format!("cannot read the token in {}: {error}", path.display()))
                })
            }
        }
    }

    async fn ask(&self, link: &Caller, ask: &Ask) -> Result<Answer, ClientError> {
        let reply = link.call(encode(ask)).await.map_err(unreachable)?;
        match serde_json::from_slice(&reply.body).map_err(unreachable)? {
            Answer::Refused(refusal) => {
                // The next call dials afresh, and may find the leader.
                self.redialer.hang_up();
                Err(refusal.into())
            }
            answer => Ok(answer),
        }
    }
}
