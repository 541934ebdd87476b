use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use coopcache_mesh::membership::{CoordinatorAnswer, CoordinatorAsk};
use futures::future::ready;
use tempfile::TempDir;

use super::*;
use crate::authority::{member_in, member_name};
use crate::client::{Client, ClientError, Invitation, Token};
use crate::file_store::FileStore;
use crate::{Setup, TokioRuntime};

/// Two caches behind one port. A token is its pod's number.
struct Operator {
    coordinator: Arc<Coordinator>,
    /// How many more lookups are answered as a follower would.
    following: AtomicUsize,
    admissions: AtomicUsize,
}

impl Admission for Operator {
    fn admit<'a>(&'a self, claim: &'a Claim) -> BoxFuture<'a, Result<PodId, Refusal>> {
        self.admissions.fetch_add(1, SeqCst);
        Box::pin(ready(claim.token.parse().map(PodId).map_err(|_| Refusal::Denied("unknown".into()))))
    }
}

impl Directory for Operator {
    fn find(&self, cache: &str) -> Result<Arc<Coordinator>, Refusal> {
        match cache {
            _ if self.following.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok() => {
                Err(Refusal::NotLeader)
            }
            "a" | "b" => Ok(self.coordinator.clone()),
            _ => Err(Refusal::NoSuchCache),
        }
    }
}

struct Fixture {
    operator: Arc<Operator>,
    authority: Arc<Authority>,
    server: Arc<Server>,
    address: String,
    folder: TempDir,
}

fn member(pod: u128) -> MemberId {
    MemberId { pod: PodId(pod), incarnation: u64::MAX }
}

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

impl Fixture {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let setup = Setup {
            runtime: Arc::new(TokioRuntime),
            store: Arc::new(FileStore::open(folder.path()).unwrap()),
            is_leader: Arc::new(|| true),
            spec: Default::default(),
            one_machine: true,
        };
        let coordinator = Coordinator::start(setup).await.unwrap();
        let operator = Arc::new(Operator { coordinator, following: 0.into(), admissions: 0.into() });
        let authority = Arc::new(Authority::generate().unwrap());
        let server = Server::new(authority.clone(), operator.clone(), operator.clone()).unwrap();
        let (listener, address) = listen().await;
        tokio::spawn(server.clone().serve(listener));
        Self { operator, authority, server, address, folder }
    }

    fn client(&self, cache: &str, pod: u128, token: Token) -> Arc<Client> {
        let (coordinator, bundle) = (self.address.clone(), self.authority.bundle());
        Client::new(Invitation { coordinator, cache: cache.into(), bundle, token }, member(pod)).unwrap()
    }

    async fn enrolled(&self, cache: &str, pod: u128) -> Arc<Client> {
        let client = self.client(cache, pod, Token::Fixed(pod.to_string()));
        client.renew().await.unwrap();
        client
    }
}

/// Who the callee, a member of cache `a`, takes the caller for.
async fn introduce(caller: &Client, callee: &Client, name: &str) -> std::io::Result<Option<MemberId>> {
    let (listener, address) = listen().await;
    let accept = async {
        let stream = tls::accept(&callee.credentials().unwrap().acceptor, listener.accept().await?.0).await?;
        Ok(member_in(&stream.get_ref().1.peer_certificates().unwrap()[0], "a"))
    };
    let connector = caller.credentials().unwrap().connector;
    let (dialled, accepted) = tokio::join!(tls::dial(&connector, &address, name), accept);
    dialled.and(accepted)
}

fn watch() -> CoordinatorAsk {
    CoordinatorAsk::Watch(Default::default())
}

#[tokio::test]
async fn a_certificate_names_one_member_of_one_cache() {
    let fixture = Fixture::new().await;
    let (one, two) = (fixture.enrolled("a", 1).await, fixture.enrolled("a", 2).await);
    let stranger = fixture.enrolled("b", 3).await;
    let name = member_name("a", member(2));
    assert_eq!(introduce(&one, &two, &name).await.unwrap(), Some(member(1)));
    assert_eq!(introduce(&stranger, &two, &name).await.unwrap(), None);

    let restarted = MemberId { incarnation: 7, ..member(2) };
    for name in [member_name("a", restarted), member_name("b", member(2)), COORDINATOR_NAME.into()] {
        assert!(tls::is_wrong_name(&introduce(&one, &two, &name).await.unwrap_err()), "{name}");
    }
    let foreigner = Fixture::new().await.enrolled("a", 1).await;
    assert!(introduce(&foreigner, &two, &name).await.is_err());
}

#[tokio::test]
async fn refusals_say_why() {
    let fixture = Fixture::new().await;
    let refusal = async |cache, token: &str| {
        let client = fixture.client(cache, 1, Token::Fixed(token.into()));
        let Err(ClientError::Refused(refusal)) = client.call(watch()).await else { panic!("not refused") };
        assert!(client.credentials().is_none());
        refusal
    };
    assert_eq!(refusal("a", "forged").await, Refusal::Denied("unknown".into()));
    assert_eq!(refusal("a", "2").await, Refusal::Denied("the token belongs to another pod".into()));
    assert_eq!(refusal("gone", "1").await, Refusal::NoSuchCache);
    assert_eq!(refusal("gone", "forged").await, Refusal::Denied("unknown".into()));
    fixture.operator.following.store(usize::MAX, SeqCst);
    assert_eq!(refusal("a", "1").await, Refusal::NotLeader);
}

#[tokio::test]
async fn a_stranger_gets_no_answers_and_one_attempt() {
    let fixture = Fixture::new().await;
    let connector = tls::connector(&fixture.authority.bundle(), None).unwrap();
    let link = tls::dial(&connector, &fixture.address, COORDINATOR_NAME).await.unwrap();
    let enrol = |token: &str| Ask::Enrol {
        claim: Claim { cache: "a".into(), member: member(1), token: token.into() },
        public_key: rcgen::KeyPair::generate().unwrap().public_key_pem(),
    };
    for ask in [Ask::Ring(watch()), enrol("forged"), enrol("1"), Ask::Ring(watch())] {
        let answer = serde_json::from_slice(&link.call(encode(&ask)).await.unwrap().body).unwrap();
        assert!(matches!(answer, Answer::Refused(Refusal::Denied(_))));
    }
    assert_eq!(fixture.operator.admissions.load(SeqCst), 1);
}

#[tokio::test]
async fn a_member_finds_the_leader_and_rereads_its_token() {
    let fixture = Fixture::new().await;
    let path = fixture.folder.path().join("token");
    std::fs::write(&path, "1\n").unwrap();
    let client = fixture.client("a", 1, Token::File(path.clone()));
    fixture.operator.following.store(3, SeqCst);
    assert!(!matches!(client.call(watch()).await, Err(_) | Ok(CoordinatorAnswer::Disbanded)));

    fixture.operator.following.store(1, SeqCst);
    assert_eq!(client.call(watch()).await.err(), Some(Refusal::NotLeader.into()));
    std::fs::write(&path, "expired").unwrap();
    assert_eq!(client.call(watch()).await.err(), Some(Refusal::Denied("unknown".into()).into()));
}

#[tokio::test]
async fn members_from_before_and_after_a_rotation_trust_each_other() {
    let fixture = Fixture::new().await;
    let old = fixture.enrolled("a", 1).await;
    let rotated = fixture.authority.rotate().unwrap().rotate().unwrap();
    let mut rotated = Authority::from_pem(&rotated.to_pem()).unwrap();
    fixture.server.set_authority(Arc::new(Authority::from_pem(&rotated.to_pem()).unwrap())).unwrap();
    // Its invitation holds the first authority alone.
    let new = fixture.enrolled("a", 2).await;
    let (old_name, new_name) = (member_name("a", member(1)), member_name("a", member(2)));
    assert_eq!(introduce(&old, &new, &new_name).await.unwrap(), Some(member(1)));
    assert_eq!(introduce(&new, &old, &old_name).await.unwrap(), Some(member(2)));

    rotated.forget_predecessors();
    fixture.server.set_authority(Arc::new(rotated)).unwrap();
    new.renew().await.unwrap();
    assert!(introduce(&old, &new, &new_name).await.is_err());
    old.renew().await.unwrap();
    assert_eq!(introduce(&old, &new, &new_name).await.unwrap(), Some(member(1)));
}

#[test]
fn a_damaged_authority_is_refused() {
    let [one, other] = [(); 2].map(|()| Authority::generate().unwrap());
    let pem = one.to_pem();
    for damaged in ["", &one.bundle(), &pem[..pem.len() - 60], &pem.replace(&one.bundle(), &other.bundle())] {
        assert!(Authority::from_pem(damaged).is_err());
    }
}

#[tokio::test]
async fn connections_that_have_not_enrolled_make_way() {
    let mut fixture = Fixture::new().await;
    let (listener, address) = listen().await;
    tokio::spawn(fixture.server.clone().serve_up_to(3, listener));
    fixture.address = address;
    let earlier = fixture.enrolled("a", 1).await;
    let mut idle = Vec::new();
    for _ in 0..10 {
        idle.push(TcpStream::connect(&fixture.address).await.unwrap());
    }
    fixture.enrolled("a", 2).await;
    let admissions = fixture.operator.admissions.load(SeqCst);
    earlier.call(watch()).await.unwrap();
    assert_eq!(fixture.operator.admissions.load(SeqCst), admissions, "it kept its connection");
}
