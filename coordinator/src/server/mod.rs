//! The port that members dial, for one cache or many.

#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use coopcache_mesh::{MemberId, PodId};
use futures::future::BoxFuture;
use parking_lot::RwLock;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::Coordinator;
use crate::authority::{AUTHORITY_LIFETIME, Authority, COORDINATOR_NAME, CertificateError};
use crate::enrolment::{Answer, Ask, Claim, Refusal, encode};
use crate::link::{self, Hold, Message, RequestLimits, Slot, tls};

const MAX_CONNECTIONS: usize = 16_384;
const MAX_ARRIVING_BYTES: u64 = 4 << 20;
const MAX_REQUESTS_BEFORE_ENROLMENT: u32 = 16;
const MAX_TOKEN_LEN: usize = 16 << 10;
const MAX_CACHE_NAME_LEN: usize = 512;
/// A connection that has not enrolled by then is closed.
pub(crate) const ENROLMENT_DEADLINE: Duration = Duration::from_secs(10);

/// Decides who may join.
pub trait Admission: Send + Sync + 'static {
    /// The pod that the claim's token proves, if that pod may join the claim's cache. The server
    /// checks that it is the pod that was claimed. Called on each connection, and then hourly.
    fn admit<'a>(&'a self, claim: &'a Claim) -> BoxFuture<'a, Result<PodId, Refusal>>;
}

/// Finds the coordinator of a cache.
pub trait Directory: Send + Sync + 'static {
    /// Called for every ask, so it must be quick.
    fn find(&self, cache: &str) -> Result<Arc<Coordinator>, Refusal>;
}

pub struct Server {
    issuing: RwLock<(Arc<Authority>, TlsAcceptor)>,
    admission: Arc<dyn Admission>,
    directory: Arc<dyn Directory>,
    limits: RequestLimits,
}

/// One connection's state.
struct Session {
    enrolled: OnceLock<(String, MemberId)>,
    slot: Slot,
    /// Only a connection that has not enrolled makes way for new ones.
    hold: OnceLock<Hold>,
    /// One enrolment at a time and none after a refusal, so that an unknown client costs one check.
    attempts: Semaphore,
    /// Limited, so that an unknown client cannot pile up answers by not reading them.
    requests_before_enrolment: AtomicU32,
    close: Notify,
}

impl Server {
    pub fn new(
        authority: Arc<Authority>,
        admission: Arc<dyn Admission>,
        directory: Arc<dyn Directory>,
    ) -> Result<Arc<Self>, CertificateError> {
        let acceptor = acceptor(&authority)?;
        let limits = RequestLimits::new(MAX_ARRIVING_BYTES);
        Ok(Arc::new(Self { issuing: RwLock::new((authority, acceptor)), admission, directory, limits }))
    }

    /// Takes up a rotated authority. Members learn of it as they renew their certificates.
    pub fn set_authority(&self, authority: Arc<Authority>) -> Result<(), CertificateError> {
        let acceptor = acceptor(&authority)?;
        *self.issuing.write() = (authority, acceptor);
        Ok(())
    }

    /// Serves for ever.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        self.serve_up_to(MAX_CONNECTIONS, listener).await;
    }

    async fn serve_up_to(self: Arc<Self>, limit: usize, listener: TcpListener) {
        link::accept_making_way(listener, limit, |tcp, slot| self.clone().serve_connection(tcp, slot)).await;
    }

    async fn serve_connection(self: Arc<Self>, tcp: TcpStream, slot: Slot) {
        let acceptor = self.issuing.read().1.clone();
        let stream = match tls::accept(&acceptor, tcp).await {
            Ok(stream) => stream,
            Err(error) => return tracing::debug!(%error, "a handshake failed"),
        };
        let session = Arc::new(Session {
            enrolled: OnceLock::new(),
            slot,
            hold: OnceLock::new(),
            attempts: Semaphore::new(1),
            requests_before_enrolment: AtomicU32::new(0),
            close: Notify::new(),
        });
        let handler = |request| self.clone().respond(session.clone(), request);
        let overdue = async {
            sleep(ENROLMENT_DEADLINE).await;
            if session.enrolled.get().is_some() {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            error = link::answer(stream, &self.limits, handler) => tracing::debug!(%error, "a connection ended"),
            () = overdue => {}
            () = session.close.notified() => {}
        }
    }

    async fn respond(self: Arc<Self>, session: Arc<Session>, request: Message) -> Message {
        if session.enrolled.get().is_none()
            && session.requests_before_enrolment.fetch_add(1, Relaxed) >= MAX_REQUESTS_BEFORE_ENROLMENT
        {
            session.close.notify_one();
        }
        let answer = match (serde_json::from_slice(&request.body), session.enrolled.get()) {
            (Ok(Ask::Enrol { claim, public_key }), _) => self.enrol(&session, &claim, &public_key).await,
            (Ok(Ask::Ring(ask)), Some((cache, member))) => match self.directory.find(cache) {
                Ok(coordinator) => Ok(Answer::Ring(coordinator.handle(*member, ask).await)),
                Err(refusal) => Err(refusal),
            },
            (Ok(Ask::Ring(_)), None) => Err(Refusal::Denied("the connection has not enrolled".into())),
            (Err(_), _) => Err(Refusal::Unavailable("it does not understand the request".into())),
        };
        encode(&answer.unwrap_or_else(Answer::Refused))
    }

    async fn enrol(&self, session: &Session, claim: &Claim, public_key: &str) -> Result<Answer, Refusal> {
        let Ok(attempt) = session.attempts.try_acquire() else {
            return Err(Refusal::Denied("a connection gets one attempt".into()));
        };
        let hold = session.slot.hold();
        if let Err(refusal) = self.check(claim).await {
            attempt.forget();
            return Err(refusal);
        }
        let authority = self.issuing.read().0.clone();
        let chain = authority
            .sign_member(public_key, &claim.cache, claim.member)
            .map_err(|error| Refusal::Denied(format!("the public key is unusable: {error}")))?;
        let claimed = (claim.cache.clone(), claim.member);
        if *session.enrolled.get_or_init(|| claimed.clone()) != claimed {
            return Err(Refusal::Denied("the connection belongs to another member".into()));
        }
        session.hold.get_or_init(|| hold);
        Ok(Answer::Enrolled { chain, bundle: authority.bundle() })
    }

    /// Only an admitted member learns whether a cache exists.
    async fn check(&self, claim: &Claim) -> Result<(), Refusal> {
        if claim.token.len() > MAX_TOKEN_LEN || claim.cache.len() > MAX_CACHE_NAME_LEN {
            return Err(Refusal::Denied("the token or the cache's name is too long".into()));
        }
        if let Err(Refusal::NotLeader) = self.directory.find(&claim.cache) {
            return Err(Refusal::NotLeader);
        }
        let admitted = match timeout(ENROLMENT_DEADLINE, self.admission.admit(claim)).await {
            Ok(Ok(pod)) if pod == claim.member.pod => Ok(()),
            Ok(Ok(_)) => Err(Refusal::Denied("the token belongs to another pod".into())),
            Ok(Err(refusal)) => Err(refusal),
            Err(_) => Err(Refusal::Unavailable("the token could not be checked in time".into())),
        };
        admitted.inspect_err(|refusal| {
            tracing::warn!(cache = ?claim.cache, member = %claim.member, %refusal, "refused a member");
        })?;
        self.directory.find(&claim.cache).map(drop)
    }
}

/// The server's key lives only in the memory that also holds the authority's, so a shorter life
/// would protect nothing.
fn acceptor(authority: &Authority) -> Result<TlsAcceptor, CertificateError> {
    tls::acceptor(&authority.issue_server(&[COORDINATOR_NAME.into()], AUTHORITY_LIFETIME)?, None)
}
