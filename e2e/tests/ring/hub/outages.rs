//! While the hub is down, silent or throttling.

use coopcache_e2e::hub::{Access, File, Host};
use coopcache_e2e::{Member, eventually};
use futures::future::join_all;
use serde_json::json;

use super::{CONFIG, MODEL, WEIGHTS, builder, get, hub, preloaded, read_weights, send};

/// Asks what `from_pretrained` and `snapshot_download` do.
async fn load(member: &Member, commit: &str) {
    assert_eq!(read_weights(member).await.header("x-repo-commit"), commit);
    assert_eq!(get(member, &CONFIG.replace("main", commit)).await.text(), "{}");
    for path in
        ["", "/revision/main", &format!("/revision/{commit}"), "/tree/main?recursive=True&expand=False"]
    {
        let answer = get(member, &format!("/api/models/acme/model{path}")).await;
        assert!(answer.text().contains("config.json"), "{path}: {answer:?}");
    }
    for path in ["/acme/model/resolve/main/config", "/api/models/acme/model/tree/main/templates"] {
        let answer = get(member, path).await;
        assert_eq!((answer.status.as_u16(), answer.header("x-error-code")), (404, "EntryNotFound"), "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_preloaded_model_loads_on_new_members_once_the_old_ones_have_left() {
    let (hub, commit) = hub().await;
    let mut ring = builder(&hub, json!({"preload": [{"repository": MODEL}]})).members(1).start().await;
    preloaded(&ring).await;
    hub.stop().await;
    for _ in 0..2 {
        let member = ring.add_member(&[]).await;
        eventually("it has joined", async || member.status().await.members.len() > 1).await;
        load(member, &commit).await;
    }
    ring.members.remove(0).process.terminate().await;
    load(&ring.members[0], &commit).await;

    let unknown = get(&ring.members[0], "/acme/other/resolve/main/a").await;
    assert!(unknown.status == 502 && unknown.text().contains("cannot be reached"), "{unknown:?}");
    eventually("the status says why", async || {
        let statuses = join_all(ring.members.iter().map(Member::status)).await;
        statuses.iter().any(|it| it.problems.iter().any(|problem| problem.contains("cannot be reached")))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_disks_a_model_loads_after_a_restart_of_the_ring() {
    let (hub, commit) = hub().await;
    let mut ring = builder(&hub, json!({})).disks(Some("256Mi")).start().await;
    load(&ring.members[0], &commit).await;
    hub.stop().await;
    join_all(ring.members.iter_mut().map(|member| member.process.terminate())).await;
    join_all(ring.members.iter_mut().map(Member::restart)).await;
    ring.steady().await;
    load(&ring.members[1], &commit).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_throttling_hub_is_left_alone_and_a_silent_one_is_not_waited_for() {
    let (hub, commit) = hub().await;
    let ring = builder(&hub, json!({"huggingFace": {"revalidateAfter": "100ms"}})).members(1).start().await;
    let member = &ring.members[0];
    load(member, &commit).await;
    let is_stale = async || send(member, "HEAD", WEIGHTS, &[]).await.header("x-coopcache-stale") == "true";

    hub.set(|settings| settings.hangs = true);
    eventually("the last commit seen is served", is_stale).await;
    read_weights(member).await;
    hub.set(|settings| settings.hangs = false);
    eventually("the hub is heard again", async || !is_stale().await).await;

    hub.set(|settings| settings.retry_after = Some(600));
    eventually("the last commit seen is served", is_stale).await;
    // Files have a limit of their own, of which this learns.
    assert_eq!(get(member, &format!("{WEIGHTS}?passed")).await.status, 429);
    hub.reset();
    load(member, &commit).await;
    let refused = get(member, "/api/models/acme/model/refs").await;
    let wait: u64 = refused.header("retry-after").parse().unwrap();
    assert!(refused.status == 429 && (500..=600).contains(&wait), "{refused:?}");
    assert!(hub.seen(Host::Api).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_on_the_api_stops_no_download() {
    let (hub, commit) = hub().await;
    let ring = builder(&hub, json!({})).members(2).start().await;
    hub.answer(Host::Api, "/api/models/", 429, &[("retry-after", "600")]);
    let head = send(&ring.members[0], "HEAD", WEIGHTS, &[]).await;
    assert!(head.header("location").contains(&commit), "{head:?}");
    read_weights(&ring.members[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_preload_by_commit_outlasts_the_hubs_limit_on_egress() {
    let (hub, _) = hub().await;
    let commit = hub.commit(MODEL, "main", [("onnx/model", File::small("onnx"))]);
    let preload = json!({"preload": [{"repository": MODEL, "revision": commit}]});
    let mut ring = builder(&hub, preload).members(1).start().await;
    preloaded(&ring).await;
    hub.answer(Host::Api, "", 402, &[("x-error-code", "EgressLimitReached")]);
    ring.add_member(&[]).await;
    ring.steady().await;
    for (path, status, code) in [
        ("/api/models/acme/model/revision/COMMIT", 200, ""),
        ("/acme/model/resolve/COMMIT/weights", 200, ""),
        ("/acme/model/resolve/COMMIT/absent", 404, "EntryNotFound"),
        ("/api/models/acme/model/tree/COMMIT/onnx%2F", 402, "EgressLimitReached"),
    ] {
        let answer = get(&ring.members[1], &path.replace("COMMIT", &commit)).await;
        assert_eq!((answer.status.as_u16(), answer.header("x-error-code")), (status, code), "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repository_that_the_hub_has_refused_is_not_served_in_an_outage() {
    let (hub, _) = hub().await;
    let spec = json!({"huggingFace": {"revalidateAfter": "100ms"}});
    let ring = builder(&hub, spec).env("HF_TOKEN", "").members(1).start().await;
    let member = &ring.members[0];
    read_weights(member).await;
    hub.set_access(MODEL, Access::Private);
    eventually("it is refused", async || get(member, CONFIG).await.status == 401).await;
    hub.stop().await;
    eventually("the refusal is what was last seen", async || {
        let answer = get(member, CONFIG).await;
        assert_eq!(answer.status, 401);
        answer.header("x-coopcache-stale") == "true"
    })
    .await;
}
