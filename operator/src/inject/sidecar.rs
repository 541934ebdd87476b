//! The container that runs a member, and its volumes.

use std::net::{IpAddr, SocketAddr};

use coopcache_mesh::feature::CATALOGUE;
use coopcache_mesh::memory::resident_limit;
use coopcache_mesh::spec::{CacheSpec, Cpu, Quantity};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::resource::CacheId;

pub const CONTAINER_NAME: &str = "coopcache";
/// A token for this audience is no good at the API server, and the API server's is no good here.
pub const TOKEN_AUDIENCE: &str = "coopcache.io";
const MOUNT_ROOT: &str = "/var/run/coopcache";
const CPU_REQUEST: Cpu = Cpu(100);
const CPU_LIMIT: Cpu = Cpu(2000);

/// What all the sidecars of one operator have in common.
#[derive(Clone, Debug)]
pub struct Installation {
    pub image: String,
    /// `host:port`.
    pub coordinator: String,
    pub ca_bundle: String,
    /// Sidecars are init containers with `restartPolicy: Always`.
    pub native: bool,
    pub user: Option<u32>,
    /// `0.0.0.0` or `::`.
    pub any_address: IpAddr,
}

/// The sidecar of one cache.
#[derive(Clone, Copy)]
pub struct Sidecar<'a> {
    pub installation: &'a Installation,
    pub cache: &'a CacheId,
    pub spec: &'a CacheSpec,
}

/// What a sidecar takes from the pod that it is in.
pub struct Surroundings {
    pub role: &'static str,
    pub grace_seconds: i64,
    /// The pod's own security context names a user other than root.
    pub has_user: bool,
}

/// Kubernetes expands `$(NAME)` in a variable's value, and reads `$$` as `$`.
pub fn variable(name: &str, value: impl ToString) -> Value {
    json!({"name": name, "value": value.to_string().replace('$', "$$")})
}

pub fn hub_token_secret(spec: &CacheSpec) -> Option<&String> {
    spec.hugging_face.as_ref()?.token_secret_name.as_ref()
}

fn pod_field(name: &str, path: &str) -> Value {
    json!({"name": name, "valueFrom": {"fieldRef": {"apiVersion": "v1", "fieldPath": path}}})
}

impl Sidecar<'_> {
    /// Changes when a running pod would have to be replaced to match the spec.
    pub fn digest(&self) -> String {
        let origin = &self.spec.origin;
        let mut fixed = json!([
            self.cache.uid,
            self.image(),
            self.spec.memory(),
            self.spec.sidecar,
            origin.credentials.secret_name,
            origin.ca_bundle
        ]);
        // Only if there is one, so that pods from before the field keep their digest.
        if let (Some(fixed), Some(disk)) = (fixed.as_array_mut(), &self.spec.disk) {
            fixed.push(json!(disk));
        }
        // Apps are given an endpoint for the hub, and one for S3 only if there is an origin.
        if let (Some(fixed), Some(hub)) = (fixed.as_array_mut(), &self.spec.hugging_face) {
            fixed.push(json!([hub.token_secret_name, origin.is_none()]));
        }
        format!("{:016x}", xxh3_64(fixed.to_string().as_bytes()))
    }

    /// The digest of a client, which gets no disk.
    pub(crate) fn client_digest(&self) -> String {
        Sidecar { spec: &CacheSpec { disk: None, ..self.spec.clone() }, ..*self }.digest()
    }

    fn image(&self) -> &str {
        self.spec.sidecar.image.as_ref().unwrap_or(&self.installation.image)
    }

    pub fn container(&self, pod: &Surroundings) -> Value {
        let ports = self.spec.sidecar.ports;
        let mounts = self.sources().into_iter().map(|(name, _)| {
            json!({"name": format!("coopcache-{name}"), "mountPath": format!("{MOUNT_ROOT}/{name}"), "readOnly": name != "memo"})
        });
        let mut container = json!({
            "name": CONTAINER_NAME,
            "image": self.image(),
            "command": ["coopcache", "serve"],
            "env": self.variables(pod),
            "ports": [
                {"name": "coopcache-peer", "containerPort": ports.peer, "protocol": "TCP"},
                {"name": "coopcache-admin", "containerPort": ports.admin, "protocol": "TCP"},
            ],
            "resources": self.resources(),
            "volumeMounts": mounts.collect::<Value>(),
            "startupProbe": self.probe("/healthz", 1, 120),
            // A restart loses the member's blocks, so only a minute without an answer earns one.
            "livenessProbe": self.probe("/healthz", 10, 6),
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "capabilities": {"drop": ["ALL"]},
                "readOnlyRootFilesystem": true,
                "runAsNonRoot": true,
                "seccompProfile": {"type": "RuntimeDefault"},
            },
        });
        if let Some(user) = self.installation.user.filter(|_| !pod.has_user) {
            container["securityContext"]["runAsUser"] = user.into();
        }
        container
    }

    pub fn probe(&self, path: &str, period: u32, failures: u32) -> Value {
        let request = json!({"path": path, "port": self.spec.sidecar.ports.admin});
        json!({"httpGet": request, "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures})
    }

    pub fn volumes(&self) -> Vec<Value> {
        let named = |(name, mut volume): (_, Value)| {
            volume["name"] = format!("coopcache-{name}").into();
            volume
        };
        self.sources().into_iter().map(named).collect()
    }

    /// Secrets and the ConfigMap are optional, so that a pod starts without them and they may arrive late.
    fn sources(&self) -> Vec<(&'static str, Value)> {
        let origin = &self.spec.origin;
        let token = json!({"audience": TOKEN_AUDIENCE, "expirationSeconds": 3600, "path": "token"});
        let mut sources = vec![
            ("token", json!({"projected": {"sources": [{"serviceAccountToken": token}]}})),
            // In memory, since one on disk keeps the cluster autoscaler from evicting the pod.
            ("memo", json!({"emptyDir": {"medium": "Memory", "sizeLimit": "1Mi"}})),
        ];
        if let Some(name) = &origin.credentials.secret_name {
            sources.push(("credentials", json!({"secret": {"secretName": name, "optional": true}})));
        }
        if let Some(name) = hub_token_secret(self.spec) {
            sources.push(("hub-token", json!({"secret": {"secretName": name, "optional": true}})));
        }
        if let Some(bundle) = &origin.ca_bundle {
            sources.push((
                "origin-ca",
                json!({"configMap": {"name": bundle.config_map_name, "optional": true}}),
            ));
        }
        sources
    }

    fn cpu_limit(&self) -> Cpu {
        let resources = &self.spec.sidecar.resources;
        resources.limits.cpu.unwrap_or(CPU_LIMIT.max(resources.requests.cpu.unwrap_or(CPU_REQUEST)))
    }

    /// A cache fills its memory, so by default all of it is requested.
    fn resources(&self) -> Value {
        let (requests, limits) = (&self.spec.sidecar.resources.requests, &self.spec.sidecar.resources.limits);
        let needed = Quantity(resident_limit(self.spec.memory()).next_multiple_of(1 << 20));
        let memory = limits.memory.unwrap_or(needed.max(requests.memory.unwrap_or(needed)));
        let cpu = requests.cpu.unwrap_or(CPU_REQUEST.min(self.cpu_limit()));
        json!({
            "requests": {"cpu": cpu, "memory": requests.memory.unwrap_or(memory)},
            "limits": {"cpu": self.cpu_limit(), "memory": memory},
        })
    }

    fn variables(&self, pod: &Surroundings) -> Vec<Value> {
        let (installation, spec, ports) = (self.installation, self.spec, self.spec.sidecar.ports);
        let everywhere = |port| SocketAddr::new(installation.any_address, port);
        // `sidecar.image` may be of any release, and only a view brings features into force.
        let first_spec = CacheSpec {
            disk: None,
            dedicated: None,
            preload: Vec::new(),
            sidecar: Default::default(),
            ..CATALOGUE.baseline(spec)
        };
        let mut variables = vec![
            variable("COOPCACHE_CACHE", self.cache),
            variable("COOPCACHE_COORDINATOR", &installation.coordinator),
            variable("COOPCACHE_CA", &installation.ca_bundle),
            variable("COOPCACHE_TOKEN_FILE", format!("{MOUNT_ROOT}/token/token")),
            variable("COOPCACHE_SPEC", json!(first_spec)),
            variable("COOPCACHE_MEMO", format!("{MOUNT_ROOT}/memo/memo.json")),
            pod_field("COOPCACHE_POD_UID", "metadata.uid"),
            pod_field("COOPCACHE_ADVERTISE", "status.podIP"),
            pod_field("COOPCACHE_NODE", "spec.nodeName"),
            variable("COOPCACHE_LISTEN", format!("127.0.0.1:{}", ports.s3)),
            variable("COOPCACHE_PEER", everywhere(ports.peer)),
            variable("COOPCACHE_ADMIN", everywhere(ports.admin)),
            variable("COOPCACHE_MEMORY", spec.memory()),
            variable("COOPCACHE_ROLE", pod.role),
            variable("COOPCACHE_GRACE", pod.grace_seconds),
            variable("COOPCACHE_THREADS", self.cpu_limit().0.div_ceil(1000)),
        ];
        if spec.origin.credentials.secret_name.is_some() {
            variables.push(variable("COOPCACHE_CREDENTIALS_DIR", format!("{MOUNT_ROOT}/credentials")));
        }
        if hub_token_secret(spec).is_some() {
            variables.push(variable("COOPCACHE_HF_TOKEN_DIR", format!("{MOUNT_ROOT}/hub-token")));
        }
        if spec.origin.ca_bundle.is_some() {
            variables.push(variable("COOPCACHE_CA_DIR", format!("{MOUNT_ROOT}/origin-ca")));
        }
        for own in &spec.sidecar.env {
            variables.retain(|variable| variable["name"] != own.name);
            variables.push(match &own.value_from {
                Some(source) => json!({"name": own.name, "valueFrom": source}),
                None => json!({"name": own.name, "value": own.value.as_deref().unwrap_or_default()}),
            });
        }
        variables
    }
}
