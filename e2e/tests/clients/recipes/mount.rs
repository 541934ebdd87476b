//! `rclone mount` beside a member.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::Command;

use coopcache_e2e::{Member, Process, Signal, eventually};
use serde_json::Value;
use tempfile::TempDir;

use super::recipe::{Recipe, command_of, output_of, read};
use super::{assert_origin_was_spared, objects, origin_with};
use crate::hub::checksum;

const VOLUME: &str = "/mnt/s3";

/// The pod's rclone container, with a temporary folder for its volume.
struct Mount {
    rclone: Process,
    probe: Vec<Value>,
    volume: TempDir,
}

impl Mount {
    async fn start(sidecar: &Member) -> Self {
        let volume = tempfile::tempdir().unwrap();
        let manifest = read("examples/mount.yaml").replace(VOLUME, volume.path().to_str().unwrap());
        let recipe = Recipe::parse(&manifest);
        let command = recipe.command("initContainers", sidecar, volume.path());
        let probe = recipe.container("initContainers")["startupProbe"]["exec"]["command"].as_array();
        let rclone = Process::spawn(command, &volume.path().join("rclone.log"));
        let mut mount = Self { rclone, probe: probe.unwrap().clone(), volume };
        eventually("the startup probe passes", async || {
            assert!(mount.rclone.is_running(), "rclone cannot mount: {}", mount.rclone.log());
            mount.is_mounted()
        })
        .await;
        mount
    }

    fn is_mounted(&self) -> bool {
        command_of(&self.probe).status().unwrap().success()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.volume.path().join("images").join(name)
    }

    /// What the page's `kubectl exec` prints, with paths from the mount's root.
    async fn checksums(&self) -> BTreeSet<String> {
        let page = read("docs/recipes.md");
        let line = page.lines().find(|line| line.starts_with("kubectl exec deployment/reader")).unwrap();
        let script = line.split_once(" -- ").unwrap().1.replace(VOLUME, ".");
        let mut command = Command::new("sh");
        command.current_dir(&self.volume).args(["-ec", &script]);
        output_of(command).await.lines().map(|line| line.replace("./images/", "")).collect()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        Command::new("umount").arg("-l").arg(self.path("")).output().ok();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, /dev/fuse, fusermount and rclone"]
async fn two_pods_share_one_copy_and_see_a_new_file() {
    File::options().read(true).write(true).open("/dev/fuse").expect("a mount needs /dev/fuse");
    let (recipe, mut images) = (Recipe::load("mount"), objects(3, "jpg", 1_200_000));
    images.push(("cats/a b.jpg".into(), "cat".into()));
    let mut ring = recipe.ring().origin(origin_with("training", "images/", &images).await).start().await;
    recipe.add_pod(&mut ring).await;
    recipe.add_pod(&mut ring).await;
    let (mut first, mut second) =
        tokio::join!(Mount::start(&ring.members[0]), Mount::start(&ring.members[1]));

    let expected =
        BTreeSet::from_iter(images.iter().map(|(name, body)| format!("{}  {name}", checksum(body))));
    assert_eq!(first.checksums().await, expected);
    assert!(ring.proxy.reset().downloaded > 0);
    assert_eq!(second.checksums().await, expected);
    assert_origin_was_spared(&ring);
    assert_eq!(fs::write(first.path("mine"), "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);

    ring.members[0].s3.send("PUT", "/training/images/new", &[], "new").await.unwrap();
    eventually("rclone lists again", async || fs::read(second.path("new")).is_ok_and(|it| it == b"new"))
        .await;

    first.rclone.respawn();
    eventually("a killed rclone mounts again", async || fs::read(first.path("new")).is_ok()).await;

    second.rclone.signal(Signal::TERM);
    second.rclone.exited().await;
    assert!(second.path("").read_dir().unwrap().next().is_none(), "a stopped rclone unmounts");
}
