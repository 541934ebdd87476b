//! Connections that do nothing keep nobody out of a port.

use std::net::SocketAddr;
use std::time::Duration;

use coopcache_coordinator::authority::{Authority, Identity, member_name};
use coopcache_coordinator::link::{Message, tls};
use coopcache_e2e::{Client, Fault, Ring, eventually};
use coopcache_mesh::{MemberId, PodId};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

/// Opens `count` connections, each of which sends `opening` and then nothing.
async fn crowd(address: SocketAddr, count: usize, opening: &str) -> Vec<TcpStream> {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let mut crowd = Vec::new();
    for _ in 0..count {
        let mut tcp = TcpStream::connect(address).await.unwrap();
        tcp.write_all(opening.as_bytes()).await.unwrap();
        crowd.push(tcp);
    }
    crowd
}

#[tokio::test]
async fn the_admin_port_answers_probes_and_finishes_a_command() {
    let ring = Ring::builder().members(1).start().await;
    let member = &ring.members[0];
    ring.origin.put("k", "v");
    ring.proxy.inject(|seen| seen.names_object().then_some(Fault::Stall(Duration::from_secs(3))));
    let crowding = async {
        eventually("the command is under way", async || ring.proxy.seen().iter().any(|it| it.names_object()))
            .await;
        for opening in ["", "GET /healthz HTTP/1.1\r\n", "GET /healthz HTTP/1.1\r\n\r\n"] {
            let _idle = crowd(member.admin.address, 300, opening).await;
            for path in ["/healthz", "/metrics"] {
                let answer = Client::new(member.admin.address).send("GET", path, &[], "").await;
                assert_eq!(answer.unwrap().status, 200, "{opening:?}");
            }
        }
    };
    let (warmed, ()) = tokio::join!(member.command(&["warm", "s3://test/"]), crowding);
    assert!(warmed.status.success(), "{}", String::from_utf8_lossy(&warmed.stderr));
}

#[tokio::test]
async fn the_s3_port_serves_a_new_connection() {
    let ring = Ring::builder().members(1).start().await;
    ring.origin.put("k", "v");
    let _idle = crowd(ring.members[0].s3.address, 2100, "").await;
    assert_eq!(Client::new(ring.members[0].s3.address).get("k").await.text(), "v");
    assert!(ring.sum("s3_connections").await <= 2048.0);
}

#[tokio::test]
async fn the_peer_port_keeps_its_members_and_lets_new_ones_in() {
    let ring = Ring::builder().members(1).start().await;
    let (member, join) = (&ring.members[0], ring.join_file());
    let authority = std::fs::read_to_string(ring.path("state/authority.pem")).unwrap();
    let (key, id) = (rcgen::KeyPair::generate().unwrap(), MemberId { pod: PodId(1), incarnation: 1 });
    let chain = Authority::from_pem(&authority).unwrap().sign_member(&key.public_key_pem(), &join.cache, id);
    let identity = Identity { chain: chain.unwrap(), key: key.serialize_pem() };
    let connector = tls::connector(&join.ca, Some(&identity)).unwrap();
    let name = member_name(&join.cache, member.status().await.id);
    let dial = async || tls::dial(&connector, &member.peer.to_string(), &name).await.unwrap();

    let earlier = dial().await;
    earlier.call(Message::new(vec![0xff; 20])).await.unwrap();
    let _idle = crowd(member.peer, 4200, "").await;
    for link in [dial().await, earlier] {
        link.call(Message::new(vec![0xff; 20])).await.unwrap();
    }
}
