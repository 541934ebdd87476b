//! A rule's `listings`.

use coopcache_e2e::{Answer, BUCKET, Client, Fault, Ring, eventually};
use futures::future::join_all;
use serde_json::{Value, json};

fn listed(prefix: &str) -> Value {
    json!({"rules": [{"bucket": BUCKET, "prefix": prefix, "listings": "1h"}]})
}

async fn page(client: &Client, query: &str) -> Answer {
    client.send("GET", &format!("/{BUCKET}?list-type=2&{query}"), &[], "").await.unwrap()
}

async fn pages(client: &Client, query: &str) -> Vec<Answer> {
    let mut pages = vec![page(client, query).await];
    while let Some((_, rest)) = pages[pages.len() - 1].text().split_once("<NextContinuationToken>") {
        let token = rest.split('<').next().unwrap();
        pages.push(page(client, &format!("{query}&continuation-token={token}")).await);
    }
    pages
}

fn bodies(pages: &[Answer]) -> Vec<String> {
    pages.iter().map(Answer::text).collect()
}

fn listings_at_origin(ring: &Ring) -> usize {
    ring.proxy.seen().iter().filter(|seen| seen.target.contains("prefix=")).count()
}

async fn memory_of_pages(ring: &Ring) -> Vec<f64> {
    let scrapes = join_all(ring.members.iter().map(|member| member.metrics())).await;
    scrapes.iter().map(|metrics| metrics.sum_where("memory_used_bytes", "listings")).collect()
}

#[tokio::test]
async fn members_share_the_origins_own_pages_under_the_rules_prefix_alone() {
    let mut ring = Ring::builder().members(4).spec(listed("in/")).start().await;
    (0..200).for_each(|number| ring.origin.put(&format!("in/{}/{number}", number % 3), "x"));
    ring.origin.store().make_public();
    let direct = Client::new(ring.origin.address);
    for (query, is_cached) in [
        ("prefix=in/&max-keys=50", true),
        ("prefix=in/&delimiter=/", true),
        ("prefix=in/1/&start-after=in/1/5", true),
        ("prefix=in", false),
        ("prefix=out/", false),
    ] {
        let expected = pages(&direct, query).await;
        ring.proxy.reset();
        for got in join_all(ring.members.iter().map(|member| pages(&member.s3, query))).await {
            assert_eq!(bodies(&got), bodies(&expected), "{query}");
            assert_eq!(got[0].header("content-type"), expected[0].header("content-type"));
        }
        assert_eq!(listings_at_origin(&ring), expected.len() * if is_cached { 1 } else { 4 }, "{query}");
        assert_eq!(page(&ring.members[0].s3, query).await.is_hit(), is_cached);
    }
    assert!(memory_of_pages(&ring).await.iter().sum::<f64>() > 200.0 * 100.0);

    ring.change_spec(json!({"rules": null}));
    eventually("the pages are gone", async || memory_of_pages(&ring).await == [0.0; 4]).await;
    assert_eq!(page(&ring.members[0].s3, "prefix=in/&delimiter=/").await.source(), "bypass");
}

#[tokio::test]
async fn a_write_through_any_member_shows_at_once() {
    const DELETE: &str = "<Delete><Object><Key>in/copy</Key></Object></Delete>";
    for level in ["WriteThrough", "C"] {
        let ring = Ring::builder().spec(listed("in/")).spec(json!({"faultTolerance": level})).start().await;
        let copy = [("x-amz-copy-source", "test/in/a")];
        let writes: [(_, _, &[_], _, &[_]); 5] = [
            ("PUT", "/in/a", &[], "1", &["<Key>in/a<", "<Size>1<"]),
            ("PUT", "/in/a", &[], "22", &["<Size>2<"]),
            ("PUT", "/in/copy", &copy, "", &["<Key>in/copy<"]),
            ("POST", "?delete", &[], DELETE, &["<KeyCount>1<"]),
            ("DELETE", "/in/a", &[], "", &["<KeyCount>0<"]),
        ];
        for (number, (method, target, headers, body, shown)) in writes.into_iter().enumerate() {
            for member in &ring.members {
                eventually("a page is cached", async || page(&member.s3, "prefix=in/").await.is_hit()).await;
            }
            let writer = &ring.members[number % 3].s3;
            let answer = writer.send(method, &format!("/{BUCKET}{target}"), headers, body).await.unwrap();
            assert!(answer.status.is_success(), "{}", answer.text());
            assert!(number > 0 || (answer.source() == "local") == (level == "C"), "only C delays a PUT");
            for member in &ring.members {
                let text = page(&member.s3, "prefix=in/").await.text();
                assert!(shown.iter().all(|shown| text.contains(shown)), "{level} {method} {target}: {text}");
            }
        }
        ring.members[0].s3.put("out/a", "x").await;
        assert!(page(&ring.members[1].s3, "prefix=in/").await.is_hit());

        ring.origin.put("in/direct", "x");
        assert!(ring.members[0].command(&["invalidate", "s3://test/in/dir"]).await.status.success());
        assert!(page(&ring.members[1].s3, "prefix=in/").await.text().contains("in/direct"));

        // A read that is passed through shows a change, and once a plain one has too, so does the listing.
        let s3 = &ring.members[2].s3;
        s3.get("in/direct").await;
        ring.origin.put("in/direct", "333");
        s3.send("GET", "/test/in/direct?response-content-type=a/b", &[], "").await.unwrap();
        assert_eq!(s3.get("in/direct").await.body, "333");
        eventually("it is listed", async || page(s3, "prefix=in/").await.text().contains("<Size>3<")).await;
    }
}

#[tokio::test]
async fn only_whole_pages_are_kept_and_within_a_quarter_of_memory() {
    let small = json!({"memory": "1Mi", "blockSize": "64Ki"});
    let ring = Ring::builder().members(1).spec(listed("")).spec(small).start().await;
    let s3 = &ring.members[0].s3;
    (0..600).for_each(|number| ring.origin.put(&format!("{number:0>800}"), "x"));
    for fault in [Fault::Status(403), Fault::Answer("<Error></Error>"), Fault::CutBody(100)] {
        ring.proxy.inject(move |_| Some(fault));
        for _ in 0..2 {
            let answer = s3.send("GET", &format!("/{BUCKET}?list-type=2&max-keys=50"), &[], "").await;
            assert!(!answer.is_ok_and(|answer| answer.is_hit()), "{fault:?}");
        }
    }
    ring.proxy.stop_injecting();
    let first = pages(s3, "max-keys=50").await;
    assert_eq!((first.len(), bodies(&pages(s3, "max-keys=50").await)), (12, bodies(&first)));
    let used = memory_of_pages(&ring).await[0];
    assert!((128.0 * 1024.0..=256.0 * 1024.0).contains(&used), "{used}");
}
