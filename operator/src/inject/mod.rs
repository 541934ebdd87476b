//! Adds a sidecar to a pod: a pure function from the pod to a JSON patch.
//!
//! The patch only adds, so fields that are newer than our types survive.

pub(crate) mod disk;
mod no_proxy;
mod sidecar;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::BTreeMap;

use coopcache_mesh::spec::{CacheSpec, CredentialSource, HUB_BUCKET};
use k8s_openapi::api::core::v1::{Container, Pod, PodSpec};
use kube::ResourceExt;
use serde_json::{Value, json};

use crate::resource::{CACHE_LABEL, INJECTED_ANNOTATION, ROLE_ANNOTATION};
pub use sidecar::{CONTAINER_NAME, Installation, Sidecar, Surroundings, TOKEN_AUDIENCE};
use sidecar::{hub_token_secret, variable};

const ENDPOINT_VARIABLE: &str = "AWS_ENDPOINT_URL_S3";
/// Clients built on Rust's `object_store` refuse an `http://` endpoint without it. It turns no
/// `https://` endpoint into one. `AWS_ENDPOINT_URL` is never given: it redirects STS and all else too.
const ALLOW_HTTP_VARIABLE: &str = "AWS_ALLOW_HTTP";
/// All that the hub's client needs. Xet stays on, since the largest files come only through it, and
/// the member hides its hints for the others.
const HUB_VARIABLE: &str = "HF_ENDPOINT";
const HUB_TOKEN_VARIABLE: &str = "HF_TOKEN";
/// What the IRSA and EKS Pod Identity webhooks give to the containers that they find.
const ROLE_VARIABLES: [&str; 5] = [
    "AWS_ROLE_ARN",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_STS_REGIONAL_ENDPOINTS",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
];
const KEY_VARIABLES: [&str; 4] =
    ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_PROFILE", "AWS_SHARED_CREDENTIALS_FILE"];
const SERVICE_MESH_CONTAINERS: [&str; 6] = [
    "istio-init",
    "istio-validation",
    "istio-proxy",
    "linkerd-init",
    "linkerd-network-validator",
    "linkerd-proxy",
];

/// What to do to a pod, and what to tell whoever created it.
#[derive(Debug, Default)]
pub struct Injection {
    /// JSON Patch operations.
    pub patch: Vec<Value>,
    pub warnings: Vec<String>,
}

/// An error is the reason to refuse the pod, with the fix.
pub fn inject(pod: &Pod, sidecar: &Sidecar) -> Result<Injection, String> {
    let spec = pod.spec.as_ref().ok_or("the pod has no spec")?;
    if all_containers(spec).any(|container| container.name == CONTAINER_NAME) {
        if pod.annotations().contains_key(INJECTED_ANNOTATION) {
            return Ok(Injection::default());
        }
        return Err(format!("the sidecar needs the container name {CONTAINER_NAME:?}: rename yours"));
    }
    let surroundings = surroundings(pod, spec)?;
    let (mut container, mut volumes) = (sidecar.container(&surroundings), sidecar.volumes());
    // Only homes hold blocks on disk.
    let is_home = surroundings.role == "home";
    let digest = if is_home { sidecar.digest() } else { sidecar.client_digest() };
    let mut annotations = BTreeMap::from([(INJECTED_ANNOTATION, digest)]);
    if let Some(disk) = sidecar.spec.disk.as_ref().filter(|_| is_home) {
        volumes.push(disk::add(disk, spec, &mut container));
        let others = pod.annotations().get(disk::SAFE_TO_EVICT).map(|list| format!("{list},"));
        annotations.insert(disk::SAFE_TO_EVICT, others.unwrap_or_default() + disk::VOLUME);
    }
    check_room(spec, sidecar, &volumes)?;
    share_role(spec, sidecar.spec, &mut container);

    // Apps go first, while their indexes are still those in `pod`.
    let mut injection = Injection::default();
    injection.point_at_sidecar("/spec/containers", &spec.containers, sidecar.spec);
    if sidecar.installation.native {
        injection.add_native(spec, sidecar.spec, container);
    } else {
        injection.add_ordinary(spec, container);
        // The second is the name that kubectl knew before 1.21.
        for key in ["kubectl.kubernetes.io/default-container", "kubectl.kubernetes.io/default-logs-container"]
        {
            let app = spec.containers.iter().find(|container| !is_service_mesh(container));
            annotations.extend(
                app.filter(|_| !pod.annotations().contains_key(key)).map(|app| (key, app.name.clone())),
            );
        }
    }
    injection.append("/spec/volumes", spec.volumes.is_some(), volumes);
    injection.annotate(pod, annotations);
    Ok(injection)
}

impl Injection {
    fn add(&mut self, path: String, value: impl Into<Value>) {
        self.patch.push(json!({"op": "add", "path": path, "value": value.into()}));
    }

    fn append(&mut self, list: &str, exists: bool, items: Vec<Value>) {
        if exists {
            items.into_iter().for_each(|item| self.add(format!("{list}/-"), item));
        } else if !items.is_empty() {
            self.add(list.into(), items);
        }
    }

    fn annotate(&mut self, pod: &Pod, annotations: BTreeMap<&str, String>) {
        if pod.metadata.annotations.is_none() {
            self.add("/metadata/annotations".into(), json!({}));
        }
        for (key, value) in annotations {
            self.add(format!("/metadata/annotations/{}", key.replace('/', "~1")), value);
        }
    }

    /// Before the app's init containers, which may read. After a service mesh's, since sidecars stop
    /// in reverse order and the last flush needs the mesh's proxy.
    fn add_native(&mut self, pod: &PodSpec, cache: &CacheSpec, mut container: Value) {
        container["restartPolicy"] = "Always".into();
        // SIGTERM comes only once the app has ended, which may leave no time. The hook runs at once.
        container["lifecycle"] = json!({"preStop": {"exec": {"command": ["coopcache", "step-aside"]}}});
        let Some(others) = &pod.init_containers else {
            return self.add("/spec/initContainers".into(), [container]);
        };
        self.point_at_sidecar("/spec/initContainers", others, cache);
        let place = others.iter().take_while(|other| is_service_mesh(other)).count();
        self.add(format!("/spec/initContainers/{place}"), container);
    }

    /// The kubelet starts containers in order and waits for each one's `postStart`, which holds the
    /// app back. It stops them all at once, so the sidecar lingers until the app goes quiet.
    fn add_ordinary(&mut self, pod: &PodSpec, mut container: Value) {
        container["lifecycle"] = json!({"postStart": {"exec": {"command": ["coopcache", "wait"]}}});
        extend_by_name(&mut container["env"], [variable("COOPCACHE_LINGER", true)]);
        self.add("/spec/containers/0".into(), container);
        if pod.restart_policy.as_deref().is_some_and(|policy| policy != "Always") {
            self.warnings
                .push("without native sidecars, coopcache keeps this pod running after the app ends".into());
        }
        if pod.init_containers.iter().flatten().any(|container| !is_service_mesh(container)) {
            self.warnings.push("without native sidecars, init containers cannot use the cache".into());
        }
    }

    fn point_at_sidecar(&mut self, list: &str, containers: &[Container], cache: &CacheSpec) {
        for (index, app) in containers.iter().enumerate().filter(|(_, container)| !is_service_mesh(container))
        {
            let address = format!("http://127.0.0.1:{}", cache.sidecar.ports.s3);
            let mut variables = Vec::new();
            let uses_s3 = !cache.origin.is_none() && self.may_set(app, ENDPOINT_VARIABLE);
            if uses_s3 {
                variables.push(variable(ENDPOINT_VARIABLE, &address));
                if !sets(app, ALLOW_HTTP_VARIABLE) {
                    variables.push(variable(ALLOW_HTTP_VARIABLE, true));
                }
            }
            if cache.hugging_face.is_some() && self.may_set(app, HUB_VARIABLE) {
                variables.push(variable(HUB_VARIABLE, format!("{address}/{HUB_BUCKET}")));
                if sets(app, HUB_TOKEN_VARIABLE) && !has_hub_token(cache) {
                    self.warnings.push(format!(
                        "the cache does not use the {HUB_TOKEN_VARIABLE} of container {}: set \
                         spec.huggingFace.tokenSecretName",
                        app.name
                    ));
                }
            }
            if variables.is_empty() {
                continue;
            }
            for no_proxy::Exemption { name, value, replaces } in no_proxy::exemptions(app) {
                match replaces {
                    Some(at) => self.add(format!("{list}/{index}/env/{at}/value"), value),
                    None => variables.push(json!({"name": name, "value": value})),
                }
            }
            if uses_s3 && cache.sidecar.placeholder_credentials {
                variables.extend(self.placeholders(app, cache));
            }
            self.append(&format!("{list}/{index}/env"), app.env.is_some(), variables);
        }
    }

    /// A container's own endpoint stays, with a warning, since it then goes around the cache.
    fn may_set(&mut self, app: &Container, name: &str) -> bool {
        let has_own = sets(app, name);
        self.warnings.extend(has_own.then(|| format!("container {} keeps its own {name}", app.name)));
        !has_own
    }

    fn placeholders(&mut self, app: &Container, cache: &CacheSpec) -> Vec<Value> {
        // `env` would override real keys in an `envFrom`, whose contents cannot be seen from here.
        if app.env_from.as_ref().is_some_and(|sources| !sources.is_empty()) {
            self.warnings.push(format!("container {} has envFrom, so it gets no placeholder keys", app.name));
            return Vec::new();
        }
        let mut variables = Vec::new();
        if !KEY_VARIABLES.iter().chain(&ROLE_VARIABLES).any(|name| sets(app, name)) {
            variables.extend(
                ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| variable(name, "coopcache")),
            );
        }
        let regions = ["AWS_REGION", "AWS_DEFAULT_REGION"];
        if !regions.iter().any(|name| sets(app, name)) {
            variables.extend(regions.map(|name| variable(name, cache.origin.region())));
        }
        variables
    }
}

fn all_containers(pod: &PodSpec) -> impl Iterator<Item = &Container> {
    pod.containers.iter().chain(pod.init_containers.iter().flatten())
}

fn is_service_mesh(container: &Container) -> bool {
    SERVICE_MESH_CONTAINERS.contains(&container.name.as_str())
}

fn sets(container: &Container, name: &str) -> bool {
    container.env.iter().flatten().any(|variable| variable.name == name)
}

fn has_hub_token(cache: &CacheSpec) -> bool {
    hub_token_secret(cache).is_some()
        || cache.sidecar.env.iter().any(|variable| variable.name == HUB_TOKEN_VARIABLE)
}

/// Adds to a JSON list the items whose `name` it lacks.
fn extend_by_name(list: &mut Value, items: impl IntoIterator<Item = Value>) {
    let Some(list) = list.as_array_mut() else { return };
    for item in items {
        if list.iter().all(|present| present["name"] != item["name"]) {
            list.push(item);
        }
    }
}

fn check_room(pod: &PodSpec, sidecar: &Sidecar, volumes: &[Value]) -> Result<(), String> {
    if pod.host_network == Some(true) {
        return Err(format!(
            "with hostNetwork, everything on the node could use the cache's credentials through its S3 port: \
             turn hostNetwork off, or remove the label {CACHE_LABEL}"
        ));
    }
    if pod.os.as_ref().is_some_and(|os| os.name != "linux") {
        return Err(format!("the sidecar runs only on Linux: remove the label {CACHE_LABEL}"));
    }
    for container in all_containers(pod) {
        let tcp = container
            .ports
            .iter()
            .flatten()
            .filter(|port| port.protocol.as_deref().unwrap_or("TCP") == "TCP");
        let taken: Vec<_> = tcp.map(|port| port.container_port).collect();
        let ports = sidecar.spec.sidecar.ports.named();
        if let Some((name, port)) = ports.into_iter().find(|&(_, port)| taken.contains(&port.into())) {
            return Err(format!(
                "container {} uses port {port}, which the sidecar needs: move it, or set \
                 spec.sidecar.ports.{name} in the cache {}",
                container.name, sidecar.cache.name
            ));
        }
    }
    match pod.volumes.iter().flatten().find(|volume| volumes.iter().any(|ours| ours["name"] == volume.name)) {
        Some(volume) => Err(format!("the sidecar needs the volume name {:?}: rename yours", volume.name)),
        None => Ok(()),
    }
}

fn surroundings(pod: &Pod, spec: &PodSpec) -> Result<Surroundings, String> {
    let role = match pod.annotations().get(ROLE_ANNOTATION).map(String::as_str) {
        None | Some("home") => "home",
        Some("client") => "client",
        Some(other) => {
            return Err(format!("the annotation {ROLE_ANNOTATION} is {other:?}: use client or home"));
        }
    };
    let user = spec.security_context.as_ref().and_then(|context| context.run_as_user);
    Ok(Surroundings {
        role,
        grace_seconds: spec.termination_grace_period_seconds.unwrap_or(30),
        has_user: user.is_some_and(|user| user != 0),
    })
}

/// Gives the sidecar the role that a webhook before this one gave the app. One that runs later
/// finds the sidecar for itself.
fn share_role(pod: &PodSpec, cache: &CacheSpec, sidecar: &mut Value) {
    let credentials = &cache.origin.credentials;
    let uses_environment = !cache.origin.is_none()
        && credentials.secret_name.is_none()
        && credentials.source.unwrap_or_default() == CredentialSource::Environment;
    let app = all_containers(pod).find(|app| ROLE_VARIABLES.iter().any(|name| sets(app, name)));
    let Some(app) = app.filter(|_| uses_environment) else { return };

    let variables =
        || app.env.iter().flatten().filter(|variable| ROLE_VARIABLES.contains(&variable.name.as_str()));
    let mounts = app.volume_mounts.iter().flatten().filter(|mount| {
        let mut files = variables().filter_map(|variable| variable.value.as_deref());
        files.any(|file| std::path::Path::new(file).starts_with(&mount.mount_path))
    });
    extend_by_name(&mut sidecar["env"], variables().map(|variable| json!(variable)));
    extend_by_name(&mut sidecar["volumeMounts"], mounts.map(|mount| json!(mount)));
}
