//! Only a cache's own members can join it or talk to it.

use coopcache::State;
use coopcache_coordinator::authority::{Authority, Identity, member_name};
use coopcache_coordinator::link::{Message, tls};
use coopcache_e2e::{Client, Ring, eventually};
use coopcache_mesh::wire::{Answer, Reply};
use coopcache_mesh::{MemberId, PodId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

fn identity(authority: &Authority, cache: &str) -> Identity {
    let key = rcgen::KeyPair::generate().unwrap();
    let chain =
        authority.sign_member(&key.public_key_pem(), cache, MemberId { pod: PodId(1), incarnation: 1 });
    Identity { chain: chain.unwrap(), key: key.serialize_pem() }
}

#[tokio::test]
async fn the_peer_port_answers_only_the_caches_own_certificates() {
    let ring = Ring::builder().members(1).start().await;
    let (member, join) = (&ring.members[0], ring.join_file());
    let authority =
        Authority::from_pem(&std::fs::read_to_string(ring.path("state/authority.pem")).unwrap()).unwrap();
    let name = member_name(&join.cache, member.status().await.id);
    let ask = async |identity: Option<Identity>| {
        let connector = tls::connector(&join.ca, identity.as_ref()).unwrap();
        let link = tls::dial(&connector, &member.peer.to_string(), &name).await.ok()?;
        link.call(Message::new(vec![0xff; 20])).await.ok()
    };

    let reply = ask(Some(identity(&authority, &join.cache))).await.expect("a member gets an answer");
    assert!(matches!(postcard::from_bytes(&reply.body), Ok(Reply { answer: Answer::NotUnderstood, .. })));

    assert_eq!(ask(None).await, None);
    assert_eq!(ask(Some(identity(&authority, "another"))).await, None);
    assert_eq!(ask(Some(identity(&Authority::generate().unwrap(), &join.cache))).await, None);
    assert!(Client::new(member.peer).object("GET", "key", "").await.is_err());
    eventually("all four are counted", async || ring.sum("peer_rejections_total").await == 4.0).await;
    assert_eq!(ring.sum("peer_requests_total").await, 1.0);
}

#[tokio::test]
async fn a_wrong_token_does_not_join() {
    let mut ring = Ring::builder().members(1).start().await;
    let mut join = ring.join_file();
    let token = std::mem::replace(&mut join.token, "0".repeat(64));
    std::fs::write(ring.path("wrong.json"), serde_json::to_vec(&join).unwrap()).unwrap();
    let stranger = ring.start_member(&["--join", "wrong.json"]).await;
    stranger.process.logs("the token is not this cache's").await;

    assert_eq!(stranger.status().await.state, State::Joining);
    assert_eq!(stranger.admin.send("GET", "/readyz", &[], "").await.unwrap().status, 503);
    assert_eq!(ring.members[0].status().await.members.len(), 1);
    for log in [ring.coordinator.log(), ring.members[0].process.log(), stranger.process.log()] {
        assert!([&token, &join.token, &ring.origin.secret_key].iter().all(|secret| !log.contains(*secret)));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn commands_are_for_the_pod_alone() {
    let ring = Ring::builder().members(1).start().await;
    let status_line = async |from: &str, request: &str, content_type: &str| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(format!("{from}:0").parse().unwrap()).unwrap();
        let mut tcp = socket.connect(ring.members[0].admin.address).await.unwrap();
        let head =
            format!("{request} HTTP/1.1\r\ncontent-type: {content_type}\r\ncontent-length: 2\r\n\r\n{{}}");
        tcp.write_all(head.as_bytes()).await.unwrap();
        let mut line = [0; 12];
        tcp.read_exact(&mut line).await.unwrap();
        String::from_utf8_lossy(&line[9..]).into_owned()
    };
    for request in ["POST /warm", "POST /flush", "POST /invalidate", "POST /unflushed", "POST /top"] {
        assert_eq!(status_line("127.0.0.6", request, "application/json").await, "403");
        assert_eq!(status_line("127.0.0.1", request, "text/plain").await, "415");
        assert_eq!(status_line("127.0.0.1", request, "application/json").await, "200");
    }
    for request in ["POST /unflushed/save", "POST /unflushed/discard"] {
        assert_eq!(status_line("127.0.0.6", request, "application/json").await, "403");
        assert_eq!(status_line("127.0.0.1", request, "text/plain").await, "415");
        assert_eq!(status_line("127.0.0.1", request, "application/json").await, "400");
    }
    assert_eq!(status_line("127.0.0.6", "GET /metrics", "text/plain").await, "200");
    assert_eq!(status_line("127.0.0.1", "GET /flush", "text/plain").await, "405");
}
