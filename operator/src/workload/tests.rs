use super::*;
use crate::inject::tests::{value_of, with_sidecar};

fn wanted_with(spec: &str, claim_owner: ClaimOwner) -> Option<Workload> {
    with_sidecar(&format!("origin: {{}}, {spec}"), true, |sidecar| {
        Workload::of(*sidecar, claim_owner, "operator:2")
    })
}

fn wanted(spec: &str) -> Workload {
    wanted_with(spec, ClaimOwner::StatefulSet).unwrap()
}

fn pod_of(workload: &Workload) -> &Value {
    &workload.object["spec"]["template"]["spec"]
}

#[test]
fn dedicated_members_have_their_own_memory_and_ride_out_a_change_of_level() {
    assert_eq!(wanted_with("memory: 1Gi", ClaimOwner::Cache), None);
    let spec = "dedicated: {replicas: 2, memory: 1Gi}, sidecar: {resources: {limits: {memory: 400Mi}}}";
    let before = wanted(spec);
    assert_eq!(before.object["spec"]["replicas"], 2);
    assert_eq!(pod_of(&before)["containers"][0]["resources"]["limits"]["memory"], "1191Mi");
    let changes = "coherence: Update, faultTolerance: C, placement: Hash, disk: {size: 1Gi}";
    assert_eq!(wanted(&format!("{spec}, {changes}")), before);
}

#[test]
fn the_spec_picks_the_kind_and_each_rolls_by_readiness_in_the_ring() {
    let cases = [
        ("replicas: 2", "Deployment", None),
        ("disk: {size: 100Gi}", "StatefulSet", Some("95Gi")),
        ("disk: {size: 64Mi}", "StatefulSet", Some("32Mi")),
        ("perNode: true", "DaemonSet", None),
        ("perNode: true, disk: {size: 100Gi, hostPath: /mnt}", "DaemonSet", Some("100Gi")),
    ];
    for (dedicated, kind, size) in cases {
        let workload = wanted(&format!("dedicated: {{{dedicated}}}"));
        let member = &pod_of(&workload)["containers"][0];
        assert_eq!(workload.object["kind"], kind);
        assert_eq!(value_of(member, "COOPCACHE_DISK_SIZE"), size);
        assert_eq!(member["readinessProbe"]["httpGet"]["path"], "/readyz");
        assert_eq!(member["securityContext"]["runAsNonRoot"], true);
        assert_eq!(workload.object["metadata"]["ownerReferences"][0]["uid"], "1");
    }
}

#[test]
fn only_a_change_of_claims_replaces_a_stateful_set() {
    let first = wanted("dedicated: {disk: {size: 1Gi, storageClassName: a}}");
    let is_edit = |dedicated: &str| {
        wanted(&format!("dedicated: {{{dedicated}}}")).can_be_applied_over(&first.object["spec"])
    };
    assert!(is_edit("replicas: 5, memory: 1Gi, disk: {size: 1024Mi, storageClassName: a}"));
    assert!(!is_edit("disk: {size: 2Gi, storageClassName: a}"));
    assert!(!is_edit("disk: {size: 1Gi, storageClassName: b}"));
    assert!(!is_edit("disk: {size: 1Gi}"));
}

#[test]
fn claims_go_with_the_cache_on_every_kubernetes() {
    let spec = "dedicated: {disk: {size: 1Gi}}";
    let (mut new, old) = (wanted(spec), wanted_with(spec, ClaimOwner::Cache).unwrap());
    assert_eq!(new.object["spec"]["persistentVolumeClaimRetentionPolicy"]["whenDeleted"], "Delete");
    assert!(old.object["spec"].get("persistentVolumeClaimRetentionPolicy").is_none());
    assert_eq!(old.object["spec"]["volumeClaimTemplates"][0]["metadata"]["ownerReferences"][0]["uid"], "1");

    assert!(new.can_be_applied_over(&old.object["spec"]), "an upgrade of Kubernetes keeps the disks");
    keep_claim_owner(&mut new.object["spec"], &old.object["spec"]);
    assert_eq!(new.object["spec"]["volumeClaimTemplates"], old.object["spec"]["volumeClaimTemplates"]);
}

#[test]
fn root_runs_nothing_of_the_authors_and_sees_only_the_caches_own_folder() {
    let workload = wanted(
        "dedicated: {perNode: true, disk: {size: 1Gi, hostPath: /mnt/}}, sidecar: {image: mine, env: [{name: A}]}",
    );
    let pod = pod_of(&workload);
    let init = &pod["initContainers"][0];
    assert_eq!((&init["image"], init.get("env")), (&json!("operator:2"), None));
    assert_eq!(init["securityContext"]["capabilities"], json!({"drop": ["ALL"], "add": ["CHOWN"]}));
    assert_eq!(pod["volumes"][2]["hostPath"]["path"], "/mnt/coopcache_ml_data");
}

#[test]
fn dedicated_members_get_the_hubs_token_and_ride_out_a_change_of_what_is_read() {
    let with = |hub: &str| wanted(&format!("dedicated: {{}}, huggingFace: {{tokenSecretName: hf, {hub}}}"));
    let before = with("");
    let pod = pod_of(&before);
    assert_eq!(pod["volumes"][2]["secret"], json!({"secretName": "hf", "optional": true}));
    let folder = value_of(&pod["containers"][0], "COOPCACHE_HF_TOKEN_DIR");
    assert_eq!(folder, Some("/var/run/coopcache/hub-token"));
    let first = value_of(&pod["containers"][0], "COOPCACHE_SPEC").unwrap();
    assert_eq!(serde_json::from_str::<CacheSpec>(first).unwrap().validate(), Ok(()), "a member checks it");
    assert_eq!(with("revalidateAfter: 1h, repositories: [acme/*]"), before);
    assert_ne!(with("endpoint: 'https://mirror'"), before);
}
