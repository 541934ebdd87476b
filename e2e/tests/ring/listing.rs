//! Aged records are revalidated by listing.

use std::time::Duration;

use coopcache_e2e::{BUCKET, Client, Ring, eventually};
use futures::{StreamExt, stream};
use serde_json::json;

const FILES: usize = 600;
const PERIOD: Duration = Duration::from_secs(3);

/// As it is spelled in a URL. A listing has to spell the space, the plus and the accent its own way.
fn file(number: usize) -> String {
    format!("listing/{}/a%20b%2B%C3%A9-{number}", number % 40)
}

/// Each file's status, body and colour, read in an order that follows from `stride`.
async fn epoch(ring: &Ring, stride: usize) -> Vec<(usize, u16, String, String)> {
    let read = async |index: usize| {
        let number = index * stride % FILES;
        let answer = ring.members[index % ring.members.len()].s3.get(&file(number)).await;
        let body = if answer.status == 200 { answer.text() } else { String::new() };
        (number, answer.status.as_u16(), body, answer.header("x-amz-meta-colour").to_owned())
    };
    let mut seen: Vec<_> = stream::iter(0..FILES).map(read).buffer_unordered(8).collect().await;
    seen.sort();
    seen
}

#[tokio::test]
async fn a_second_epoch_costs_a_tenth_and_sees_outside_changes() {
    let spec = json!({"origin": {"revalidateAfter": format!("{}s", PERIOD.as_secs())}});
    let ring = &Ring::builder().spec(spec).start().await;
    ring.origin.store().make_public();
    let outside = Client::new(ring.origin.address);
    let put = async |number| drop(outside.put(&file(number), "first").await);
    stream::iter(0..FILES).for_each_concurrent(8, put).await;
    // Both waits are for records to age, which nothing but time brings about.
    tokio::time::sleep(Duration::from_millis(2200)).await;
    let mut expected = epoch(ring, 7).await;
    assert!(expected.iter().all(|(_, _, body, colour)| body == "first" && colour.is_empty()));

    outside.put(&file(1), "again").await;
    outside.delete(&file(2)).await;
    let path = format!("/{BUCKET}/{}", file(3));
    assert_eq!(
        outside.send("PUT", &path, &[("x-amz-meta-colour", "red")], "first").await.unwrap().status,
        200
    );
    expected[1].2 = "again".into();
    expected[2] = (2, 404, String::new(), String::new());
    expected[3].3 = "red".into();
    tokio::time::sleep(PERIOD * 2).await;

    ring.proxy.reset();
    assert_eq!(epoch(ring, 277).await, expected);
    let traffic = ring.proxy.traffic();
    println!("{traffic:?}");
    assert!(traffic.requests as usize * 10 <= FILES, "{traffic:?}");
    assert!(ring.sum("record_extensions_total").await as usize * 10 >= FILES * 9);
}

#[tokio::test]
async fn a_shorter_period_applies_to_copies_that_members_already_hold() {
    let mut ring =
        Ring::builder().members(2).spec(json!({"origin": {"revalidateAfter": "Never"}})).start().await;
    let (key, reader) = (crate::key_at(&ring, 0).await, ring.members[1].s3.clone());
    ring.origin.put(&key, "old");
    assert_eq!(reader.get(&key).await.body, "old");
    ring.origin.put(&key, "new");
    ring.change_spec(json!({"origin": {"revalidateAfter": "1s"}}));
    eventually("the overwrite shows", async || reader.get(&key).await.body == "new").await;
}
