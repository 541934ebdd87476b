//! The parts of the spec that shape pods. Only the operator acts on them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::{Cpu, Quantity};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct Dedicated {
    /// How many to run, 200 at most. They prefer distinct nodes.
    pub replicas: u32,
    /// Runs one on each node that `nodeSelector` and `tolerations` allow, in place of `replicas`.
    pub per_node: bool,
    /// A disk for each: a volume claim, or with `perNode` a folder on the node. Default: none.
    pub disk: Option<DedicatedDisk>,
    /// Cached data in the memory of each. Default: the cache's `memory`.
    pub memory: Option<Quantity>,
    /// The service account that they run as, for IRSA or EKS Pod Identity.
    pub service_account_name: Option<String>,
    /// Labels that their nodes must have.
    pub node_selector: BTreeMap<String, String>,
    /// Tolerations, as in a pod's spec.
    pub tolerations: Vec<Verbatim>,
}

impl Default for Dedicated {
    fn default() -> Self {
        Self {
            replicas: 1,
            per_node: false,
            disk: None,
            memory: None,
            service_account_name: None,
            node_selector: BTreeMap::new(),
            tolerations: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Disk {
    /// Cached data on each, from 16Mi to 16Ti. The sidecar requests a little more as ephemeral storage.
    pub size: Quantity,
}

impl Disk {
    /// How much a member can keep on one.
    pub const SIZES: RangeInclusive<Quantity> = Quantity(16 << 20)..=Quantity(16 << 40);

    /// What to leave the file system beside a member's files, on a volume of about this size.
    pub fn slack(size: Quantity) -> u64 {
        (size.0 / 20).max(32 << 20)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
pub struct DedicatedDisk {
    /// The size of each claim, from 64Mi to 16Ti, of which cached data takes up to 95%. A change
    /// replaces the claims with empty ones. With `perNode`, the cached data on each node, from 16Mi.
    pub size: Quantity,
    /// The class of the claims. A change replaces them with empty ones. Default: the cluster's.
    pub storage_class_name: Option<String>,
    /// With `perNode`, and required there: a folder on the nodes, in which the cache gets one of its own.
    pub host_path: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct SidecarSpec {
    /// The image. Default: the one that the operator was installed with.
    pub image: Option<String>,
    /// CPU and memory for the container.
    pub resources: Resources,
    /// The ports that it takes in the pod. Change one that the app uses too.
    pub ports: Ports,
    /// More variables for the sidecar, 64 at most.
    pub env: Vec<EnvVar>,
    /// Gives dummy keys and the region to containers that set none, since SDKs refuse to send
    /// without keys. Leave it off for apps that call other AWS services with a role.
    pub placeholder_credentials: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
pub struct Resources {
    /// What the scheduler sets aside. Default: 100m of CPU, and the memory limit.
    pub requests: Amounts,
    /// The most that it may use. Default: 2 CPUs, and 1.1 times the cache's `memory` plus 64Mi,
    /// which is also the lowest memory limit allowed.
    pub limits: Amounts,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
pub struct Amounts {
    /// Cores, such as 2 or 500m.
    pub cpu: Option<Cpu>,
    /// Bytes, such as 512Mi.
    pub memory: Option<Quantity>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
pub struct Ports {
    /// The S3 API, on loopback.
    pub s3: u16,
    /// Traffic between members, under mutual TLS.
    pub peer: u16,
    /// Metrics, probes and status.
    pub admin: u16,
}

impl Default for Ports {
    fn default() -> Self {
        Self { s3: 17400, peer: 17401, admin: 17402 }
    }
}

impl Ports {
    /// Each port with its field's name.
    pub fn named(self) -> [(&'static str, u16); 3] {
        [("s3", self.s3), ("peer", self.peer), ("admin", self.admin)]
    }
}

/// A variable, as in a container's `env`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(extend("required" = ["name"])))]
#[serde(rename_all = "camelCase", default)]
pub struct EnvVar {
    /// The variable's name.
    pub name: String,
    /// Its value.
    pub value: Option<String>,
    /// Where its value comes from, as in a container's `env`.
    pub value_from: Option<Verbatim>,
}

/// A Kubernetes object that is copied into pods as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Verbatim(pub serde_json::Map<String, serde_json::Value>);

super::units::schema!(Verbatim, { "type": "object", "x-kubernetes-preserve-unknown-fields": true });
