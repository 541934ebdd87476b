//! `coopcache demo`: an origin, a coordinator and three members in one process, on real sockets.

mod job;
pub mod origin;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use coopcache_mesh::membership::RingState;
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::view::Role;
use coopcache_mesh::{KeyHash, PodId};
use http::Request;
use http_body_util::BodyExt;
use tokio::net::TcpListener;
use tokio::time::timeout;

use self::job::Job;
use self::origin::{ACCESS_KEY, MemoryOrigin, SECRET_KEY};
use crate::origin::Settings;
use crate::process::{self, StopSignals, say};
use crate::sidecar::{Setup, Sidecar};
use crate::standalone::{JoinFile, Standalone};

const BUCKET: &str = "demo";
const KEY: &str = "hello.txt";
/// About what a cloud store takes to answer.
const ORIGIN_LATENCY: Duration = Duration::from_millis(30);
const DEADLINE: Duration = Duration::from_secs(30);

struct Pod {
    name: char,
    s3: SocketAddr,
    admin: SocketAddr,
    sidecar: Sidecar,
}

pub async fn run(once: bool) -> Result<()> {
    let mut signals = StopSignals::catch()?;
    let store = MemoryOrigin::default();
    let first = Bytes::from("Hello from the origin.\n");
    store.put(BUCKET, KEY, first.clone());
    let job = Job::stored_in(&store);
    // The job does not sign its requests.
    store.make_public();
    let listener = listen(0)?;
    let origin = listener.local_addr()?;
    let endpoint = format!("http://{origin}");
    tokio::spawn(store.serve(listener, ORIGIN_LATENCY));

    let mut spec = CacheSpec::default();
    spec.origin.endpoint = Some(endpoint.clone());
    let state =
        tempfile::tempdir().context("cannot make a temporary folder. Set TMPDIR to one that is writable")?;
    let listener = listen(0)?;
    let address = listener.local_addr()?.to_string();
    let coordinator = Standalone::start(("demo".into(), spec), state.path(), listener, address).await?;
    let join = &coordinator.join;
    let pods = [Pod::start(join, 'A', 17400)?, Pod::start(join, 'B', 17410)?, Pod::start(join, 'C', 17420)?];

    say(format_args!("origin    {endpoint}  in memory, slowed to {ORIGIN_LATENCY:?} a request"));
    for pod in &pods {
        say(format_args!("member {}  http://{}", pod.name, pod.s3));
    }
    timeout(DEADLINE, tour(&pods, first)).await.context("the ring did not answer in time")??;
    let [a, b, _] = &pods;
    let compared = job.compare(origin, [(a.name, a.s3), (b.name, b.s3)]);
    timeout(DEADLINE, compared).await.context("the job did not end in time")??;
    if !once {
        suggest(&pods);
        signals.next().await;
    }
    Ok(())
}

/// Listens on loopback: at `port` if it is free, and otherwise wherever there is room.
fn listen(port: u16) -> Result<TcpListener> {
    let at = |port| process::listen((Ipv4Addr::LOCALHOST, port).into(), "the demo");
    at(port).or_else(|_| at(0))
}

async fn tour(pods: &[Pod; 3], first: Bytes) -> Result<()> {
    let mut home = 0;
    for (index, pod) in pods.iter().enumerate() {
        if pod
            .joined()
            .await?
            .ring
            .is_home(pod.sidecar.member().host().id, KeyHash::of(&format!("{BUCKET}/{KEY}")))
        {
            home = index;
        }
    }
    let [home, one, other] = [0, 1, 2].map(|step| &pods[(home + step) % 3]);

    say(format_args!(
        "\nThe ring fetches s3://{BUCKET}/{KEY} once, and keeps it at its home, member {}.",
        home.name
    ));
    for reader in [one, other, home] {
        reader.read(&first).await?;
    }
    say("\nAn overwrite through one member is seen by all, as soon as it is acknowledged.");
    let second = Bytes::from(format!("Hello from member {}.\n", one.name));
    one.request("PUT", second.clone()).await?;
    for reader in [other, home, one] {
        reader.read(&second).await?;
    }
    Ok(())
}

fn suggest([a, b, c]: &[Pod; 3]) {
    let program = std::env::args().next().unwrap_or_else(|| "coopcache".into());
    say(format_args!(
        "
The ring is serving until Ctrl-C. In another terminal, watch the x-coopcache header:

  curl -i http://{a}/{BUCKET}/{KEY}
  curl -X PUT --data-binary 'Hello from curl.' http://{b}/{BUCKET}/{KEY}
  curl -i http://{c}/{BUCKET}/{KEY}

  export AWS_ACCESS_KEY_ID=any AWS_SECRET_ACCESS_KEY=any AWS_DEFAULT_REGION=us-east-1
  aws --endpoint-url http://{a} s3 cp s3://{BUCKET}/{KEY} s3://{BUCKET}/copy.txt
  aws --endpoint-url http://{b} s3 ls s3://{BUCKET}/

  {program} status --admin {admin}
  {program} top --admin {admin}
  curl http://{admin}/metrics",
        admin = a.admin,
        a = a.s3,
        b = b.s3,
        c = c.s3,
    ));
}

impl Pod {
    fn start(join: &JoinFile, name: char, port: u16) -> Result<Self> {
        let (s3, peer, admin) = (listen(port)?, listen(port + 1)?, listen(port + 2)?);
        let addresses = (s3.local_addr()?, admin.local_addr()?);
        let sidecar = Sidecar::start(Setup {
            invitation: join.invitation(),
            spec: join.spec.clone(),
            pod: PodId(u128::from_be_bytes([(name as u8 - b'A' + 10) * 0x11; 16])),
            address: peer.local_addr()?.to_string(),
            node: format!("node-{name}").to_lowercase(),
            role: Role::Home,
            memory: join.spec.memory(),
            origin: Settings::with_keys(ACCESS_KEY, SECRET_KEY),
            grace: Duration::ZERO,
            disk: None,
            memo: None,
            on_access: None,
            s3,
            peer,
            admin,
        })?;
        Ok(Self { name, s3: addresses.0, admin: addresses.1, sidecar })
    }

    async fn joined(&self) -> Result<std::sync::Arc<RingState>> {
        let member = self.sidecar.member();
        let is_whole =
            |state: &RingState| state.ring.view.members.len() == 3 && state.certain == state.ring.epoch();
        let state = member.membership().wait_for(member.host().now() + DEADLINE, is_whole).await;
        state.context("the members did not form a ring")
    }

    async fn read(&self, expected: &Bytes) -> Result<()> {
        let body = self.request("GET", Bytes::new()).await?;
        ensure!(body == expected, "member {} returned {body:?} instead of {expected:?}", self.name);
        Ok(())
    }

    /// Makes one request as an app would, and prints what happened.
    async fn request(&self, method: &str, body: Bytes) -> Result<Bytes> {
        let started = Instant::now();
        let request = Request::builder().method(method).uri(format!("/{BUCKET}/{KEY}"));
        let (head, answer) = crate::http::send(self.s3, request, body.clone()).await?.into_parts();
        let answer = answer.collect().await?.to_bytes();
        let milliseconds = started.elapsed().as_secs_f64() * 1e3;
        ensure!(head.status.is_success(), "member {} answered a {method} with {}", self.name, head.status);
        let (source, text) = match head.headers.get("x-coopcache").map(|source| source.as_bytes()) {
            _ if method == "PUT" => ("written", &body),
            Some(b"local") => ("local hit", &answer),
            Some(b"remote") => ("remote hit", &answer),
            Some(b"miss") => ("miss", &answer),
            _ => ("bypass", &answer),
        };
        let text = String::from_utf8_lossy(text);
        say(format_args!(
            "  {method} through {}  {source:<10} {milliseconds:>6.2} ms  {}",
            self.name,
            text.trim()
        ));
        Ok(answer)
    }
}
