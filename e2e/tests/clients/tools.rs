//! Real clients write through one member and read back through another, set up as
//! `docs/clients.md` says.

mod heavy;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA256, digest};
use coopcache_e2e::{Origin, Ring, content};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::fresh_bucket;

const MIB: usize = 1 << 20;

struct Workbench {
    ring: Ring,
    bucket: String,
}

impl Workbench {
    /// A ring of three, a new bucket, and some files in the folder `up`.
    async fn start() -> Self {
        Self::with_spec(|_| json!({"origin": {"revalidateAfter": "Never"}})).await
    }

    /// `spec` is given the bucket's name.
    async fn with_spec(spec: impl FnOnce(&str) -> Value) -> Self {
        let bucket = fresh_bucket("tools");
        let ring = Ring::builder().origin(Origin::from_env()).spec(spec(&bucket)).start().await;
        assert_eq!(ring.members[0].s3.send("PUT", &format!("/{bucket}"), &[], "").await.unwrap().status, 200);
        fs::create_dir_all(ring.path("up/日本語")).unwrap();
        let files =
            [("empty", 0), ("a+b", 1), ("a b", 4096), ("q3 (final).csv", MIB + 1), ("日本語/é", 20 * MIB)];
        for (name, size) in files {
            fs::write(ring.path("up").join(name), content(size as u64, size)).unwrap();
        }
        Self { ring, bucket }
    }

    /// Runs a shell command as an app beside one member. Its keys are not the origin's.
    async fn run(&self, member: usize, script: &str) {
        let endpoint = self.ring.members[member].s3.endpoint();
        let output = Command::new("sh")
            .args(["-ec", script])
            .current_dir(self.ring.path(""))
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap_or_default())
            .env("HOME", self.ring.path(""))
            .env("LANG", "C.UTF-8")
            .env("APPS", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/apps.py"))
            .env("BUCKET", &self.bucket)
            .env("AWS_ENDPOINT_URL_S3", endpoint)
            .env("AWS_ALLOW_HTTP", "true")
            .envs([("AWS_ACCESS_KEY_ID", "placeholder"), ("AWS_SECRET_ACCESS_KEY", "placeholder")])
            .envs([("AWS_REGION", "us-east-1"), ("AWS_DEFAULT_REGION", "us-east-1")])
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .kill_on_drop(true)
            .output()
            .await
            .unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// Writes through one member and reads through the other two. The second read must be cached.
    async fn round_trip(&self, write: &str, read: &str, check: impl Fn()) {
        self.run(0, write).await;
        for member in [1, 2] {
            _ = fs::remove_dir_all(self.ring.path("down"));
            self.ring.proxy.reset();
            self.run(member, read).await;
            check();
        }
        assert_eq!(self.ring.proxy.traffic().downloaded, 0, "{:#?}", self.ring.proxy.seen());
        let metrics = self.ring.members[2].metrics().await;
        let hit = |source| metrics.sum_where("s3_sent_bytes_total", source);
        assert!(hit("local") + hit("remote") > 0.0, "the client went around the member");
    }

    fn expect_copy_of(&self, folder: &Path) {
        let (sent, received) =
            (checksums(folder, folder), checksums(&self.ring.path("down"), &self.ring.path("down")));
        assert!(!sent.is_empty());
        assert_eq!(sent, received);
    }
}

fn checksums(root: &Path, path: &Path) -> BTreeMap<PathBuf, String> {
    if path.is_dir() {
        return path.read_dir().unwrap().flat_map(|entry| checksums(root, &entry.unwrap().path())).collect();
    }
    [(path.strip_prefix(root).unwrap().into(), hex::encode(digest(&SHA256, &fs::read(path).unwrap())))].into()
}

async fn copy_folder(write: &str, read: &str) {
    let bench = Workbench::start().await;
    bench.round_trip(write, read, || bench.expect_copy_of(&bench.ring.path("up"))).await;
}

/// The app checks what it reads.
async fn query_table(app: &str) {
    let [write, read] = ["write", "read"].map(|action| format!("python \"$APPS\" {app} {action}"));
    Workbench::start().await.round_trip(&write, &read, || ()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs an S3 store and aws"]
async fn aws_cli() {
    copy_folder("aws s3 sync up s3://$BUCKET/", "aws s3 sync s3://$BUCKET/ down").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs an S3 store and aws"]
async fn aws_cli_with_the_rust_toolchains_libraries() {
    let sysroot = Command::new("rustc").args(["--print", "sysroot"]).output().await.unwrap().stdout;
    let folder = Path::new(String::from_utf8(sysroot).unwrap().trim()).join("lib");
    let bench = Workbench::start().await;
    bench.run(0, &format!("aws s3 sync --only-show-errors '{}' s3://$BUCKET/", folder.display())).await;
    bench.run(1, "aws s3 sync --only-show-errors s3://$BUCKET/ down").await;
    bench.expect_copy_of(&folder);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs an S3 store and python with boto3"]
async fn both_versions_of_a_listing_are_cached_as_the_store_pages_them() {
    let bench = Workbench::with_spec(|bucket| json!({"rules": [{"bucket": bucket, "listings": "1h"}]})).await;
    bench.run(0, "python \"$APPS\" listings write").await;
    for (member, pages) in [(1, 6), (2, 0)] {
        bench.ring.proxy.reset();
        bench.run(member, "python \"$APPS\" listings read").await;
        let seen = bench.ring.proxy.seen();
        assert_eq!(seen.iter().filter(|seen| seen.target.contains("max-keys=2")).count(), pages, "{seen:#?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs an S3 store and s5cmd"]
async fn s5cmd() {
    let copy = "s5cmd --endpoint-url $AWS_ENDPOINT_URL_S3 cp";
    copy_folder(&format!("{copy} up/ s3://$BUCKET/"), &format!("{copy} \"s3://$BUCKET/*\" down/")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs an S3 store and rclone"]
async fn rclone() {
    let copy = "rclone --s3-provider Other --s3-env-auth --s3-endpoint $AWS_ENDPOINT_URL_S3 copy";
    copy_folder(&format!("{copy} up :s3:$BUCKET"), &format!("{copy} :s3:$BUCKET down")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs an S3 store and python with boto3"]
async fn boto3() {
    copy_folder("python \"$APPS\" boto3 write", "python \"$APPS\" boto3 read").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs an S3 store and python with pyarrow"]
async fn pyarrow() {
    query_table("pyarrow").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs an S3 store and python with duckdb and duckdb-extension-httpfs"]
async fn duckdb() {
    query_table("duckdb").await;
}
