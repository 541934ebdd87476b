//! What an upgrade finds: a coordinator's folder, the operator's ConfigMap and a resource.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use coopcache::JoinFile;
use coopcache_coordinator::file_store::FileStore;
use coopcache_coordinator::{Coordinator, Setup, TokioRuntime};
use coopcache_e2e::{Process, coopcache, free_addresses};
use coopcache_mesh::spec::{FaultTolerance, Placement};
use coopcache_operator::resource::{CacheId, CooperativeCache, StoredCache, crd_yaml};
use serde_json::{Value, json};

use super::{assert_kept, decode, document, path};

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// A coordinator stores its state again as it starts, with itself as the next leader.
async fn assert_resumes(state: &str) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("ring.json");
    fs::write(&file, state).unwrap();
    let mut expected = read_json(&file);
    expected["leader"] = (expected["leader"].as_u64().unwrap() + 1).into();
    let setup = Setup {
        runtime: Arc::new(TokioRuntime),
        store: Arc::new(FileStore::open(folder.path()).unwrap()),
        is_leader: Arc::new(|| true),
        spec: Coordinator::stored_spec(state).unwrap(),
        one_machine: false,
    };
    let coordinator = Coordinator::start(setup).await.unwrap();
    assert_kept(&expected, &read_json(&file));
    coordinator.stop();
}

#[tokio::test]
async fn a_ring_resumes_from_a_file_and_from_a_config_map() {
    assert_resumes(&fs::read_to_string(path("state/ring.json")).unwrap()).await;
    assert_resumes(document("config-map.json")["data"]["state.json"].as_str().unwrap()).await;
}

#[tokio::test]
async fn a_coordinator_in_an_old_folder_keeps_its_ring_and_its_keys() {
    let folder = tempfile::tempdir().unwrap();
    let inside = |name| folder.path().join(name);
    for name in ["authority.pem", "join.json", "ring.json", "token"] {
        fs::copy(path("state").join(name), inside(name)).unwrap();
    }
    let old = JoinFile::read(&inside("join.json")).unwrap();
    let manifest = json!({
        "apiVersion": "coopcache.io/v1alpha1", "kind": "CooperativeCache", "metadata": {"name": old.cache}, "spec": old.spec,
    });
    fs::write(inside("cache.json"), manifest.to_string()).unwrap();
    let ([address], mut command) = (free_addresses(), coopcache());
    command.current_dir(&folder).args(["coordinator", "--cache", "cache.json", "--state", "."]);
    command.args(["--listen", &address.to_string()]);
    let coordinator = Process::spawn(command, &inside("log"));
    coordinator.logs("coordinating").await;

    let mut join = document("state/join.json");
    join["coordinator"] = address.to_string().into();
    assert_kept(&join, &read_json(&inside("join.json")));
    let lineage = document("state/ring.json")["view"]["lineage"].take();
    assert_kept(&json!({"leader": 2, "view": {"lineage": lineage}}), &read_json(&inside("ring.json")));
}

/// The fields of `value` that the API server would drop under `schema`.
fn pruned(value: &Value, schema: &Value) -> Vec<String> {
    let of_field = |(name, field): (&String, &Value)| match schema["properties"].get(name) {
        Some(schema) => pruned(field, schema),
        None => vec![name.clone()],
    };
    match value {
        Value::Object(fields) => fields.iter().flat_map(of_field).collect(),
        Value::Array(items) => items.iter().flat_map(|item| pruned(item, &schema["items"])).collect(),
        _ => Vec::new(),
    }
}

#[test]
fn a_resource_and_its_status_keep_their_meaning_and_their_fields() {
    let released = document("resource.json");
    let status = decode::<CooperativeCache>(&released).status.unwrap();
    assert_eq!((status.ready_members, status.pooled_memory.as_deref()), (2, Some("128Mi")));

    let stored: StoredCache = serde_json::from_value(released.clone()).unwrap();
    let spec = stored.checked_spec().unwrap();
    assert_eq!(
        (spec.memory(), spec.placement(), spec.fault_tolerance),
        (64 << 20, Placement::PgLru, FaultTolerance::C)
    );
    let ring = document("config-map.json")["metadata"]["annotations"]["coopcache.io/ring"].take();
    assert_eq!(CacheId::parse(ring.as_str().unwrap()), Some(stored.id()));

    let definition: Value = serde_yaml::from_str(&crd_yaml().unwrap()).unwrap();
    let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    assert_eq!(pruned(&released, schema), ["apiVersion", "kind", "metadata"]);
}
