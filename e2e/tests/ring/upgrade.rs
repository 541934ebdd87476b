//! The first release and this tree share a ring, under load and write-back. `.ci/upgrade` runs these.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use coopcache::Status;
use coopcache_e2e::{BUCKET, Client, Ring, content, eventually, program_under_test};
use coopcache_mesh::spec::Zones;
use futures::future::join_all;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::{Value, json};
use tokio::sync::RwLock;
use tokio::time::sleep;

use crate::history::Workload;
use crate::zones::{crossed, read_everywhere};
use crate::{DataSet, MIB};

const MEMBERS: usize = 3;
const OLD_RELEASE: &str = "0.1.0";
/// Between an app's requests, so that the load leaves a small machine time for the ring.
const PAUSE: Duration = Duration::from_millis(40);

fn old_program() -> PathBuf {
    let folder = std::env::var_os("COOPCACHE_TEST_OLD_PROGRAMS").expect("the first release: run .ci/upgrade");
    Path::new(&folder).join("coopcache")
}

/// An object that is written once, so that no later write can hide its loss.
#[derive(Clone)]
struct Object {
    key: String,
    body: Bytes,
}

impl Object {
    async fn check(&self, app: &Client) {
        let answer = app.get(&self.key).await;
        assert!(
            answer.body == self.body,
            "{} is wrong: {} from {}",
            self.key,
            answer.status,
            answer.source()
        );
    }

    /// Reads a closed, an open or a suffix range, and says where it was served from.
    async fn check_range(&self, app: &Client, random: &mut Pcg64) -> String {
        let size = self.body.len();
        let start = random.random_range(0..size);
        // From a byte to megabytes, with each order of magnitude as likely as the next.
        let longest = 1 << random.random_range(0..22);
        let end = size.min(start + random.random_range(1..=longest));
        let (range, wanted) = match random.random_range(0..8) {
            0 => (format!("bytes={}-", size - (end - start)), size - (end - start)..size),
            1 => (format!("bytes=-{}", end - start), size - (end - start)..size),
            _ => (format!("bytes={start}-{}", end - 1), start..end),
        };
        let what = format!("{range} of {} through {}", self.key, app.address);
        let answer = app.send("GET", &format!("/{BUCKET}/{}", self.key), &[("range", &range)], "").await;
        let answer = answer.unwrap_or_else(|error| panic!("{what}: {error:#}"));
        assert_eq!(answer.status, 206, "{what}: {:.300}", answer.text());
        assert_eq!(
            answer.header("content-range"),
            format!("bytes {}-{}/{size}", wanted.start, wanted.end - 1)
        );
        assert!(answer.body == self.body[wanted], "{what} is wrong, from {}", answer.source());
        answer.source().into()
    }
}

/// An app beside each member. None of their requests may fail.
struct Apps {
    /// Locked while the member is replaced, since an app ends before its sidecar does.
    clients: Vec<RwLock<Client>>,
    /// Locked through a crash, during which a request may fail.
    no_crash: RwLock<()>,
    /// Of a large object, which spans many blocks and ends within one.
    large_size: usize,
    large: RefCell<Vec<Object>>,
    small: RefCell<Vec<Object>>,
    objects_made: Cell<u64>,
    is_over: Cell<bool>,
}

impl Apps {
    fn new(ring: &Ring, large_size: usize) -> Self {
        Self {
            clients: ring.members.iter().map(|member| member.s3.clone().into()).collect(),
            no_crash: RwLock::default(),
            large_size,
            large: RefCell::default(),
            small: RefCell::default(),
            objects_made: 0.into(),
            is_over: false.into(),
        }
    }

    fn new_object(&self, size: usize) -> Object {
        let number = self.objects_made.replace(self.objects_made.get() + 1);
        Object { key: format!("object-{number}"), body: content(number, size) }
    }

    /// Writes small objects and reads ranges of large ones, until the test is over.
    async fn work(&self, member: usize) {
        let mut random = Pcg64::seed_from_u64(member as u64);
        while !self.is_over.get() {
            sleep(PAUSE).await;
            let (_no_crash, app) = (self.no_crash.read().await, self.clients[member].read().await);
            if random.random_ratio(1, 4) {
                let object = self.new_object(random.random_range(1..40_000));
                app.put(&object.key, object.body.clone()).await;
                self.small.borrow_mut().push(object);
            } else {
                let index = random.random_range(0..self.large.borrow().len());
                let object = self.large.borrow()[index].clone();
                object.check_range(&app, &mut random).await;
            }
        }
    }

    /// Has each member write an object of several blocks, which the origin does not get.
    async fn write_dirty(&self, ring: &Ring) -> Vec<Object> {
        let mut dirty = Vec::new();
        for member in &ring.members {
            // A ring writes through until the writes of its earlier views have settled.
            eventually("a large write is delayed", async || {
                let object = self.new_object(self.large_size / 4);
                member.s3.put(&object.key, object.body.clone()).await;
                let is_delayed = ring.origin.get(&object.key).is_none();
                dirty.extend(is_delayed.then(|| object.clone()));
                self.large.borrow_mut().push(object);
                is_delayed
            })
            .await;
        }
        dirty
    }

    /// Reads, through every member, what was dirty before a step and an object that is cold after it.
    async fn check_step(&self, ring: &Ring, dirty: &[Object]) {
        let cold = self.new_object(self.large_size);
        ring.origin.put(&cold.key, cold.body.clone());
        let mut random = Pcg64::seed_from_u64(self.large.borrow().len() as u64);
        for member in &ring.members {
            for object in dirty.iter().chain([&cold]) {
                object.check_range(&member.s3, &mut random).await;
            }
        }
        for member in &ring.members {
            for object in dirty.iter().chain([&cold]) {
                object.check(&member.s3).await;
            }
        }
        self.large.borrow_mut().push(cold);
    }

    /// Passing everything to the origin would be right too, so each member must show a peer's block.
    async fn check_pooling(&self, ring: &Ring) {
        for (index, reader) in ring.members.iter().enumerate() {
            let mut random = Pcg64::seed_from_u64(index as u64);
            eventually("a member is served a block that another has fetched", async || {
                let object = self.new_object(1000);
                ring.origin.put(&object.key, object.body.clone());
                object.check(&ring.members[(index + 1) % MEMBERS].s3).await;
                object.check_range(&reader.s3, &mut random).await == "remote"
            })
            .await;
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Step {
    UpgradeCoordinator,
    Upgrade(usize),
    RollBack(usize),
    /// The member is killed, and comes back as this tree's.
    Crash(usize),
}

impl Step {
    async fn take(self, ring: &mut Ring, apps: &Apps) {
        let (index, program, release) = match self {
            Self::UpgradeCoordinator => {
                ring.coordinator.terminate().await;
                ring.coordinator.set_program(&program_under_test());
                return ring.coordinator.respawn();
            }
            Self::Upgrade(index) | Self::Crash(index) => {
                (index, program_under_test(), env!("CARGO_PKG_VERSION"))
            }
            Self::RollBack(index) => (index, old_program(), OLD_RELEASE),
        };
        let no_crash = if let Self::Crash(_) = self { Some(apps.no_crash.write().await) } else { None };
        let mut app = apps.clients[index].write().await;
        let member = &mut ring.members[index];
        assert_eq!(member.metrics().await.sum("lost_writes_total"), 0.0);
        if no_crash.is_none() {
            member.process.terminate().await;
        }
        member.process.set_program(&program);
        member.restart().await;
        assert_eq!(member.status().await.version, release);
        // The old connections went with the process.
        member.s3 = Client::new(member.s3.address);
        *app = member.s3.clone();
        ring.steady().await;
    }
}

/// `coopcache status` on each upgraded member must give the release that every member really runs.
async fn check_status(ring: &Ring) {
    let statuses = join_all(ring.members.iter().map(|member| member.status())).await;
    let upgraded = ring.members.iter().zip(&statuses).filter(|(_, status)| status.version != OLD_RELEASE);
    for (member, _) in upgraded {
        eventually("the status shows each member's release", async || {
            let table = String::from_utf8(member.command(&["status"]).await.stdout).unwrap();
            ring.members.iter().zip(&statuses).all(|(other, status)| {
                let row = table.lines().find(|row| row.contains(&other.peer.to_string()));
                row.is_some_and(|row| row.split_whitespace().any(|cell| cell == status.version))
            })
        })
        .await;
    }
}

async fn upgrade_and_roll_back(spec: Value, large_size: usize, last_steps: &[Step]) {
    let base = json!({"memory": "64Mi", "tuning": {"syncInterval": "1h", "settlingTime": "1s"}});
    let mut ring =
        Ring::builder().members(MEMBERS).program(old_program()).spec(base).spec(spec).start().await;
    for member in &ring.members {
        assert_eq!(member.status().await.version, OLD_RELEASE);
    }
    let (apps, workload) = (Apps::new(&ring, large_size), Workload::start(&ring).await);
    apps.check_step(&ring, &[]).await;

    let roll = async {
        let members = (0..MEMBERS).map(Step::Upgrade);
        let steps = [Step::UpgradeCoordinator].into_iter().chain(members).chain([Step::RollBack(1)]);
        for step in steps.chain(last_steps.iter().copied()) {
            let (dirty, after) = (apps.write_dirty(&ring).await, format!("after {step:?}"));
            step.take(&mut ring, &apps).await;
            apps.check_step(&ring, &dirty).await;
            apps.check_pooling(&ring).await;
            check_status(&ring).await;
            workload.advance(&after).await;
            workload.hits_return(&after).await;
            println!("well {after}");
        }
        apps.is_over.set(true);
    };
    tokio::join!(join_all((0..MEMBERS).map(|member| apps.work(member))), roll);
    workload.check("two releases").await;

    let objects = [apps.small.take(), apps.large.take()].concat();
    for (index, object) in objects.iter().enumerate() {
        object.check(&ring.members[index % MEMBERS].s3).await;
    }
    assert!(ring.members[1].command(&["flush"]).await.status.success());
    for object in &objects {
        assert!(
            ring.origin.get(&object.key).as_ref() == Some(&object.body),
            "the origin lacks {}",
            object.key
        );
    }
    assert_eq!(ring.sum("lost_writes_total").await, 0.0);
    println!("{} objects are whole, in the ring and at the origin", objects.len());
}

/// The crash has one release rebuild from the parity and the pieces that both have written.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the first release: run .ci/upgrade"]
async fn with_parity_and_large_blocks_and_then_a_crash() {
    upgrade_and_roll_back(json!({"faultTolerance": "C"}), 17 * MIB + 12_345, &[Step::Crash(2)]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the first release: run .ci/upgrade"]
async fn with_owners_and_small_blocks() {
    let spec = json!({"faultTolerance": "B", "coherence": "Ownership", "blockSize": "16Ki"});
    upgrade_and_roll_back(spec, MIB + 12_345, &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the first release: run .ci/upgrade"]
async fn with_updates_and_blocks_that_are_evicted_to_peers() {
    let spec = json!({
        "faultTolerance": "A", "coherence": "Update", "placement": "NChance", "blockSize": "64Ki", "memory": "16Mi",
    });
    upgrade_and_roll_back(spec, 3 * MIB + 12_345, &[]).await;
}

/// Waits until member 0 says that `rules` and `zones` wait for just these members, or for none are in force.
async fn await_held_back_by(ring: &Ring, old: &[usize]) {
    let statuses = join_all(old.iter().map(|&index| ring.members[index].status())).await;
    let pods = statuses.iter().map(|status| status.id.pod).collect();
    eventually("the status says what waits for whom", async || {
        let Status { compatibility: ring, levels, .. } = ring.members[0].status().await;
        let is_as_expected = |feature: &str| match old {
            [] => ring.features.contains(feature),
            _ => !ring.features.contains(feature) && ring.held_back.get(feature) == Some(&pods),
        };
        ["rules", "zones"].into_iter().all(is_as_expected)
            && levels.is_some_and(|levels| (levels.zones == Zones::Separate) == old.is_empty())
    })
    .await;
    ring.steady().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the first release: run .ci/upgrade"]
async fn rules_and_zones_wait_for_the_last_old_member_and_harm_none() {
    let spec = json!({"memory": "64Mi", "blockSize": "64Ki", "tuning": {"settlingTime": "1s"}});
    let mut ring = Ring::builder().members(0).program(old_program()).spec(spec).start().await;
    // The first release knows no such flag, but passes over the variable.
    for zone in ["a", "a", "b"] {
        ring.set_env("COOPCACHE_ZONE", zone);
        ring.add_member(&[]).await;
    }
    ring.steady().await;
    let (apps, workload) = (Apps::new(&ring, MIB + 12_345), Workload::start(&ring).await);
    Step::UpgradeCoordinator.take(&mut ring, &apps).await;
    Step::Upgrade(0).take(&mut ring, &apps).await;
    let rule = json!({"bucket": BUCKET, "prefix": "object-", "keep": "Pinned", "revalidateAfter": "Never"});
    ring.change_spec(json!({"zones": "Separate", "rules": [rule]}));

    let stages: [(_, &[usize]); 4] = [
        (None, &[1, 2]),
        (Some(Step::Upgrade(1)), &[2]),
        (Some(Step::Upgrade(2)), &[]),
        (Some(Step::RollBack(1)), &[1]),
    ];
    for (step, old) in stages {
        if let Some(step) = step {
            step.take(&mut ring, &apps).await;
        }
        await_held_back_by(&ring, old).await;
        let after = format!("with the old members {old:?}");
        apps.check_step(&ring, &[]).await;
        workload.advance(&after).await;
        workload.hits_return(&after).await;
        if old.is_empty() {
            continue;
        }
        apps.check_pooling(&ring).await;
        let table = String::from_utf8(ring.members[0].command(&["status"]).await.stdout).unwrap();
        for feature in ["rules", "zones"] {
            let line = table.lines().find(|line| line.contains(&format!("{feature}, by "))).expect(&table);
            assert!(old.iter().all(|index| line.contains(&format!("node-{index}:"))), "{table}");
        }
        for &index in old {
            let log = ring.members[index].process.log();
            assert!(!log.contains("ERROR"), "{log}");
        }
    }
    workload.check("rules and zones").await;

    Step::Upgrade(1).take(&mut ring, &apps).await;
    await_held_back_by(&ring, &[]).await;
    let (data, before) = (DataSet::store(&ring, 3, 2 * MIB), crossed(&ring).await);
    read_everywhere(&ring, data, 2).await;
    assert!(crossed(&ring).await - before < data.bytes() as f64 * MEMBERS as f64 / 100.0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the first release: run .ci/upgrade"]
async fn top_names_the_members_that_are_too_old_to_tell() {
    let mut ring = Ring::builder().members(2).program(old_program()).start().await;
    let apps = Apps::new(&ring, MIB);
    Step::Upgrade(0).take(&mut ring, &apps).await;
    ring.steady().await;
    let output = ring.members[0].command(&["top", "--interval", "0.5"]).await;
    let text = String::from_utf8(output.stdout).unwrap();
    let old = Vec::from_iter(text.lines().filter(|line| line.ends_with("runs a release that cannot tell")));
    assert!(old.len() == 1 && old[0].starts_with(&ring.members[1].peer.to_string()), "{text}");
}
