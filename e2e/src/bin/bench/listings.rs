//! Eight members list the same keys, one after another, from an origin that is 30 ms away.

use std::process::Stdio;

use coopcache_e2e::{BUCKET, Client};
use serde_json::json;
use tokio::process::Command;

use crate::report::{COOPCACHE, Goal, Table};
use crate::rig::{DIRECT, Rig, SLOW_LATENCY, timed};

const MEMBERS: usize = 8;
const FIRST: &str = "coopcache, the first member";
/// With no latency, a client takes only as long as its own work does.
const INSTANT: &str = "direct, to an instant origin";

/// Who lists.
#[derive(Clone, Copy, Debug)]
enum Lister {
    /// Reads no more of a page than its token, so it shows what the cache itself takes.
    Bare,
    S5cmd,
    Pyarrow,
}

impl Lister {
    /// Returns how many keys it saw.
    async fn list(self, client: &Client) -> usize {
        let endpoint = client.endpoint();
        let script = match self {
            Self::Bare => return list_bare(client).await,
            Self::S5cmd => format!("s5cmd --endpoint-url {endpoint} ls 's3://{BUCKET}/set/*' | wc -l"),
            Self::Pyarrow => format!(
                "python -c \"from pyarrow import fs; print(len(fs.S3FileSystem(endpoint_override='{endpoint}')\
                 .get_file_info(fs.FileSelector('{BUCKET}/set/', recursive=True))))\""
            ),
        };
        let output = Command::new("sh")
            .args(["-c", &script])
            .env("AWS_ACCESS_KEY_ID", coopcache::demo::origin::ACCESS_KEY)
            .env("AWS_SECRET_ACCESS_KEY", coopcache::demo::origin::SECRET_KEY)
            .envs([("AWS_REGION", "us-east-1"), ("AWS_EC2_METADATA_DISABLED", "true")])
            .stderr(Stdio::inherit())
            .output();
        let output = output.await.expect("a client that runs").stdout;
        String::from_utf8_lossy(&output).trim().parse().expect("a count of keys")
    }
}

async fn list_bare(client: &Client) -> usize {
    let (mut keys, mut token) = (0, String::new());
    loop {
        let target = format!("/{BUCKET}?list-type=2&prefix=set/{token}");
        let page = client.send("GET", &target, &[], "").await.expect("a page").text();
        let field = |name: &str| Some(page.split_once(name)?.1.split_once('<')?.0);
        keys += field("<KeyCount>").and_then(|count| count.parse::<usize>().ok()).expect("a count of keys");
        let Some(next) = field("<NextContinuationToken>") else { return keys };
        token = format!("&continuation-token={next}");
    }
}

pub async fn listings(rig: &Rig) -> Vec<Table> {
    let objects = rig.objects("set", rig.pick(100_000, 10_000), 1);
    let (direct, instant) = (rig.proxy().await, rig.proxy().await);
    direct.set_latency(SLOW_LATENCY);
    let mut tables = Vec::new();
    for lister in [Lister::Bare, Lister::S5cmd, Lister::Pyarrow] {
        let rules = json!({"rules": [{"bucket": BUCKET, "prefix": "set/", "listings": "10m"}]});
        let ring = rig.ring(MEMBERS).spec(rules).start().await;
        ring.proxy.set_latency(SLOW_LATENCY);
        let title = format!("{MEMBERS} members list {} keys: {lister:?}", objects.count);
        let mut table = Table::new(title, &["ms", "origin requests"]);
        let [straight, at_once] = [&direct, &instant].map(|proxy| Client::new(proxy.address));
        let members = ring.members.iter().map(|member| (COOPCACHE, &member.s3, &ring.proxy));
        let mut turns = Vec::from_iter(members.chain([(DIRECT, &straight, &direct); 3]));
        turns[0].0 = FIRST;
        turns.push((INSTANT, &at_once, &instant));
        let mut cached_requests = 0.0;
        for (name, client, proxy) in turns {
            proxy.reset();
            let (keys, took) = timed(lister.list(client)).await;
            assert_eq!(keys, objects.count, "{name} listed other keys");
            let requests = proxy.traffic().requests as f64;
            cached_requests += if name.starts_with(COOPCACHE) { requests } else { 0.0 };
            table.add(name, &[took, requests]);
        }
        let listings = cached_requests / table.median(DIRECT, 1);
        table.judge("Listings that all members cost the origin", listings, Goal::AtMost(1.0));
        table.judge(
            "A later member's speed over direct",
            table.ratio(DIRECT, COOPCACHE, 0),
            Goal::AtLeast(10.0),
        );
        table.judge("The first member's time over direct", table.ratio(FIRST, DIRECT, 0), Goal::AtMost(1.1));
        tables.push(table);
    }
    tables
}
