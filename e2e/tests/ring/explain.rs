//! `coopcache explain`.

use coopcache_e2e::{BUCKET, Ring, content, eventually};
use serde_json::{Value, json};

async fn explain(ring: &Ring, arguments: &[&str]) -> String {
    let output = ring.members[1].command(&[&["explain"], arguments].concat()).await;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Vec::from_iter(String::from_utf8(output.stdout).unwrap().split(' ').filter(|word| !word.is_empty()))
        .join(" ")
}

async fn facts(ring: &Ring, key: &str) -> Value {
    serde_json::from_str(&explain(ring, &["--json", &format!("s3://{BUCKET}/{key}")]).await).unwrap()
}

#[tokio::test]
async fn it_shows_the_rule_the_home_the_record_and_where_the_blocks_are() {
    let rules = json!([{"bucket": BUCKET, "prefix": "\u{1b}[2J"}, {"bucket": BUCKET, "prefix": "m/", "keep": "Pinned"}]);
    let spec = json!({"origin": {"buckets": [BUCKET]}, "blockSize": "64Ki", "rules": rules});
    let ring = &Ring::builder().members(2).disks(Some("16Mi")).spec(spec).start().await;
    ring.origin.put("m/weights", content(1, 8 << 16));
    let cold = facts(ring, "m/weights").await;
    let home = ring.members[crate::homes(ring, &["m/weights"]).await[0]].peer.to_string();
    assert_eq!(
        json!([cold["ruleIndex"], cold["home"], cold["record"], cold["blocks"]]),
        json!([1, home, "none", 8])
    );
    assert_eq!((&cold["holders"], ring.proxy.traffic().gets), (&json!([]), 0));

    let half = [("range", "bytes=0-262143")];
    ring.members[0].s3.send("GET", &format!("/{BUCKET}/m/weights"), &half, "").await.unwrap();
    let shares = json!({"memory": 0.5, "disk": 0.5, "cached": 0.5, "partly": 0.0});
    eventually("half is in memory and on disk", async || facts(ring, "m/weights").await["ring"] == shares)
        .await;
    let text = explain(ring, &["s3://test/m/weights"]).await;
    for line in [
        "Rule rules[1], test/m/\nSettings revalidateAfter 30s, keep Pinned\n",
        " s old\nObject 512.00 KiB, 8 blocks, ETag ",
        "Blocks 50% cached (50% in memory, 50% on disk), 0% in part\n\nMEMBER ZONE MEMORY DISK IN PART\n127.",
    ] {
        assert!(text.contains(line), "{line:?} is not in {text}");
    }

    ring.members[0].s3.get("missing").await;
    let text = explain(ring, &["s3://test/missing"]).await;
    assert!(text.contains("Rule none matches") && text.contains("Record the key is absent"), "{text}");
    let text = explain(ring, &["s3://test/\u{1b}[2J"]).await;
    assert!(text.contains("rules[0]") && !text.contains('\u{1b}'), "{text}");
    for (url, why) in [("s3://other/key", "spec.origin.buckets"), ("s3://test", "name one object")] {
        let output = ring.members[0].command(&["explain", url]).await;
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(why),
            "{output:?}"
        );
    }
}
