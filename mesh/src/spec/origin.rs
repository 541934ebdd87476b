//! Where the origin is, and how to sign for it.

use serde::{Deserialize, Serialize};

use super::{Addressing, CredentialSource, HUB_BUCKET, Revalidate};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct OriginSpec {
    /// The store's URL, such as `http://s3.storage:8333`. Omit it for AWS.
    pub endpoint: Option<String>,
    /// The region to try first for each bucket. Default: AWS_REGION in the sidecar, or us-east-1.
    pub region: Option<String>,
    /// The only buckets that pods may use, 256 at most. Omit it to allow whatever the credentials allow.
    pub buckets: Option<Vec<String>>,
    /// The keys that members sign with. Every pod of the cache can do what these allow.
    pub credentials: Credentials,
    /// How soon a write made directly at the origin shows: a duration, or Never for immutable data.
    /// Writes through the cache show at once. Default: 30s.
    pub revalidate_after: Option<Revalidate>,
    /// Whether the bucket goes in the path or in the host name. Default: Path with an `endpoint`,
    /// VirtualHost without.
    pub addressing: Option<Addressing>,
    /// Certificate authorities to trust for an https endpoint.
    pub ca_bundle: Option<CaBundle>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct Credentials {
    /// A Secret in this namespace with the keys AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and,
    /// optionally, AWS_SESSION_TOKEN. It may be created or changed while pods run.
    pub secret_name: Option<String>,
    /// Where keys come from when there is no Secret. Environment: the sidecar's variables, IRSA or
    /// EKS Pod Identity. Anonymous: requests are not signed. InstanceMetadata: the node's role.
    /// Default: Environment.
    pub source: Option<CredentialSource>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(extend("required" = ["configMapName"])))]
#[serde(rename_all = "camelCase", default)]
pub struct CaBundle {
    /// A ConfigMap in this namespace whose values are PEM certificates.
    pub config_map_name: String,
}

impl OriginSpec {
    /// Stands for the origin of a cache that has only a hub. It allows just the bucket that no store has,
    /// which members of every release can read.
    pub fn none() -> Self {
        Self { buckets: Some(vec![HUB_BUCKET.into()]), ..Self::default() }
    }

    pub fn is_none(&self) -> bool {
        self.buckets.as_ref().is_some_and(|buckets| buckets == &[HUB_BUCKET])
    }

    pub fn region(&self) -> &str {
        self.region.as_deref().unwrap_or("us-east-1")
    }

    pub fn addressing(&self) -> Addressing {
        let usual = if self.endpoint.is_some() { Addressing::Path } else { Addressing::VirtualHost };
        self.addressing.unwrap_or(usual)
    }

    pub fn allows_bucket(&self, bucket: &str) -> bool {
        self.buckets.as_ref().is_none_or(|buckets| buckets.iter().any(|allowed| allowed == bucket))
    }
}
