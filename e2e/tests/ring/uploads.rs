//! What one member's app has written, another's reads from the ring.

use bytes::Bytes;
use coopcache_e2e::{BUCKET, Client, Fault, Ring, content, eventually};
use serde_json::json;

use crate::{DataSet, MIB};

struct Multipart<'a> {
    client: &'a Client,
    target: String,
}

impl<'a> Multipart<'a> {
    async fn begin(client: &'a Client) -> Self {
        let begun = client.send("POST", &format!("/{BUCKET}/k?uploads"), &[], "").await.unwrap().text();
        let id = begun.split(['<', '>']).skip_while(|word| *word != "UploadId").nth(1).unwrap();
        Self { client, target: format!("/{BUCKET}/k?uploadId={id}") }
    }

    /// Sends a part through any member, and returns its entry for the completion.
    async fn part(&self, through: &Client, number: usize, bytes: &Bytes) -> String {
        let answer = through
            .send("PUT", &format!("{}&partNumber={number}", self.target), &[], bytes.clone())
            .await
            .unwrap();
        format!("<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>", answer.header("etag"))
    }

    async fn complete(&self, parts: &[String]) {
        let list = format!("<CompleteMultipartUpload>{}</CompleteMultipartUpload>", parts.concat());
        assert_eq!(self.client.send("POST", &self.target, &[], list).await.unwrap().status, 200);
    }
}

async fn staged_bytes(ring: &Ring) -> f64 {
    ring.sum("memory_used_bytes{use=\"uploads\"}").await
}

#[tokio::test]
async fn a_put_is_read_back_without_the_origin_sending_it() {
    let ring = Ring::builder().start().await;
    for (seed, size) in [(0, 100), (1, 300_000), (2, 9 * MIB + 1)] {
        ring.members[0].s3.put("k", content(seed, size)).await;
        assert!(ring.members[1].s3.get("k").await.body == content(seed, size));
    }
    assert_eq!(ring.proxy.traffic().downloaded, 0);
}

#[tokio::test]
async fn so_are_uneven_parts_that_were_sent_out_of_order() {
    let ring = Ring::builder().start().await;
    let writer = &ring.members[0].s3;
    let (upload, parts) = (
        Multipart::begin(writer).await,
        [5 * MIB + 7, 6 * MIB + 333, 12_345].map(|size| content(size as u64, size)),
    );
    upload.part(writer, 2, &content(0, 5 * MIB)).await;
    let mut listed = [const { String::new() }; 3];
    for index in [2, 0, 1] {
        listed[index] = upload.part(writer, index + 1, &parts[index]).await;
    }
    upload.complete(&listed).await;
    assert!(ring.members[1].s3.get("k").await.body == parts.concat());
    assert_eq!(ring.proxy.traffic().downloaded, 0);
    eventually("the parts are freed", async || staged_bytes(&ring).await == 0.0).await;
}

#[tokio::test]
async fn bytes_that_did_not_become_the_object_are_never_served() {
    let ring = Ring::builder().start().await;
    let ([writer, other], [first, second]) =
        ([0, 1].map(|number| &ring.members[number].s3), [0, 1].map(|seed| content(seed, 2 * MIB)));

    let overtaken = Multipart::begin(writer).await;
    overtaken.part(writer, 1, &first).await;
    overtaken.complete(&[overtaken.part(other, 1, &second).await]).await;
    assert!(writer.get("k").await.body == second);

    let (aborted, before) = (Multipart::begin(writer).await, staged_bytes(&ring).await);
    aborted.part(writer, 1, &first).await;
    assert!(staged_bytes(&ring).await > before);
    writer.send("DELETE", &aborted.target, &[], "").await.unwrap();
    assert!(staged_bytes(&ring).await == before && other.get("k").await.body == second);

    ring.proxy.inject(|seen| (seen.method == "PUT").then_some(Fault::Status(403)));
    assert_eq!(writer.object("PUT", "k", first.clone()).await.unwrap().status, 403);
    ring.proxy.stop_injecting();
    assert!(other.get("k").await.body == second);

    writer.put("k", first).await;
    ring.origin.put("k", second.clone());
    assert!(other.get("k").await.body == second);
}

#[tokio::test]
async fn uploads_of_several_times_the_memory_leave_the_hot_set_alone() {
    let ring = Ring::builder().members(1).spec(json!({"memory": "16Mi"})).start().await;
    let (hot, writer) = (DataSet::store(&ring, 40, 256 << 10), &ring.members[0].s3);
    for _ in 0..3 {
        hot.pass(&ring, 0).await;
    }
    writer.put("huge", content(0, 24 * MIB)).await;
    let (upload, mut listed) = (Multipart::begin(writer).await, Vec::new());
    for number in 1..=5 {
        listed.push(upload.part(writer, number, &content(0, 5 * MIB)).await);
    }
    upload.complete(&listed).await;
    for number in 0..60 {
        writer.put(&format!("small-{number}"), content(number, 512 << 10)).await;
    }
    ring.proxy.reset();
    hot.pass(&ring, 0).await;
    assert!(ring.proxy.traffic().downloaded <= hot.bytes() / 10, "{:?}", ring.proxy.traffic());
}
