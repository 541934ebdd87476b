use std::io::IoSlice;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use coopcache_mesh::wire::{MAX_MESSAGE, MAX_PAYLOAD, PROTOCOL};
use futures::future::join_all;
use rand::{Rng, RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, duplex};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::answerer::MAX_RUNNING_EACH;
use super::frame::{Decoder, Frame, Head, Kind, Malformed, check_decoder};
use super::outbox::Outbox;
use super::*;
use crate::authority::Authority;

fn message(id: u64, body_len: usize, payload_len: usize) -> Message {
    let bytes = |len: usize, salt: u8| {
        let pattern: Vec<u8> = (0..251).map(|byte| byte ^ salt ^ id as u8).collect();
        Bytes::from(pattern.repeat(len / 251 + 1)).slice(..len)
    };
    Message { body: bytes(body_len, 0), payload: bytes(payload_len, 0x55) }
}

/// Random frames, and the bytes that an outbox makes of them when its writes are cut short.
fn random_stream(random: &mut Pcg64) -> (Vec<Frame>, Vec<u8>) {
    let (mut outbox, mut frames, mut stream) = (Outbox::default(), Vec::new(), Vec::new());
    while frames.len() < 12 || outbox.prepare(|_| true) {
        if frames.len() < 12 && random.random_bool(0.6) {
            let mut len = || [0, 1, 17, 900, 80 << 10, 300_000][random.random_range(0..6)];
            let id = frames.len() as u64;
            frames.push(Frame { kind: Kind::Reply, id, message: message(id, len(), len()) });
            outbox.push(frames[id as usize].clone());
        } else if outbox.prepare(|_| true) {
            let mut slices = [IoSlice::new(&[]); 3];
            let mut bytes =
                outbox.slices(&mut slices).iter().map(|slice| &**slice).collect::<Vec<_>>().concat();
            bytes.truncate(1 << random.random_range(2..20));
            stream.extend_from_slice(&bytes);
            outbox.advance(bytes.len());
        }
    }
    assert_eq!(outbox.queued(), 0);
    (frames, stream)
}

#[test]
fn frames_survive_any_split_and_fill_their_buffers_exactly() {
    for seed in 0..200 {
        let mut random = Pcg64::seed_from_u64(seed);
        let (mut sent, stream) = random_stream(&mut random);
        let is_wanted = |id: u64| id % 5 != seed % 5;
        let (mut decoder, mut received, mut rest) = (Decoder::default(), Vec::new(), &stream[..]);
        while !rest.is_empty() {
            let mut piece;
            (piece, rest) = rest.split_at(rest.len().min(1 << random.random_range(0..17)));
            while let Some(frame) = decoder.decode(&mut piece, |head| is_wanted(head.id)).unwrap() {
                received.push(frame);
            }
        }
        sent.retain(|frame| is_wanted(frame.id));
        received.sort_by_key(|frame| frame.id);
        assert!(sent == received, "seed {seed}");
        for Frame { message: Message { payload, .. }, .. } in received {
            assert_eq!(payload.len(), Vec::from(payload).capacity(), "seed {seed}");
        }
    }
}

#[test]
fn damaged_streams_decode_the_same_in_any_split() {
    for seed in 0..2000 {
        let mut random = Pcg64::seed_from_u64(seed);
        let mut stream = Vec::new();
        for _ in 0..8 {
            let kind = [Kind::Request, Kind::Ping, Kind::Part][random.random_range(0..3)];
            let payload_len = [0, 5, 40, 90_000][random.random_range(0..4)];
            Head { kind, id: random.random_range(2..4), body_len: 0, payload_len }.write(&mut stream);
            stream.resize(stream.len() + payload_len % 100, random.next_u32() as u8);
        }
        let at = random.random_range(0..stream.len());
        stream[at] = random.next_u32() as u8;
        check_decoder(&stream);
    }
}

#[test]
fn bad_heads_are_refused_before_anything_is_allocated() {
    let head = |kind, id, body_len, payload_len| Head { kind, id, body_len, payload_len };
    let large = head(Kind::Request, 1, 0, 1 << 20);
    let cases = [
        (vec![head(Kind::Request, 1, MAX_MESSAGE + 1, 0)], Malformed::TooLarge),
        (vec![head(Kind::Request, 1, 0, MAX_PAYLOAD + 1)], Malformed::TooLarge),
        (vec![head(Kind::Part, 1, 0, 1)], Malformed::StrayPart),
        (vec![large, head(Kind::Part, 2, 0, 1)], Malformed::StrayPart),
        (vec![large, head(Kind::Part, 1, 1, 1 << 20)], Malformed::StrayPart),
        (vec![large, large], Malformed::Overlap),
    ];
    for (heads, expected) in cases {
        let (mut bytes, mut allocations) = (Vec::new(), 0);
        heads.iter().for_each(|head| head.write(&mut bytes));
        let decoded = Decoder::default().decode(&mut &bytes[..], |_| {
            allocations += 1;
            true
        });
        assert_eq!((decoded, allocations), (Err(expected), heads.len() - 1));
    }
    assert_eq!(Decoder::default().decode(&mut &[99; 17][..], |_| true), Err(Malformed::Kind(99)));
}

fn link_to<F>(limits: &Arc<RequestLimits>, handler: impl Fn(Message) -> F + Send + 'static) -> Caller
where
    F: Future<Output = Message> + Send + 'static,
{
    let ((near, far), limits) = (duplex(64 << 10), limits.clone());
    tokio::spawn(async move { answer(BufReader::new(far), &limits, handler).await });
    Caller::new(BufReader::new(near))
}

fn limits() -> Arc<RequestLimits> {
    Arc::new(RequestLimits::new(1 << 20))
}

#[tokio::test(start_paused = true)]
async fn small_calls_overtake_a_large_one() {
    let link = link_to(&limits(), async |request| request);
    let (large, same_link) = (message(1, 100, MAX_PAYLOAD), link.clone());
    let large_call = tokio::spawn(async move { assert!(same_link.call(large.clone()).await == Ok(large)) });
    let small_calls = tokio::spawn(async move {
        let mut calls = 0;
        while !large_call.is_finished() {
            assert_eq!(link.call(message(2, 10, 4096)).await, Ok(message(2, 10, 4096)));
            calls += 1;
        }
        large_call.await.map(|()| calls)
    });
    let calls = small_calls.await.unwrap().unwrap();
    assert!(calls >= 32, "only {calls} calls passed 16 MiB");
}

#[tokio::test(start_paused = true)]
async fn requests_past_the_limit_wait_and_are_delivered_once() {
    let (limits, gate, begun) = (limits(), Arc::new(Semaphore::new(0)), Arc::new(AtomicUsize::new(0)));
    let shared = (gate.clone(), begun.clone());
    let link = link_to(&limits, move |request| {
        let (gate, begun) = shared.clone();
        async move {
            begun.fetch_add(1, SeqCst);
            gate.acquire().await.ok();
            request
        }
    });
    let count = MAX_RUNNING_EACH + 20;
    let calls = join_all((0..count).map(|id| link.call(Message::new(id.to_string()))));
    let (replies, ()) = tokio::join!(calls, async {
        sleep(Duration::from_millis(100)).await;
        assert_eq!(begun.load(SeqCst), MAX_RUNNING_EACH);
        gate.close();
    });
    assert!(replies.into_iter().enumerate().all(|(id, reply)| reply.unwrap().body == id.to_string()));
    assert_eq!(begun.load(SeqCst), count);
    assert!(limits.turned_away.get() >= 20);
}

#[tokio::test(start_paused = true)]
async fn large_requests_share_one_allowance() {
    let limits = limits();
    let links =
        [(); 4].map(|()| link_to(&limits, async |request| Message::new(request.payload.len().to_string())));
    let replies = join_all(links.iter().map(|link| link.call(message(0, 0, 700_000)))).await;
    assert!(replies.into_iter().all(|reply| reply.unwrap().body == "700000"));
    assert!(limits.turned_away.get() >= 3);
}

#[tokio::test(start_paused = true)]
async fn a_slow_answer_is_awaited_and_a_silent_end_is_not() {
    let slow = link_to(&limits(), async |request| {
        sleep(Duration::from_secs(60)).await;
        request
    });
    assert_eq!(slow.call(Message::new("?")).await, Ok(Message::new("?")));

    let (near, _far) = duplex(1024);
    let silent = Caller::new(BufReader::new(near));
    sleep(Duration::from_secs(60)).await;
    assert!(!silent.is_closed(), "an idle link owes nothing");
    // Its callers give up sooner than the link does.
    assert!(timeout(Duration::from_millis(100), silent.call(Message::new("?"))).await.is_err());
    sleep(Duration::from_secs(7)).await;
    assert_eq!(silent.call(Message::new("?")).await, Err(LinkError("the other end has gone silent".into())));
}

#[tokio::test(start_paused = true)]
async fn a_handler_outlives_its_connection() {
    let finished = Arc::new(AtomicUsize::new(0));
    let shared = finished.clone();
    let link = link_to(&limits(), move |request| {
        let finished = shared.clone();
        async move {
            sleep(Duration::from_secs(1)).await;
            finished.fetch_add(1, SeqCst);
            request
        }
    });
    assert!(timeout(Duration::from_millis(10), link.call(Message::new("?"))).await.is_err());
    drop(link);
    sleep(Duration::from_secs(2)).await;
    assert_eq!(finished.load(SeqCst), 1);
}

#[tokio::test(start_paused = true)]
async fn an_oversized_message_fails_its_call_alone_and_garbage_fails_the_link() {
    let link = link_to(&limits(), async |request| message(0, request.body.len() * 2, 0));
    assert!(link.call(message(0, MAX_MESSAGE + 1, 0)).await.is_err());
    assert_eq!(link.call(message(0, MAX_MESSAGE, 0)).await, Ok(Message::default()));
    assert_eq!(link.call(message(0, 1, 0)).await, Ok(message(0, 2, 0)));

    let (near, mut far) = duplex(1024);
    far.write_all(b"HTTP/1.1 400 Bad Request\r\n").await.unwrap();
    let failure = Caller::new(BufReader::new(near)).call(Message::new("?")).await;
    assert_eq!(failure, Err(LinkError(Malformed::Kind(b'H').to_string())));
}

#[tokio::test(start_paused = true)]
async fn a_redialer_shares_one_dial_and_redials_when_it_must() {
    let (redialer, dials) = (Redialer::default(), AtomicUsize::new(0));
    let dial = || {
        let is_first = dials.fetch_add(1, SeqCst) == 0;
        async move { if is_first { Err("refused") } else { Ok(link_to(&limits(), async |request| request)) } }
    };
    assert!(redialer.connect(dial).await.is_err() && redialer.connect(dial).await.is_err());
    sleep(Duration::from_secs(1)).await;
    assert!(join_all([(); 5].map(|()| redialer.connect(dial))).await.iter().all(Result::is_ok));
    assert_eq!((dials.load(SeqCst), redialer.is_open()), (2, true));
    redialer.hang_up();
    assert!(redialer.connect(dial).await.is_ok());
    assert_eq!(dials.load(SeqCst), 3);
}

#[tokio::test(start_paused = true)]
async fn a_frame_of_a_later_release_is_refused_and_the_link_goes_on() {
    let (mut near, far) = duplex(1 << 20);
    let refuse_empty =
        async |request: Message| Message::new(if request.body.is_empty() { "no" } else { "ok" });
    tokio::spawn(async move { answer(BufReader::new(far), &limits(), refuse_empty).await });
    let (mut bytes, request) = (Vec::new(), Kind::Request as u8);
    for (code, id, payload_len) in [(7, 1, 5), (31, 2, 100_000), (request, 3, 0)] {
        let (start, head) = (bytes.len(), Head { kind: Kind::Request, id, body_len: 3, payload_len });
        head.write(&mut bytes);
        bytes[start] = code;
        if head.is_large() {
            Head { kind: Kind::Part, id, body_len: 0, payload_len: head.size() }.write(&mut bytes);
        }
        bytes.resize(bytes.len() + head.size(), 0xff);
    }
    near.write_all(&bytes).await.unwrap();
    for (id, expected) in [(1, "no"), (2, "no"), (3, "ok")] {
        let mut reply = [0; frame::HEAD_LEN + 2];
        near.read_exact(&mut reply).await.unwrap();
        let frame = Decoder::default().decode(&mut &reply[..], |_| true).unwrap();
        assert_eq!(frame, Some(Frame { kind: Kind::Reply, id, message: Message::new(expected) }));
    }
}

#[tokio::test]
async fn both_ends_know_the_protocol_that_they_agreed_on() {
    let authority = Authority::generate().unwrap();
    let identity = authority.issue_server(&["server".into()], Duration::from_secs(60)).unwrap();
    let acceptor = tls::acceptor(&identity, None).unwrap();
    let connector = tls::connector(&authority.bundle(), None).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let accept = async { tls::accept(&acceptor, listener.accept().await.unwrap().0).await.unwrap() };
    let (dialled, accepted) = tokio::join!(tls::dial(&connector, &address, "server"), accept);
    assert_eq!(dialled.unwrap().protocol(), PROTOCOL);
    assert_eq!(tls::agreed_protocol(accepted.get_ref().1).unwrap(), PROTOCOL);
}
