//! How one installation of the operator is set up.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use clap::{Args, ValueEnum};
use coopcache_mesh::spec::Span;

pub const COORDINATOR_PORT: u16 = 17410;
pub const WEBHOOK_PORT: u16 = 17411;
pub const ADMIN_PORT: u16 = 17412;

#[derive(Args, Clone, Debug)]
pub struct Settings {
    /// The name of the Service, the Lease and both webhook configurations, and the start of the
    /// name of the Secret.
    #[arg(long, default_value = "coopcache-operator")]
    pub name: String,
    /// The namespace that the operator runs in.
    #[arg(long)]
    pub namespace: String,
    /// This pod's name.
    #[arg(long)]
    pub pod: String,
    /// This pod's address. Its family, IPv4 or IPv6, is taken to be that of every pod.
    #[arg(long)]
    pub pod_ip: IpAddr,
    /// The operator's own image, which prepares per-node disks. Default: `--sidecar-image`.
    #[arg(long, env = "COOPCACHE_OPERATOR_IMAGE")]
    pub image: Option<String>,
    /// The image of sidecars whose cache names none.
    #[arg(long)]
    pub sidecar_image: String,
    /// Whether sidecars are init containers that keep running, or ordinary containers.
    #[arg(long, value_enum, default_value = "auto")]
    pub sidecar_mode: SidecarMode,
    /// The user that sidecars run as in pods that name none. Without it, the platform chooses.
    #[arg(long)]
    pub sidecar_user: Option<u32>,
    /// The age at which the certificate authority is replaced.
    #[arg(long, default_value = "365d")]
    pub rotate_after: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum SidecarMode {
    /// Native on Kubernetes 1.29 and later.
    Auto,
    Native,
    Container,
}

impl Settings {
    pub fn service_host(&self) -> String {
        format!("{}.{}.svc", self.name, self.namespace)
    }

    /// The address that listens on every interface.
    pub fn any_address(&self) -> IpAddr {
        if self.pod_ip.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
    }
}

impl SidecarMode {
    /// `version` is the API server's, such as `v1.29.4-eks-036c24b`.
    pub fn is_native(self, version: &str) -> bool {
        self == Self::Native || (self == Self::Auto && is_at_least(version, 29))
    }
}

/// Whether the API server's `version` is Kubernetes 1.`minor` or later.
pub(crate) fn is_at_least(version: &str, minor: u32) -> bool {
    let mut numbers = version.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok());
    (numbers.next(), numbers.next()) >= (Some(1u32), Some(minor))
}

#[cfg(test)]
mod tests {
    use super::SidecarMode::{Auto, Container, Native};

    #[test]
    fn sidecars_are_native_from_kubernetes_1_29() {
        assert!(["v1.29.0", "v1.33.4-eks-036c24b", "v2.0.0"].iter().all(|version| Auto.is_native(version)));
        assert!(!["v1.28.15+k3s1", "v1.9.11", ""].iter().any(|version| Auto.is_native(version)));
        assert!(Native.is_native("v1.28.0") && !Container.is_native("v1.33.0"));
    }
}
