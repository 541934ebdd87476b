//! A file in `examples/`, run as processes in place of pods.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use coopcache_e2e::{Builder, Member, Ring, eventually, free_addresses};
use futures::future::join_all;
use serde::Deserialize;
use serde_json::Value;

pub fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

pub struct Recipe {
    spec: Value,
    pub workload: Value,
}

impl Recipe {
    pub fn load(name: &str) -> Self {
        Self::parse(&read(&format!("examples/{name}.yaml")))
    }

    pub fn parse(manifest: &str) -> Self {
        let objects = serde_yaml::Deserializer::from_str(manifest).map(|it| Value::deserialize(it).unwrap());
        let [mut cache, workload] = Vec::from_iter(objects).try_into().expect("a cache and a workload");
        let labels = &workload["spec"]["template"]["metadata"]["labels"];
        assert_eq!(labels["coopcache.io/cache"], cache["metadata"]["name"]);
        Self { spec: cache["spec"].take(), workload }
    }

    /// The cache with its dedicated members, and the test's own endpoint.
    pub fn ring(&self) -> Builder {
        let mut spec = self.spec.clone();
        if let Some(origin) = spec.get_mut("origin").and_then(Value::as_object_mut) {
            origin.remove("endpoint");
        }
        let dedicated = self.spec["dedicated"]["replicas"].as_u64().unwrap_or(0);
        let memory = self.spec["dedicated"]["memory"].as_str();
        let builder = Ring::builder().members(dedicated as usize).spec(spec);
        memory.into_iter().fold(builder, |builder, memory| builder.env("COOPCACHE_MEMORY", memory))
    }

    /// Adds the sidecar of one of the workload's pods, at the end of `ring.members`.
    pub async fn add_pod(&self, ring: &mut Ring) {
        let role = &self.workload["spec"]["template"]["metadata"]["annotations"]["coopcache.io/role"];
        let memory = self.spec["memory"].as_str().unwrap_or("256Mi");
        ring.add_member(&["--role", role.as_str().unwrap_or("home"), "--memory", memory]).await;
        ring.steady().await;
    }

    /// The pod's first container of `containers` or `initContainers`.
    pub fn container(&self, list: &str) -> &Value {
        &self.workload["spec"]["template"]["spec"][list][0]
    }

    /// That container's command beside `sidecar`, with `scratch` for its `/tmp`.
    pub fn command(&self, list: &str, sidecar: &Member, scratch: &Path) -> Command {
        let container = self.container(list);
        let mut command = command_of(items(&container["command"]).chain(items(&container["args"])));
        command.env_clear().env("PATH", env::var_os("PATH").unwrap()).env("LANG", "C.UTF-8");
        for variable in items(&container["env"]) {
            command.env(variable["name"].as_str().unwrap(), variable["value"].as_str().unwrap());
        }
        command.current_dir(scratch).env("HOME", scratch).stdin(Stdio::null());

        // What the operator would inject.
        if self.spec["origin"].is_object() {
            command.env("AWS_ENDPOINT_URL_S3", sidecar.s3.endpoint());
        } else {
            command.env("HF_ENDPOINT", crate::hub::endpoint(sidecar));
        }
        if self.spec["sidecar"]["placeholderCredentials"] == true {
            command.envs([("AWS_ACCESS_KEY_ID", "placeholder"), ("AWS_SECRET_ACCESS_KEY", "placeholder")]);
            command.env("AWS_REGION", self.spec["origin"]["region"].as_str().unwrap());
        }

        // With no index, pip succeeds only if the pinned versions are the installed ones.
        command.envs([("PIP_NO_INDEX", "1"), ("PIP_DISABLE_PIP_VERSION_CHECK", "1")]);
        // Clients know other hosts only by HTTPS, so a proxy that refuses keeps them on loopback.
        let [nobody] = free_addresses();
        command.env("HTTPS_PROXY", format!("http://{nobody}")).env("AWS_EC2_METADATA_DISABLED", "true");
        command
    }

    /// Runs the app to its end, and returns what it printed.
    pub async fn run(&self, sidecar: &Member, variables: &[(&str, &str)]) -> String {
        let scratch = tempfile::tempdir().unwrap();
        let mut command = self.command("containers", sidecar, scratch.path());
        command.envs(variables.iter().copied());
        output_of(command).await
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn command_of<'a>(words: impl IntoIterator<Item = &'a Value>) -> Command {
    let mut words = words.into_iter().map(|word| word.as_str().unwrap());
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

pub async fn output_of(command: Command) -> String {
    let printed = crate::hub::run(tokio::process::Command::from(command).kill_on_drop(true)).await;
    printed.unwrap_or_else(|complaint| panic!("{complaint}"))
}

pub async fn preloaded(ring: &Ring, objects: usize) {
    eventually("the preload has finished", async || {
        let statuses = join_all(ring.members.iter().map(Member::status)).await;
        let shares = statuses.into_iter().map(|it| Some(it.preload.filter(|it| it.finished)?.objects_done));
        // The first member to join may still count objects that the second has taken over.
        shares.sum::<Option<u64>>() >= Some(objects as u64)
    })
    .await;
}
