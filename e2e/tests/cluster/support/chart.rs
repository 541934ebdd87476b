//! The one installation of the operator, which all tests share.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use parking_lot::Mutex;
use serde_json::Value;

use super::{Kubectl, attempt, repository, text, variable, wait_for, wait_until};

pub const NAMESPACE: &str = "coopcache-system";
pub const NAME: &str = "coopcache-operator";
pub const PODS: &str = "pods --selector app.kubernetes.io/name=coopcache-operator";

/// The values that it was last given, or `None` when it is not known to be installed.
static INSTALLED: Mutex<Option<String>> = Mutex::new(None);

pub fn kubectl() -> Kubectl {
    Kubectl(NAMESPACE.into())
}

fn helm(line: &str) -> Command {
    let mut command = Command::new("helm");
    command.env("KUBECONFIG", variable("KUBECONFIG"));
    command.args(["--namespace", NAMESPACE]).args(line.split_whitespace());
    command
}

fn package(folder: &Path) -> PathBuf {
    attempt(helm("package --destination").arg(folder).arg(repository("charts/coopcache")), "").unwrap();
    folder.join(concat!("coopcache-", env!("CARGO_PKG_VERSION"), ".tgz"))
}

/// Installs or upgrades the chart from its packaged archive, unless it has these `helm` arguments already.
pub fn install(values: &str) {
    let mut installed = INSTALLED.lock();
    if installed.as_deref() == Some(values) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let archive = env::var_os("COOPCACHE_TEST_CHART").map_or_else(|| package(folder.path()), PathBuf::from);
    let options = format!("--create-namespace --wait {} {values}", image_values("COOPCACHE_TEST_IMAGE"));
    attempt(helm(&format!("upgrade --install {options} coopcache")).arg(archive), "").unwrap();
    if !values.contains("replicas=0") {
        await_takeover();
    }
    *installed = Some(values.into());
}

/// Installs the first release, on a cluster that has never had the chart.
pub fn install_old() {
    let has_definition = kubectl().attempt("get crd cooperativecaches.coopcache.io").is_ok();
    assert!(!has_definition, "Helm would keep the cluster's definition, so start from a new cluster");
    let options = format!("--create-namespace --wait {}", image_values("COOPCACHE_TEST_OLD_IMAGE"));
    attempt(helm(&format!("install {options} coopcache")).arg(variable("COOPCACHE_TEST_OLD_CHART")), "")
        .unwrap();
    await_takeover();
}

/// Upgrades to this tree as `docs/install.md` says.
pub fn upgrade() {
    attempt(kubectl().command("apply --filename").arg(repository("crds")), "").unwrap();
    let options = format!("--wait --reset-then-reuse-values {}", image_values("COOPCACHE_TEST_IMAGE"));
    attempt(helm(&format!("upgrade {options} coopcache")).arg(repository("charts/coopcache")), "").unwrap();
    await_takeover();
}

fn image_values(image_variable: &str) -> String {
    let image = variable(image_variable);
    let (name, tag) = image.rsplit_once(':').unwrap_or_else(|| panic!("{image_variable} is not name:tag"));
    format!("--set-string image.repository={name},image.tag={tag}")
}

/// Until it has gone, an old replica may still inject with the old values.
fn await_takeover() {
    await_rollout();
    wait_until("the old replicas to go", || kubectl().list(PODS).iter().all(is_staying));
    await_webhooks();
}

pub fn await_rollout() {
    kubectl().run(&format!("rollout status deployment/{NAME} --timeout 3m"));
}

fn is_staying(pod: &Value) -> bool {
    pod["metadata"]["deletionTimestamp"].is_null()
}

/// The Service and the API server's connections trail the pods, so one answer is not enough.
pub fn await_webhooks() {
    let cache = serde_json::json!({
        "apiVersion": "coopcache.io/v1alpha1", "kind": "CooperativeCache", "metadata": {"name": "probe"}, "spec": {"origin": {}},
    });
    let probe =
        || attempt(&mut kubectl().command("create --dry-run=server --filename -"), &cache.to_string());
    wait_until("the webhooks", || (0..6).all(|_| probe().is_ok()));
}

pub fn uninstall() {
    *INSTALLED.lock() = None;
    attempt(&mut helm("uninstall --wait coopcache"), "").unwrap();
}

/// The pod that holds the Lease.
pub fn leader() -> Value {
    wait_for("a leader", || {
        let holder = kubectl()
            .attempt(&format!("get lease {NAME} --output jsonpath={{.spec.holderIdentity}}"))
            .ok()?;
        let (name, _) = holder.split_once('_')?;
        kubectl().list(PODS).into_iter().find(|pod| pod["metadata"]["name"] == name && is_staying(pod))
    })
}

/// The ids of the caches in `namespace` that the operator still keeps a ring for.
pub fn rings_in(namespace: &str) -> Vec<String> {
    let ids = kubectl()
        .list("configmaps")
        .into_iter()
        .map(|it| text(&it["metadata"]["annotations"]["coopcache.io/ring"]));
    ids.filter(|id| id.starts_with(&format!("{namespace}/"))).collect()
}
