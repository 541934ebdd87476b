//! A coordinator and its members, in front of an origin.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use coopcache::{JoinFile, State, Status};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::network::Network;
use crate::process::{isolated, program_under_test};
use crate::{BUCKET, Client, Member, Origin, Process, Proxy, Signal, eventually, free_addresses};

pub struct Builder {
    members: usize,
    spec: Value,
    origin: Option<Origin>,
    partitionable: bool,
    disk_size: Option<String>,
    zones: Vec<String>,
    program: Option<PathBuf>,
    variables: Vec<(String, String)>,
}

/// Members reach the origin through `proxy`. Each is on a node of its own.
pub struct Ring {
    pub members: Vec<Member>,
    pub coordinator: Process,
    pub proxy: Proxy,
    pub origin: Origin,
    coordinator_address: SocketAddr,
    program: PathBuf,
    spec: Value,
    variables: Vec<(String, String)>,
    network: Option<Network>,
    members_started: usize,
    /// Last, so that the logs outlive the processes.
    folder: TempDir,
}

impl Builder {
    pub fn members(self, members: usize) -> Self {
        Self { members, ..self }
    }

    /// Changes the spec, by a JSON merge patch. It starts with the defaults, but for a
    /// `settlingTime` of two seconds.
    pub fn spec(mut self, patch: Value) -> Self {
        json_patch::merge(&mut self.spec, &patch);
        self
    }

    /// Gives the cache the hub at `endpoint` in place of an origin.
    pub fn only_hub(mut self, endpoint: &str) -> Self {
        self = self.spec(json!({"huggingFace": {"endpoint": endpoint}}));
        self.spec["origin"] = Value::Null;
        self
    }

    /// Uses this origin instead of an embedded one.
    pub fn origin(self, origin: Origin) -> Self {
        Self { origin: Some(origin), ..self }
    }

    /// Puts proxies between the processes, for [`Ring::cut_off`]. The port of a killed member then
    /// does not refuse, so it counts as silent rather than dead.
    pub fn partitionable(self) -> Self {
        Self { partitionable: true, ..self }
    }

    /// Gives each of the first members a disk of this size, in the folder `disk-0`, `disk-1` and so on.
    pub fn disks(self, size: Option<&str>) -> Self {
        Self { disk_size: size.map(String::from), ..self }
    }

    /// Starts one member for each of these, in that zone.
    pub fn zones(self, zones: &[&str]) -> Self {
        Self { members: zones.len(), zones: zones.iter().map(|&zone| zone.into()).collect(), ..self }
    }

    /// Runs another build of `coopcache`, as the coordinator and as every member.
    pub fn program(self, program: impl Into<PathBuf>) -> Self {
        Self { program: Some(program.into()), ..self }
    }

    /// Sets a variable for every member.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Returns once the ring is [steady](Ring::steady), with the proxy's counts at zero.
    pub async fn start(self) -> Ring {
        let origin = match self.origin {
            Some(origin) => origin,
            None => Origin::embedded().await,
        };
        let proxy = Proxy::start(origin.address).await;
        let mut spec = json!({"origin": {"endpoint": proxy.endpoint()}, "tuning": {"settlingTime": "2s"}});
        json_patch::merge(&mut spec, &self.spec);
        let keys = [("AWS_ACCESS_KEY_ID", &origin.access_key), ("AWS_SECRET_ACCESS_KEY", &origin.secret_key)];
        let variables =
            keys.into_iter().map(|(name, key)| (name.into(), key.clone())).chain(self.variables).collect();

        let folder = tempfile::Builder::new().prefix("coopcache-").tempdir().expect("a temporary folder");
        let mut network = self.partitionable.then(Network::default);
        let [coordinator_address] = free_addresses();
        let program = self.program.unwrap_or_else(program_under_test);
        let mut command = isolated(&program);
        command.current_dir(&folder).args(["coordinator", "--cache", "cache.json", "--state", "state"]);
        command.args(["--listen", &coordinator_address.to_string()]);
        if let Some(network) = &mut network {
            command.args(["--advertise", &network.proxy_for(coordinator_address).await.to_string()]);
        }
        write_manifest(&folder, &spec);
        let coordinator = Process::spawn(command, &folder.path().join("coordinator.log"));
        let mut ring = Ring {
            members: Vec::new(),
            coordinator,
            proxy,
            origin,
            coordinator_address,
            program,
            spec,
            variables,
            network,
            members_started: 0,
            folder,
        };
        eventually("the coordinator writes join.json", async || {
            assert!(ring.coordinator.is_running(), "the coordinator has exited");
            ring.path("state/join.json").exists()
        })
        .await;

        for number in 0..self.members {
            let folder = format!("disk-{number}");
            let disk = self.disk_size.iter().flat_map(|size| ["--disk", &folder, "--disk-size", size]);
            let zone = self.zones.get(number).into_iter().flat_map(|zone| ["--zone", zone]);
            let member = ring.spawn_member(&Vec::from_iter(disk.chain(zone))).await;
            ring.members.push(member);
        }
        futures::future::join_all(ring.members.iter_mut().map(Member::serving)).await;
        ring.steady().await;
        if let Some(member) = ring.members.first().filter(|_| !ring.origin.is_embedded()) {
            let answer = member.s3.send("PUT", &format!("/{BUCKET}"), &[], "").await.expect("an answer");
            assert!(matches!(answer.status.as_u16(), 200 | 409), "cannot make a bucket: {}", answer.text());
        }
        ring.proxy.reset();
        ring
    }
}

pub(crate) fn write_manifest(folder: &TempDir, spec: &Value) {
    let manifest = json!({
        "apiVersion": "coopcache.io/v1alpha1",
        "kind": "CooperativeCache",
        "metadata": {"name": "test"},
        "spec": spec,
    });
    fs::write(folder.path().join("cache.json"), manifest.to_string()).expect("a manifest");
}

impl Ring {
    /// Three members, unless told otherwise.
    pub fn builder() -> Builder {
        Builder {
            members: 3,
            spec: json!({}),
            origin: None,
            partitionable: false,
            disk_size: None,
            zones: Vec::new(),
            program: None,
            variables: Vec::new(),
        }
    }

    /// A path in the folder that the ring's processes run in, which goes with the ring.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn join_file(&self) -> JoinFile {
        JoinFile::read(&self.path("state/join.json")).expect("a join file")
    }

    /// Sets a variable for the members that are started from now on.
    pub fn set_env(&mut self, name: &str, value: &str) {
        self.variables.push((name.into(), value.into()));
    }

    /// Adds a member at the end of `members`, and waits until it serves.
    pub async fn add_member(&mut self, flags: &[&str]) -> &mut Member {
        let member = self.start_member(flags).await;
        self.members.push_mut(member)
    }

    /// Starts a member that the ring does not keep or wait for.
    pub async fn start_member(&mut self, flags: &[&str]) -> Member {
        let mut member = self.spawn_member(flags).await;
        member.serving().await;
        member
    }

    async fn spawn_member(&mut self, flags: &[&str]) -> Member {
        let number = self.members_started;
        self.members_started += 1;
        let [s3, peer, admin] = free_addresses();
        let mut command = isolated(&self.program);
        command.current_dir(&self.folder).arg("serve").args(flags);
        // As variables, so that `flags` can override them.
        command.env("COOPCACHE_JOIN", "state/join.json").env("COOPCACHE_NODE", format!("node-{number}"));
        for (flag, address) in [("--listen", s3), ("--peer", peer), ("--admin", admin)] {
            command.args([flag, &address.to_string()]);
        }
        if let Some(network) = &mut self.network {
            command.args(["--advertise", &network.proxy_for(peer).await.to_string()]);
        }
        command.envs(self.variables.iter().cloned());
        let process = Process::spawn(command, &self.path(&format!("member-{number}.log")));
        Member { process, s3: Client::new(s3), admin: Client::new(admin), peer }
    }

    /// Waits until one view has exactly `members`, and all of them cache and write under it.
    pub async fn steady(&self) {
        eventually("the ring is steady", async || {
            let statuses = futures::future::join_all(self.members.iter().map(Member::status)).await;
            let mut ids: Vec<_> = statuses.iter().map(|status| status.id).collect();
            ids.sort();
            let delays_as_told = |status: &Status| {
                status.levels.as_ref().is_some_and(|levels| {
                    levels.delay_writes == (levels.fault_tolerance != Default::default())
                })
            };
            statuses.iter().all(|status| {
                (status.state, status.epoch, status.certain)
                    == (State::Ready, statuses[0].epoch, status.epoch)
                    && status.members.iter().map(|info| info.id).eq(ids.iter().copied())
                    && delays_as_told(status)
            })
        })
        .await;
    }

    /// Patches the manifest and has the coordinator reread it. Members follow soon after.
    pub fn change_spec(&mut self, patch: Value) {
        json_patch::merge(&mut self.spec, &patch);
        write_manifest(&self.folder, &self.spec);
        self.coordinator.signal(Signal::HUP);
    }

    /// Cuts a member off from its peers and the coordinator, but not from its app or the origin.
    pub fn cut_off(&self, member: usize) {
        self.network().cut(self.members[member].peer, self.members[member].process.pid());
    }

    pub fn cut_off_coordinator(&self) {
        self.network().cut(self.coordinator_address, self.coordinator.pid());
    }

    pub fn heal(&self) {
        self.network().heal();
    }

    /// A metric's sum over all members.
    pub async fn sum(&self, name: &str) -> f64 {
        let scrapes = futures::future::join_all(self.members.iter().map(Member::metrics)).await;
        scrapes.iter().map(|metrics| metrics.sum(name)).sum()
    }

    fn network(&self) -> &Network {
        self.network.as_ref().expect("a ring that was built partitionable")
    }
}
