//! Where the token goes, and what an app cannot reach.

use coopcache_e2e::hub::{Access, File, Host, TOKEN};
use coopcache_e2e::{Ring, eventually};
use serde_json::json;

use super::{CONFIG, MODEL, WEIGHTS, builder, get, hub, read_weights, send};

#[tokio::test(flavor = "multi_thread")]
async fn only_the_caches_token_is_used_and_only_the_hub_sees_it() {
    let (hub, _) = hub().await;
    hub.set_access(MODEL, Access::Private);
    let ring = builder(&hub, json!({})).env("COOPCACHE_LOG", "debug").members(2).start().await;
    let own = [("authorization", "Bearer hf_apps_own"), ("cookie", "token=hf_apps_own")];
    for path in [WEIGHTS, CONFIG, &format!("{WEIGHTS}?passed"), "/api/whoami-v2"] {
        assert_eq!(send(&ring.members[0], "GET", path, &own).await.status, 200, "{path}");
    }
    let (api, storage) = (hub.seen(Host::Api), hub.seen(Host::Storage));
    assert!(api.iter().all(|seen| seen.authorization == Some(format!("Bearer {TOKEN}"))), "{api:?}");
    assert!(storage.iter().all(|seen| seen.authorization.is_none()), "{storage:?}");
    let signature = storage[0].target.split_once('?').unwrap().1;
    let log = ring.members.iter().map(|member| member.process.log()).collect::<String>();
    assert!(
        log.contains("asked the hub") && ![TOKEN, "hf_apps_own", signature].iter().any(|it| log.contains(it))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_not_allowed_never_reaches_the_hub() {
    let (hub, _) = hub().await;
    hub.commit("acme/moved", "main", [("a", File::small("secret"))]);
    hub.rename("acme/moved", "other/moved");
    let mut ring =
        builder(&hub, json!({"huggingFace": {"repositories": ["acme/*"]}})).members(1).start().await;
    let member = &ring.members[0];
    for (method, path, status, says) in [
        ("GET", "/other/moved/resolve/main/a", 403, "other/moved is not in"),
        ("GET", "/api/models/other/moved/refs", 403, "other/moved is not in"),
        ("GET", "/api/models?author=other", 403, "names no repository"),
        ("GET", "/acme/model/%2e%2e/%2e%2e/other/moved/resolve/main/a", 400, "'..'"),
        ("POST", "/api/models/acme/model/preupload/main", 405, "unset HF_ENDPOINT"),
        ("POST", "/api/repos/create", 405, "unset HF_ENDPOINT"),
        ("GET", "/api/models/acme/model/xet-write-token/main", 405, "unset HF_ENDPOINT"),
    ] {
        let answer = send(member, method, path, &[]).await;
        assert!(
            answer.status == status && answer.header("x-error-message").contains(says),
            "{path}: {answer:?}"
        );
    }
    // Nor are the hub's keys objects of a bucket, and a cache with only a hub has no other.
    for target in ["/%5Fhf/ageing/api/models/other/moved", "/bucket/key", "/"] {
        let answer = member.s3.send("GET", target, &[], "").await.unwrap();
        assert!(answer.status == 400 && answer.text().contains("only a hub"), "{target}: {answer:?}");
    }
    assert!(hub.seen(Host::Api).is_empty());

    assert_eq!(get(member, "/acme/moved/resolve/main/a").await.status, 403);
    assert!(hub.seen(Host::Api).iter().all(|seen| !seen.target.contains("other")));

    // What is cached is no exception.
    read_weights(member).await;
    assert_eq!(member.status().await.problems, [""; 0]);
    ring.change_spec(json!({"huggingFace": {"repositories": ["other/*"]}}));
    eventually("the list applies", async || send(&ring.members[0], "HEAD", WEIGHTS, &[]).await.status == 403)
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redirects_end_and_storage_cannot_send_the_member_elsewhere() {
    let (hub, _) = hub().await;
    let ring = builder(&hub, json!({})).members(1).start().await;
    hub.answer(Host::Api, "loop", 307, &[("location", "/api/models/acme/loop")]);
    let answer = get(&ring.members[0], "/api/models/acme/loop").await;
    assert!(answer.status == 502 && answer.text().contains("more than 5 times"), "{answer:?}");
    assert_eq!(hub.seen(Host::Api).len(), 6);

    hub.answer(Host::Storage, "", 302, &[("location", &format!("{}/api/whoami-v2", hub.endpoint()))]);
    let answer = get(&ring.members[0], WEIGHTS).await;
    assert!(answer.status == 502 && answer.text().contains("did not name"), "{answer:?}");
    assert!(hub.seen(Host::Api).iter().all(|seen| !seen.target.contains("whoami")));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cache_with_no_hub_says_so() {
    let ring = Ring::builder().members(1).start().await;
    let answer = get(&ring.members[0], WEIGHTS).await;
    assert!(answer.status == 400 && answer.text().contains("add `huggingFace: {}`"), "{answer:?}");
    let answer = ring.members[0].s3.send("GET", "/%5Fhf/key", &[], "").await.unwrap();
    assert!(answer.text().contains("InvalidBucketName"), "{answer:?}");
    assert_eq!(ring.proxy.traffic().requests, 0);
}
