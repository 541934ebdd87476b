//! What reads of each shape cost the origin, with default settings.

use coopcache_e2e::{Answer, BUCKET, Client, Fault, Ring, content, eventually};
use futures::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::MIB;

async fn range(client: &Client, range: &str) -> Answer {
    client.send("GET", &format!("/{BUCKET}/k"), &[("range", &format!("bytes={range}"))], "").await.unwrap()
}

/// Sends a GET, and reads `len` bytes of the answer.
async fn begin_read(client: &Client, header: &str, len: usize) -> TcpStream {
    let mut socket = TcpStream::connect(client.address).await.unwrap();
    socket
        .write_all(format!("GET /{BUCKET}/k HTTP/1.1\r\nHost: localhost\r\n{header}\r\n").as_bytes())
        .await
        .unwrap();
    socket.read_exact(&mut vec![0; len]).await.unwrap();
    socket
}

async fn is_nothing_in_flight(ring: &Ring) -> bool {
    ring.sum("memory_used_bytes{use=\"in_flight\"}").await == 0.0
}

#[tokio::test]
async fn parallel_ranges_cost_one_request_each_wherever_they_start() {
    let (ring, object) = (Ring::builder().start().await, content(0, 32 * MIB + 1001));
    ring.origin.put("k", object.clone());
    assert_eq!(range(&ring.members[0].s3, "-1001").await.body, object[32 * MIB..]);
    let read = async |start: usize| {
        let answer = range(&ring.members[0].s3, &format!("{start}-{}", start + 8 * MIB - 1001)).await;
        assert!(answer.body == object[start..=start + 8 * MIB - 1001]);
    };
    join_all([3, 1, 0, 2].map(|number| read(number * (8 * MIB - 1000)))).await;
    let cold = ring.proxy.reset();
    // The suffix brought a whole page, which is fetched again if its fetch is over by then.
    let extra = cold.downloaded - object.len() as u64;
    assert!(cold.requests == 5 && extra < 16 << 10, "{cold:?}");

    // While the start of a block is on its way to its home, another reader would fetch the rest again.
    eventually("the blocks are placed", async || is_nothing_in_flight(&ring).await).await;
    assert!(ring.members[1].s3.get("k").await.body == object);
    assert_eq!(ring.proxy.traffic().downloaded, 0);
}

#[tokio::test]
async fn a_random_read_of_four_kibibytes_fetches_pages_and_then_hits_everywhere() {
    let (ring, object) = (Ring::builder().start().await, content(0, 16 * MIB));
    ring.origin.put("k", object.clone());
    for (number, member) in ring.members.iter().enumerate() {
        for start in (1..=20).map(|read| read * 7_654_321 % (15 * MIB)) {
            let answer = range(&member.s3, &format!("{start}-{}", start + 4095)).await;
            assert!(answer.body == object[start..start + 4096] && answer.is_hit() == (number > 0));
        }
    }
    let traffic = ring.proxy.traffic();
    assert!(traffic.requests == 20 && traffic.downloaded <= 20 * (64 << 10), "{traffic:?}");
}

#[tokio::test]
async fn a_read_that_is_hung_up_is_broken_off_at_the_origin() {
    for header in ["", "Range: bytes=5000000-\r\n"] {
        let ring = Ring::builder().start().await;
        ring.origin.put("k", content(0, 40 * MIB));
        ring.proxy.set_bandwidth(Some(MIB as u64));
        drop(begin_read(&ring.members[0].s3, header, 64 << 10).await);
        eventually("the fetch is abandoned, and its memory freed", async || {
            ring.sum("extent_fetches_abandoned_total").await > 0.0 && is_nothing_in_flight(&ring).await
        })
        .await;
        let traffic = ring.proxy.traffic();
        assert!(traffic.requests == 1 && traffic.downloaded <= 2 * MIB as u64, "{traffic:?}");
    }
}

#[tokio::test]
async fn every_reader_of_a_slow_origin_gets_bytes_before_a_block_is_whole() {
    let ring = Ring::builder().start().await;
    ring.origin.put("k", content(0, 4 * MIB));
    ring.proxy.set_bandwidth(Some(100 << 10));
    let _readers = join_all(ring.members.iter().map(|member| begin_read(&member.s3, "", 4096))).await;
    let traffic = ring.proxy.traffic();
    assert!(traffic.requests == 1 && traffic.downloaded < MIB as u64, "{traffic:?}");
}

#[tokio::test]
async fn a_body_that_breaks_is_taken_up_where_it_broke() {
    let (ring, object) = (Ring::builder().start().await, content(0, 6 * MIB));
    ring.origin.put("k", object.clone());
    ring.proxy.inject(|_| Some(Fault::CutBody(2_500_000)));
    assert!(ring.members[0].s3.get("k").await.body == object);
    let traffic = ring.proxy.traffic();
    assert_eq!((traffic.requests, traffic.downloaded), (3, object.len() as u64));
}
