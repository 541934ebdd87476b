//! The hub's front door, by plain HTTP. `e2e/tests/clients` has the real clients.

mod guards;
mod outages;

use coopcache_e2e::hub::{File, Host, Hub, TOKEN};
use coopcache_e2e::{Answer, Builder, Member, Ring, content, eventually};
use futures::future::join_all;
use serde_json::{Value, json};

use crate::MIB;

const MODEL: &str = "acme/model";
const SIZE: usize = 20 * MIB + 77;
const WEIGHTS: &str = "/acme/model/resolve/main/weights";
const CONFIG: &str = "/acme/model/resolve/main/config.json";

async fn hub() -> (Hub, String) {
    let hub = Hub::start().await;
    let files = [("config.json", File::small("{}")), ("weights", File::large(content(1, SIZE)))];
    let commit = hub.commit(MODEL, "main", files);
    (hub, commit)
}

/// A ring with only a hub.
fn builder(hub: &Hub, patch: Value) -> Builder {
    Ring::builder().spec(patch).only_hub(&hub.endpoint()).env("HF_TOKEN", TOKEN)
}

async fn send(member: &Member, method: &str, path: &str, headers: &[(&str, &str)]) -> Answer {
    member.s3.send(method, &format!("/_hf{path}"), headers, "").await.expect("an answer")
}

async fn get(member: &Member, path: &str) -> Answer {
    send(member, "GET", path, &[]).await
}

async fn read_weights(member: &Member) -> Answer {
    let answer = get(member, WEIGHTS).await;
    assert!(answer.body == content(1, SIZE), "{}: {}", answer.status, answer.header("x-error-message"));
    answer
}

async fn preloaded(ring: &Ring) {
    eventually("the preload ends", async || {
        let statuses = join_all(ring.members.iter().map(Member::status)).await;
        statuses.iter().all(|status| status.preload.as_ref().is_some_and(|preload| preload.finished))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crowd_costs_one_copy_and_a_new_commit_only_what_it_changes() {
    let (hub, first) = hub().await;
    // Rules label blocks by their keys, which a hub's files do not go by.
    let rules = json!([{"bucket": "other", "keep": "Pinned"}]);
    let spec = json!({"huggingFace": {"endpoint": hub.endpoint(), "revalidateAfter": "1s"}, "rules": rules});
    let ring = Ring::builder().members(4).spec(spec).start().await;
    join_all(ring.members.iter().map(read_weights)).await;
    assert_eq!(hub.storage_bytes(), SIZE as u64);
    assert_eq!(hub.seen(Host::Api).len(), 2, "the branch and the file");
    assert_eq!(ring.sum("hub_hash_checks_total").await, 4.0);
    assert_eq!(ring.sum("hub_sent_bytes_total").await, 4.0 * SIZE as f64);
    assert_eq!(read_weights(&ring.members[0]).await.source(), "local");

    let second = hub.commit(MODEL, "main", [("config.json", File::small("[]"))]);
    let member = &ring.members[1];
    eventually("the branch moves", async || get(member, CONFIG).await.text() == "[]").await;
    assert_eq!(read_weights(member).await.header("x-repo-commit"), second);
    assert_eq!(get(member, &CONFIG.replace("main", &first)).await.text(), "{}");
    assert_eq!(hub.storage_bytes(), SIZE as u64);
    assert_eq!(ring.sum("record_outside_changes_total").await, 1.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn answers_lead_back_through_the_member_and_hide_xet() {
    let (hub, commit) = hub().await;
    hub.commit(MODEL, "empty", [("nothing", File::small(""))]);
    hub.set(|settings| (settings.page_size, settings.xet_hints) = (1, true));
    let ring = builder(&hub, json!({})).members(1).start().await;
    let member = &ring.members[0];
    let base = format!("{}/_hf", member.s3.endpoint());

    let head = send(member, "HEAD", WEIGHTS, &[]).await;
    assert_eq!(head.header("location"), base.clone() + &WEIGHTS.replace("main", &commit));
    assert_eq!(head.header("content-length"), SIZE.to_string());
    assert_eq!((head.header("x-xet-hash"), head.header("link")), ("", ""));

    let page = get(member, "/api/models/acme/model/tree/main").await;
    let next = page.header("link").split(['<', '>']).nth(1).unwrap().strip_prefix(&base).unwrap();
    let next = get(member, next).await.text();
    assert!(next.contains("weights") && !next.contains("xetHash"), "{next}");

    for (range, status, expected) in [
        ("5-9", 206, 5..10),
        ("-3", 206, SIZE - 3..SIZE),
        ("9000000-", 206, 9_000_000..SIZE),
        ("99999999-", 416, 0..0),
    ] {
        let answer = send(member, "GET", WEIGHTS, &[("range", &format!("bytes={range}"))]).await;
        assert!(answer.status == status && answer.body == content(1, SIZE).slice(expected), "{range}");
    }
    let empty = get(member, "/acme/model/resolve/empty/nothing").await;
    assert_eq!((empty.status.as_u16(), empty.body.len()), (200, 0));

    // What the cache does not know passes through, and the member follows the redirect.
    let refs = get(member, "/api/models/acme/model/refs").await;
    assert!(refs.source() == "bypass" && refs.text().contains(&commit));
    let conditional = send(member, "GET", WEIGHTS, &[("if-none-match", "\"other\"")]).await;
    assert!(conditional.source() == "bypass" && conditional.body == content(1, SIZE));
    let head = send(member, "HEAD", &format!("{WEIGHTS}?other"), &[]).await;
    assert_eq!((head.status.as_u16(), head.header("location")), (200, ""));
    assert!(head.header("link").contains(&base), "{head:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_that_expires_in_mid_download_is_renewed() {
    let (hub, _) = hub().await;
    hub.set(|settings| settings.link_uses = 2);
    let ring = builder(&hub, json!({})).members(2).start().await;
    read_weights(&ring.members[0]).await;
    assert!(ring.sum("hub_link_renewals_total").await >= 1.0);
    assert_eq!(hub.storage_bytes(), SIZE as u64);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_with_the_wrong_hash_is_never_delivered_whole_nor_kept() {
    let (hub, _) = hub().await;
    hub.set(|settings| settings.corrupt_at = Some(1));
    let ring = builder(&hub, json!({})).disks(Some("256Mi")).start().await;
    let member = &ring.members[0];
    for path in [CONFIG, WEIGHTS] {
        assert!(member.s3.send("GET", &format!("/_hf{path}"), &[], "").await.is_err(), "{path}");
    }
    let resumed = send(member, "GET", WEIGHTS, &[("range", "bytes=10485760-")]).await;
    assert!(resumed.status == 502 && resumed.text().contains("force_download"), "{resumed:?}");

    hub.set(|settings| settings.corrupt_at = None);
    for member in ring.members.iter().rev() {
        read_weights(member).await;
        assert_eq!(get(member, CONFIG).await.text(), "{}");
    }
    assert_eq!(send(member, "GET", WEIGHTS, &[("range", "bytes=10485760-")]).await.status, 502);
    assert_eq!(member.metrics().await.sum_where("hub_hash_checks_total", "mismatched"), 2.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_preload_reads_every_page_of_its_prefix_and_names_a_missing_repository() {
    let (hub, _) = hub().await;
    let files = ["a/1", "a/2", "a/3", "b/1"]
        .into_iter()
        .zip(1..)
        .map(|(path, seed)| (path, File::generated(seed, 99)));
    hub.commit("datasets/acme/texts", "v2", files);
    hub.set(|settings| settings.page_size = 2);
    let preload = json!([{"repository": "datasets/acme/texts", "revision": "v2", "prefix": "a/"}]);
    let mut ring = builder(&hub, json!({"preload": preload})).members(2).start().await;
    preloaded(&ring).await;
    assert_eq!(hub.storage_bytes(), 3 * 99);

    ring.change_spec(json!({"preload": [{"repository": "acme/typo"}]}));
    eventually("the status names it", async || {
        let problems = ring.members[0].status().await.problems;
        problems == ["cannot list acme/typo: the hub answered 404: Repository not found"]
    })
    .await;
}
