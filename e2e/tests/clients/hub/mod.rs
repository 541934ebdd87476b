//! Two versions of the stock Hugging Face client, through a ring in front of the test hub.

mod sharing;
mod survey;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use coopcache_e2e::hub::{File, Hub};
use coopcache_e2e::{Builder, Member, Ring, content};
use serde_json::json;
use tokio::process::Command;

const MIB: usize = 1 << 20;
const MODEL: &str = "acme/model";

/// Runs each of these functions with each version of the client.
macro_rules! with_both_versions {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use coopcache_e2e::hub::Stock;

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs what .ci/hub-clients installs"]
            async fn old() {
                super::$test(Stock::version(Stock::OLD)).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs what .ci/hub-clients installs"]
            async fn new() {
                super::$test(Stock::version(Stock::NEW)).await;
            }
        }
    )*};
}
use with_both_versions;

/// SHA-256 by path.
type Checksums = BTreeMap<String, String>;

/// Commits files to [`MODEL`], and keeps what a client should then get.
#[derive(Default)]
struct Model {
    files: Checksums,
    large_bytes: u64,
    blocks: usize,
    commit: String,
}

impl Model {
    fn new(hub: &Hub, weights: usize) -> Self {
        let mut model = Self::default();
        model.add(hub, "config.json", r#"{"layers": 1}"#);
        model.add(hub, "tokenizer.json", content(1, MIB + 1));
        model.add(hub, "onnx/config.json", "{}");
        model.add(hub, "onnx/model.onnx", content(2, 70_000));
        model.add(hub, "model.safetensors", content(3, weights));
        model
    }

    fn add(&mut self, hub: &Hub, path: &str, bytes: impl Into<Bytes>) {
        let bytes = bytes.into();
        self.files.insert(path.into(), checksum(&bytes));
        self.blocks += bytes.len().div_ceil(MIB);
        let is_large = path.ends_with(".safetensors") || path.ends_with(".onnx");
        self.large_bytes += if is_large { bytes.len() as u64 } else { 0 };
        let file = if is_large { File::large(bytes) } else { File::small(bytes) };
        self.commit = hub.commit(MODEL, "main", [(path, file)]);
    }
}

/// A cache with a hub and no origin.
pub fn ring(hub: &Hub) -> Builder {
    Ring::builder().spec(json!({"origin": null, "huggingFace": {"endpoint": hub.endpoint()}}))
}

pub fn endpoint(member: &Member) -> String {
    member.s3.endpoint() + "/_hf"
}

pub fn checksum(bytes: &[u8]) -> String {
    hex::encode(digest(&SHA256, bytes))
}

/// Leaves out the client's own `.cache`.
fn checksums(folder: &Path) -> Checksums {
    let mut found = Checksums::new();
    for entry in folder.read_dir().unwrap().map(Result::unwrap) {
        let (name, path) = (entry.file_name().into_string().unwrap(), entry.path());
        if !path.is_dir() {
            found.insert(name, checksum(&fs::read(path).unwrap()));
        } else if name != ".cache" {
            found.extend(checksums(&path).into_iter().map(|(at, sum)| (format!("{name}/{at}"), sum)));
        }
    }
    found
}

/// What it printed, or what it complained of if it failed.
pub async fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().await.unwrap();
    let [printed, complaint] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    if output.status.success() { Ok(printed) } else { Err(complaint) }
}
