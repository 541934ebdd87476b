//! How a link opens, and its frames.

use std::io::{ErrorKind, Read};

use bytes::Bytes;
use coopcache_coordinator::authority::{Authority, COORDINATOR_NAME, MEMBER_LIFETIME, member_name};
use coopcache_coordinator::link::frame::{Decoder, Frame, Kind};
use coopcache_coordinator::link::{self, Caller, Intake, Message, tls};
use coopcache_e2e::PATIENCE;
use flate2::read::GzDecoder;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream, duplex};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::{MEMBER, bytes, lines};

/// The length of a frame that is a head alone.
const BARE: usize = 17;

fn from_caller() -> Vec<u8> {
    let mut stream = Vec::new();
    GzDecoder::new(&bytes("caller.bin.gz")[..]).read_to_end(&mut stream).unwrap();
    stream
}

fn enrolment() -> Message {
    Message::new(lines("coordinator-asks.jsonl").remove(0))
}

fn enrolled() -> Message {
    Message::new(lines("coordinator-answers.jsonl").remove(0))
}

fn large() -> Message {
    Message {
        body: "large".into(),
        payload: (0..140_000).map(|index| (index % 251) as u8).collect::<Bytes>(),
    }
}

fn frames(mut stream: &[u8]) -> Vec<(Kind, u64, Message)> {
    let mut decoder = Decoder::default();
    let frames = std::iter::from_fn(|| decoder.decode(&mut stream, |_| true).unwrap());
    frames.map(|Frame { kind, id, message }| (kind, id, message)).collect()
}

async fn assert_sends(stream: &mut DuplexStream, released: &[u8]) {
    let mut sent = vec![0; released.len()];
    timeout(PATIENCE, stream.read_exact(&mut sent)).await.unwrap().unwrap();
    assert!(sent == released, "the bytes have changed");
}

#[test]
fn frames_of_every_kind_keep_their_meaning() {
    let none = Message::default;
    let asked = [(Kind::Request, 1, enrolment()), (Kind::Request, 2, large()), (Kind::Ping, 0, none())];
    assert!(frames(&from_caller()) == asked);
    let answered = [(Kind::Reply, 1, enrolled()), (Kind::Busy, 2, none()), (Kind::Pong, 0, none())];
    assert_eq!(frames(&bytes("answerer.bin")), answered);
}

#[tokio::test]
async fn both_ends_open_with_the_same_bytes() {
    let (asked, answered) = (from_caller(), bytes("answerer.bin"));
    let opening = &asked[..BARE + enrolment().body.len()];

    let (near, mut far) = duplex(1 << 20);
    let caller = Caller::new(BufReader::new(near));
    let old_answerer = async {
        assert_sends(&mut far, opening).await;
        far.write_all(&answered[..answered.len() - 2 * BARE]).await.unwrap();
    };
    assert_eq!(tokio::join!(caller.call(enrolment()), old_answerer).0, Ok(enrolled()));

    let (near, mut far) = duplex(1 << 20);
    let intake = Intake::new(1 << 20);
    let old_caller = async move {
        far.write_all(opening).await.unwrap();
        assert_sends(&mut far, &answered[..answered.len() - 2 * BARE]).await;
    };
    tokio::join!(link::answer(BufReader::new(near), &intake, |_| async { enrolled() }), old_caller);
}

#[tokio::test]
async fn an_old_handshake_is_taken_up_under_the_same_names() {
    assert_eq!(COORDINATOR_NAME, "coordinator.coopcache.internal");
    assert_eq!(
        member_name("test", MEMBER),
        "1700000000001.0123456789abcdef0011223344556601.9f86d081884c7d659a2feaa0c55ad015.coopcache.internal"
    );

    let identity = Authority::generate().unwrap().issue_server(&[COORDINATOR_NAME.into()], MEMBER_LIFETIME);
    let acceptor = tls::acceptor(&identity.unwrap(), None).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    client.write_all(&bytes("client-hello.bin")).await.unwrap();
    client.shutdown().await.unwrap();
    // With no cipher or protocol in common, it would fail before it came to the end of the stream.
    let error = tls::accept(&acceptor, listener.accept().await.unwrap().0).await.err().unwrap();
    assert_eq!(error.kind(), ErrorKind::UnexpectedEof, "{error}");
}
