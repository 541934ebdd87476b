//! Shows what the operator would make of some manifests, with no cluster.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use coopcache_mesh::spec::{CacheSpec, objects_in};
use k8s_openapi::api::core::v1::Pod;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::inject::{Installation, Sidecar, inject};
use crate::resource::{CACHE_LABEL, CacheId};
use crate::settings::COORDINATOR_PORT;
use crate::variables::{Concealed, conceal};
use crate::workload::{ClaimOwner, Workload};

#[derive(clap::Args)]
pub struct Preview {
    /// As on Kubernetes before 1.29, which has no native sidecars.
    #[arg(long)]
    ordinary: bool,
    /// A file with one CooperativeCache.
    cache: PathBuf,
    /// Files with pods, or with workloads such as Deployments and Jobs.
    workloads: Vec<PathBuf>,
}

impl Preview {
    /// YAML: the cache's dedicated members, the ConfigMap of its variables, and each pod with its label, injected.
    pub fn render(&self) -> anyhow::Result<String> {
        let read =
            |path: &PathBuf| std::fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        let (name, spec) = CacheSpec::from_manifest(&read(&self.cache)?)?;
        let installation = &Installation {
            image: concat!("coopcache:", env!("CARGO_PKG_VERSION")).into(),
            coordinator: format!("coopcache-operator.coopcache-system.svc:{COORDINATOR_PORT}"),
            ca_bundle: "(the operator's certificate authority)".into(),
            native: !self.ordinary,
            user: Some(65532),
            any_address: Ipv4Addr::UNSPECIFIED.into(),
        };
        let cache = &CacheId { namespace: "default".into(), name, uid: "preview".into() };
        let sidecar = Sidecar { installation, cache, spec: &spec };
        let dedicated = Workload::of(sidecar, ClaimOwner::StatefulSet, &installation.image);
        let mut objects = Vec::from_iter(dedicated.map(|it| it.object));
        let Concealed { spec, values } = conceal(&spec, cache, "preview");
        objects.extend(values.map(|values| json!(values)));
        let sidecar = Sidecar { spec: &spec, ..sidecar };
        for path in &self.workloads {
            for workload in objects_in(&read(path)?).with_context(|| path.display().to_string())? {
                let pod = pod_of(&workload);
                if pod["metadata"]["labels"][CACHE_LABEL] == cache.name {
                    objects.push(injected(pod, &sidecar)?);
                }
            }
        }
        objects.iter().map(|object| Ok(format!("---\n{}", serde_yaml::to_string(object)?))).collect()
    }
}

fn pod_of(workload: &Value) -> Value {
    let template =
        ["/spec/template", "/spec/jobTemplate/spec/template"].iter().find_map(|path| workload.pointer(path));
    let template = template.unwrap_or(workload);
    let mut metadata = template["metadata"].as_object().cloned().unwrap_or_default();
    metadata.insert("name".into(), workload["metadata"]["name"].clone());
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": template["spec"]})
}

fn injected(mut pod: Value, sidecar: &Sidecar) -> anyhow::Result<Value> {
    let injection = inject(&Pod::deserialize(&pod)?, sidecar)
        .map_err(|reason| anyhow!("{} would be refused: {reason}", pod["metadata"]["name"]))?;
    json_patch::patch(&mut pod, &serde_json::from_value::<json_patch::Patch>(injection.patch.into())?)?;
    Ok(pod)
}
