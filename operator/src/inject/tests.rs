use std::collections::BTreeSet;

use super::*;
use crate::resource::CacheId;

const NATIVE: bool = true;
const ORDINARY: bool = false;
const PLAIN: &str = "origin: {}";

fn yaml(text: &str) -> Value {
    serde_yaml::from_str(&format!("{{{text}}}")).unwrap()
}

fn pod(spec: &str) -> Value {
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"labels": {CACHE_LABEL: "data"}}, "spec": yaml(spec)})
}

pub fn with_sidecar<T>(cache: &str, native: bool, action: impl FnOnce(&Sidecar) -> T) -> T {
    let installation = Installation {
        image: "coopcache:1".into(),
        coordinator: "operator.system.svc:17410".into(),
        ca_bundle: "PEM".into(),
        native,
        user: Some(65532),
        any_address: [0, 0, 0, 0].into(),
    };
    let spec = CacheSpec::from_json(&yaml(cache)).unwrap();
    action(&Sidecar {
        installation: &installation,
        cache: &CacheId::parse("ml/data/1").unwrap(),
        spec: &spec,
    })
}

fn review(pod: &Value, cache: &str, native: bool) -> Result<Injection, String> {
    with_sidecar(cache, native, |sidecar| inject(&serde_json::from_value(pod.clone()).unwrap(), sidecar))
}

fn injected(mut pod: Value, cache: &str, native: bool) -> Value {
    let patch = review(&pod, cache, native).unwrap().patch;
    assert!(patch.iter().all(|operation| operation["op"] == "add"));
    json_patch::patch(&mut pod, &serde_json::from_value::<json_patch::Patch>(patch.into()).unwrap()).unwrap();
    pod
}

fn names(list: &Value) -> Vec<&str> {
    list.as_array().into_iter().flatten().map(|item| item["name"].as_str().unwrap()).collect()
}

pub fn value_of<'a>(container: &'a Value, name: &str) -> Option<&'a str> {
    container["env"].as_array()?.iter().find(|variable| variable["name"] == name)?["value"].as_str()
}

#[test]
fn a_native_sidecar_starts_before_init_containers_and_lets_a_job_complete() {
    let job = pod("restartPolicy: Never, initContainers: [{name: fetch}], containers: [{name: app}]");
    let spec = &injected(job, PLAIN, NATIVE)["spec"];
    assert_eq!(names(&spec["initContainers"]), ["coopcache", "fetch"]);
    assert_eq!(names(&spec["containers"]), ["app"], "kubectl picks the first container");
    let sidecar = &spec["initContainers"][0];
    assert_eq!(sidecar["restartPolicy"], "Always");
    assert_eq!(sidecar["startupProbe"]["httpGet"]["path"], "/healthz");
    assert!(sidecar.get("readinessProbe").is_none(), "an app must be ready without the operator");
    for app in [&spec["initContainers"][1], &spec["containers"][0]] {
        assert_eq!(value_of(app, ENDPOINT_VARIABLE), Some("http://127.0.0.1:17400"));
    }
}

#[test]
fn an_ordinary_sidecar_holds_the_app_back_and_outlasts_it() {
    let job = pod("restartPolicy: Never, terminationGracePeriodSeconds: 90, containers: [{name: app}]");
    assert!(review(&job, PLAIN, ORDINARY).unwrap().warnings[0].contains("keeps this pod running"));
    let pod = injected(job, PLAIN, ORDINARY);
    assert_eq!(names(&pod["spec"]["containers"]), ["coopcache", "app"]);
    let sidecar = &pod["spec"]["containers"][0];
    assert_eq!(sidecar["lifecycle"]["postStart"]["exec"]["command"], json!(["coopcache", "wait"]));
    assert_eq!(value_of(sidecar, "COOPCACHE_LINGER"), Some("true"));
    assert_eq!(value_of(sidecar, "COOPCACHE_GRACE"), Some("90"));
    assert_eq!(pod["metadata"]["annotations"]["kubectl.kubernetes.io/default-container"], "app");
}

#[test]
fn unknown_fields_survive_and_a_second_call_changes_nothing() {
    for native in [NATIVE, ORDINARY] {
        let mut before =
            pod("warp: 9, volumes: [{name: v, tape: {}}], containers: [{name: app, colour: red, env: []}]");
        before["metadata"]["annotations"] = json!({"kubectl.kubernetes.io/default-container": "mine"});
        let after = injected(before, PLAIN, native);
        assert_eq!(after["spec"]["warp"], 9);
        assert_eq!(after["spec"]["volumes"][0], json!({"name": "v", "tape": {}}));
        assert_eq!(after["spec"]["containers"][usize::from(!native)]["colour"], "red");
        assert_eq!(after["metadata"]["annotations"]["kubectl.kubernetes.io/default-container"], "mine");
        assert!(review(&after, PLAIN, native).unwrap().patch.is_empty());
    }
}

#[test]
fn the_sidecar_meets_pod_security_restricted_and_a_quota() {
    let cache = "origin: {credentials: {secretName: keys}, caBundle: {configMapName: ca}}, memory: 64Mi";
    let spec =
        &injected(pod("securityContext: {runAsUser: 0}, containers: [{name: app}]"), cache, NATIVE)["spec"];
    let sidecar = &spec["initContainers"][0];
    let restricted = "allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, runAsNonRoot: true, \
        runAsUser: 65532, seccompProfile: {type: RuntimeDefault}, readOnlyRootFilesystem: true";
    assert_eq!(sidecar["securityContext"], yaml(restricted));
    assert_eq!(
        sidecar["resources"],
        yaml("requests: {cpu: 100m, memory: 135Mi}, limits: {cpu: '2', memory: 135Mi}")
    );
    assert_eq!(names(&spec["volumes"]), names(&sidecar["volumeMounts"]));
    assert!(spec["volumes"][0]["projected"].is_object());
    assert!(spec["volumes"][1]["emptyDir"].is_object());
    assert_eq!(spec["volumes"][2]["secret"], yaml("secretName: keys, optional: true"));
    assert_eq!(spec["volumes"][3]["configMap"], yaml("name: ca, optional: true"));
}

#[test]
fn the_spec_shapes_the_sidecar() {
    let cache = "origin: {}, sidecar: {image: mine, ports: {s3: 9000}, resources: {requests: {cpu: 2500m}}, \
        env: [{name: COOPCACHE_GRACE, value: '5'}]}";
    let mut client = pod("securityContext: {runAsUser: 1000}, containers: [{name: app}]");
    client["metadata"]["annotations"] = json!({ROLE_ANNOTATION: "client"});
    let spec = &injected(client, cache, NATIVE)["spec"];
    let sidecar = &spec["initContainers"][0];
    assert_eq!(
        (&sidecar["image"], &sidecar["resources"]["limits"]["cpu"]),
        (&json!("mine"), &json!("2500m"))
    );
    assert!(sidecar["securityContext"].get("runAsUser").is_none());
    for (name, value) in [("THREADS", "3"), ("GRACE", "5"), ("ROLE", "client"), ("LISTEN", "127.0.0.1:9000")]
    {
        assert_eq!(value_of(sidecar, &format!("COOPCACHE_{name}")), Some(value));
    }
    assert_eq!(value_of(&spec["containers"][0], ENDPOINT_VARIABLE), Some("http://127.0.0.1:9000"));
}

const WITH_DISK: &str = "origin: {}, disk: {size: 20Gi}";

#[test]
fn a_home_gets_a_disk_that_the_scheduler_and_the_autoscaler_know_of() {
    let mut before = pod("containers: [{name: app}]");
    before["metadata"]["annotations"] = json!({disk::SAFE_TO_EVICT: "scratch"});
    let home = injected(before.clone(), WITH_DISK, NATIVE);
    let sidecar = &home["spec"]["initContainers"][0];
    assert_eq!(value_of(sidecar, "COOPCACHE_DISK_SIZE"), Some("20Gi"));
    assert_eq!(value_of(sidecar, "COOPCACHE_DISK"), sidecar["volumeMounts"][2]["mountPath"].as_str());
    assert_eq!(home["spec"]["volumes"][2], yaml("name: coopcache-disk, emptyDir: {sizeLimit: 21Gi}"));
    assert_eq!(sidecar["resources"]["requests"]["ephemeral-storage"], "21568Mi");
    assert_eq!(home["metadata"]["annotations"][disk::SAFE_TO_EVICT], "scratch,coopcache-disk");

    before["metadata"]["annotations"] = json!({ROLE_ANNOTATION: "client"});
    assert_eq!(injected(before.clone(), WITH_DISK, NATIVE)["spec"], injected(before, PLAIN, NATIVE)["spec"]);
    let clashing = pod("containers: [{name: app}], volumes: [{name: coopcache-disk}]");
    assert!(review(&clashing, WITH_DISK, NATIVE).unwrap_err().contains("rename yours"));
}

#[test]
fn a_disk_takes_none_of_the_storage_that_an_app_may_use() {
    let limited =
        |name, size| format!("{{name: {name}, resources: {{limits: {{ephemeral-storage: {size}}}}}}}");
    let cases = [
        ("containers: [{name: app}]".into(), None),
        (format!("containers: [{{name: app}}, {}]", limited("other", "1Gi")), Some("21568Mi")),
        (
            format!("initContainers: [{}], containers: [{}]", limited("fetch", "3Gi"), limited("app", "1Gi")),
            Some("23616Mi"),
        ),
    ];
    for (spec, limit) in cases {
        let pod = injected(pod(&spec), WITH_DISK, ORDINARY);
        assert_eq!(pod["spec"]["containers"][0]["resources"]["limits"]["ephemeral-storage"].as_str(), limit);
    }
}

#[test]
fn a_pod_that_cannot_hold_a_sidecar_is_refused_with_the_fix() {
    let mut wrong_role = pod("containers: [{name: app}]");
    wrong_role["metadata"]["annotations"] = json!({ROLE_ANNOTATION: "reader"});
    let cases = [
        (pod("hostNetwork: true, containers: [{name: app}]"), "turn hostNetwork off"),
        (pod("containers: [{name: app, ports: [{containerPort: 17402}]}]"), "spec.sidecar.ports.admin"),
        (pod("containers: [{name: coopcache}]"), "rename yours"),
        (pod("containers: [{name: app}], volumes: [{name: coopcache-token}]"), "rename yours"),
        (pod("os: {name: windows}, containers: [{name: app}]"), "only on Linux"),
        (wrong_role, "use client or home"),
    ];
    for (pod, fix) in cases {
        let reason = review(&pod, PLAIN, NATIVE).unwrap_err();
        assert!(reason.contains(fix), "{reason}");
    }
    assert!(
        review(
            &pod("containers: [{name: app, ports: [{containerPort: 17402, protocol: UDP}]}]"),
            PLAIN,
            NATIVE
        )
        .is_ok()
    );
}

#[test]
fn a_role_and_a_service_mesh_that_came_first_are_honoured() {
    let before =
        pod("initContainers: [{name: istio-init}, {name: istio-proxy}, {name: fetch}], containers: [{
        name: app,
        env: [{name: AWS_ROLE_ARN, value: role}, {name: AWS_WEB_IDENTITY_TOKEN_FILE, value: /irsa/token}],
        volumeMounts: [{name: aws-iam-token, mountPath: /irsa}, {name: data, mountPath: /ir}]}]");
    let spec = &injected(before.clone(), PLAIN, NATIVE)["spec"];
    assert_eq!(names(&spec["initContainers"]), ["istio-init", "istio-proxy", "coopcache", "fetch"]);
    assert!(spec["initContainers"][1].get("env").is_none());
    let sidecar = &spec["initContainers"][2];
    assert_eq!(value_of(sidecar, "AWS_ROLE_ARN"), Some("role"));
    assert_eq!(names(&sidecar["volumeMounts"]), ["coopcache-token", "coopcache-memo", "aws-iam-token"]);

    let with_secret = injected(before, "origin: {credentials: {secretName: keys}}", NATIVE);
    assert_eq!(value_of(&with_secret["spec"]["initContainers"][2], "AWS_ROLE_ARN"), None);
}

#[test]
fn placeholders_never_override_what_a_container_sets() {
    let apps = pod("containers: [{name: bare}, {name: keyed, env: [{name: AWS_PROFILE}, {name: AWS_REGION}]},
        {name: opaque, envFrom: [{secretRef: {name: a}}]}, {name: direct, env: [{name: AWS_ENDPOINT_URL_S3}]}]");
    let pod = injected(apps, "origin: {region: eu-west-1}, sidecar: {placeholderCredentials: true}", NATIVE);
    let apps = &pod["spec"]["containers"];
    assert_eq!(value_of(&apps[0], "AWS_ACCESS_KEY_ID"), Some("coopcache"));
    assert_eq!(value_of(&apps[0], "AWS_REGION"), Some("eu-west-1"));
    assert_eq!(names(&apps[1]["env"]), ["AWS_PROFILE", "AWS_REGION", ENDPOINT_VARIABLE, ALLOW_HTTP_VARIABLE]);
    assert_eq!(names(&apps[2]["env"]), [ENDPOINT_VARIABLE, ALLOW_HTTP_VARIABLE]);
    assert_eq!(names(&apps[3]["env"]), [ENDPOINT_VARIABLE]);
}

/// The environment of an injected app, as the kubelet builds it. The app's `envFrom` holds `hidden`,
/// and each `valueFrom` gives `secret.example`.
fn environment(app: &str, hidden: &[(&str, &str)]) -> BTreeMap<String, String> {
    let pod = injected(pod(&format!("containers: [{{name: app, {app}}}]")), PLAIN, NATIVE);
    let mut all: BTreeMap<String, String> =
        hidden.iter().map(|&(name, it)| (name.into(), it.into())).collect();
    for entry in pod["spec"]["containers"][0]["env"].as_array().unwrap() {
        assert!(entry.get("value").is_none() || entry.get("valueFrom").is_none(), "{entry}");
        let unwritten = if entry.get("valueFrom").is_some() { "secret.example" } else { "" };
        let text = entry["value"].as_str().unwrap_or(unwritten).to_owned();
        let value = all.iter().fold(text, |text, (name, it)| text.replace(&format!("$({name})"), it));
        all.insert(entry["name"].as_str().unwrap().into(), value);
    }
    all
}

#[test]
fn plain_http_is_allowed_and_no_other_service_is_redirected() {
    let plain = environment("env: []", &[]);
    assert_eq!(Vec::from_iter(plain.keys()), [ALLOW_HTTP_VARIABLE, ENDPOINT_VARIABLE]);
    assert_eq!(plain[ALLOW_HTTP_VARIABLE], "true");
    assert_eq!(environment("env: [{name: AWS_ALLOW_HTTP, value: 'no'}]", &[])[ALLOW_HTTP_VARIABLE], "no");
}

#[test]
fn loopback_joins_the_hosts_that_an_app_keeps_from_its_proxy() {
    let both = |hosts| [hosts, hosts];
    let cases = [
        ("", both("127.0.0.1,localhost")),
        ("{name: NO_PROXY}", both("127.0.0.1,localhost")),
        ("{name: NO_PROXY, value: .svc}", both(".svc,127.0.0.1,localhost")),
        ("{name: no_proxy, value: 'localhost, 127.0.0.10'}", both("localhost, 127.0.0.10,127.0.0.1")),
        ("{name: no_proxy, value: 'localhost,127.0.0.1'}", both("localhost,127.0.0.1")),
        ("{name: no_proxy, value: '*'}", both("*")),
        ("{name: no_proxy, value: a}, {name: no_proxy, value: b}", both("b,127.0.0.1,localhost")),
        ("{name: A, value: a}, {name: NO_PROXY, value: $(A)}", both("a,127.0.0.1,localhost")),
        ("{name: no_proxy, valueFrom: {}}", both("secret.example,127.0.0.1,localhost")),
        (
            "{name: NO_PROXY, value: a}, {name: no_proxy, value: b}",
            ["a,127.0.0.1,localhost", "b,127.0.0.1,localhost"],
        ),
    ];
    let hosts = |list: &str| list.split(',').map(|host| host.trim().to_owned()).collect::<BTreeSet<_>>();
    for proxy in ["HTTP_PROXY, value: p", "http_proxy, valueFrom: {}", "ALL_PROXY, value: p"] {
        for (entries, expected) in cases {
            let all = environment(&format!("env: [{{name: {proxy}}}, {entries}]"), &[]);
            assert_eq!([hosts(&all["NO_PROXY"]), hosts(&all["no_proxy"])], expected.map(hosts), "{entries}");
        }
    }
    for name in ["NO_PROXY", "no_proxy"] {
        let app = "env: [{name: HTTP_PROXY, value: p}], envFrom: [{configMapRef: {name: a}}]";
        let all = environment(app, &[(name, ".svc")]);
        for list in [&all["NO_PROXY"], &all["no_proxy"]] {
            assert!(hosts(list).is_superset(&hosts(".svc,127.0.0.1")), "{list}");
        }
    }
    for app in ["env: [{name: HTTP_PROXY, value: ''}]", "envFrom: [{configMapRef: {name: a}}]"] {
        assert!(!environment(app, &[]).contains_key("NO_PROXY"), "{app}");
    }
}

#[test]
fn only_what_is_fixed_at_injection_calls_for_a_restart() {
    let digest = |cache| with_sidecar(cache, NATIVE, |sidecar| sidecar.digest());
    assert_eq!(
        digest(PLAIN),
        digest("origin: {endpoint: 'http://s3'}, coherence: Update, faultTolerance: C")
    );
    for changed in [
        "origin: {}, memory: 1Gi",
        "origin: {}, disk: {size: 1Gi}",
        "origin: {credentials: {secretName: a}}",
        "origin: {}, sidecar: {image: a}",
    ] {
        assert_ne!(digest(PLAIN), digest(changed), "{changed}");
    }
}

const HUB_ONLY: &str = "huggingFace: {}";
const BOTH: &str = "origin: {}, huggingFace: {}";

#[test]
fn a_cache_with_only_a_hub_leaves_s3_alone() {
    let before = pod("initContainers: [{name: fetch}], containers: [{name: app},
        {name: proxied, env: [{name: HTTP_PROXY, value: p}, {name: AWS_ROLE_ARN, value: role}]}]");
    let cache = "huggingFace: {}, sidecar: {placeholderCredentials: true, ports: {s3: 9000}}";
    let spec = &injected(before.clone(), cache, NATIVE)["spec"];
    for app in [&spec["initContainers"][1], &spec["containers"][0]] {
        assert_eq!(app["env"], json!([{"name": "HF_ENDPOINT", "value": "http://127.0.0.1:9000/_hf"}]));
    }
    let proxied = names(&spec["containers"][1]["env"]);
    assert_eq!(proxied, ["HTTP_PROXY", "AWS_ROLE_ARN", HUB_VARIABLE, "NO_PROXY", "no_proxy"]);
    assert!(names(&spec["initContainers"][0]["env"]).iter().all(|name| !name.starts_with("AWS_")));
    assert!(injected(before, HUB_ONLY, ORDINARY)["spec"]["initContainers"][0].get("env").is_none());
}

#[test]
fn a_container_keeps_either_endpoint_of_its_own_and_gets_the_other() {
    let before = pod("containers: [{name: a, env: [{name: HF_ENDPOINT}]},
        {name: b, env: [{name: AWS_ENDPOINT_URL_S3}]},
        {name: c, env: [{name: HF_ENDPOINT}, {name: AWS_ENDPOINT_URL_S3}, {name: HTTP_PROXY, value: p}]}]");
    let apps = &injected(before.clone(), BOTH, NATIVE)["spec"]["containers"];
    assert_eq!(names(&apps[0]["env"]), [HUB_VARIABLE, ENDPOINT_VARIABLE, ALLOW_HTTP_VARIABLE]);
    assert_eq!(names(&apps[1]["env"]), [ENDPOINT_VARIABLE, HUB_VARIABLE]);
    assert_eq!(apps[2], before["spec"]["containers"][2]);
    assert_eq!(
        review(&before, HUB_ONLY, NATIVE).unwrap().warnings,
        ["container a keeps its own HF_ENDPOINT", "container c keeps its own HF_ENDPOINT"]
    );
}

#[test]
fn the_hubs_token_is_for_the_sidecar_alone() {
    let before = pod("containers: [{name: app, env: [{name: HF_TOKEN}]}]");
    let cache = "huggingFace: {tokenSecretName: hf, repositories: [acme/*]}, preload: [{repository: acme/a}]";
    let spec = &injected(before.clone(), cache, NATIVE)["spec"];
    let sidecar = &spec["initContainers"][0];
    let folder = "/var/run/coopcache/hub-token";
    assert_eq!(
        spec["volumes"][2],
        yaml("name: coopcache-hub-token, secret: {secretName: hf, optional: true}")
    );
    assert_eq!(
        sidecar["volumeMounts"][2],
        json!({"name": "coopcache-hub-token", "mountPath": folder, "readOnly": true})
    );
    assert_eq!(value_of(sidecar, "COOPCACHE_HF_TOKEN_DIR"), Some(folder));
    assert!(spec["containers"][0].get("volumeMounts").is_none());

    let first: CacheSpec = serde_json::from_str(value_of(sidecar, "COOPCACHE_SPEC").unwrap()).unwrap();
    assert!(first.origin.is_none());
    assert_eq!(first.hugging_face, with_sidecar(cache, NATIVE, |it| it.spec.hugging_face.clone()));

    let warnings = |cache| review(&before, cache, NATIVE).unwrap().warnings;
    assert!(warnings(HUB_ONLY)[0].ends_with("set spec.huggingFace.tokenSecretName"));
    for cache in [cache, PLAIN, "huggingFace: {}, sidecar: {env: [{name: HF_TOKEN}]}"] {
        assert_eq!(warnings(cache), [""; 0], "{cache}");
    }
}

#[test]
fn a_hub_calls_for_a_restart_only_where_it_changes_the_pod() {
    let digest = |cache| with_sidecar(cache, NATIVE, |sidecar| sidecar.digest());
    let caches =
        [PLAIN, BOTH, HUB_ONLY, "huggingFace: {tokenSecretName: a}", "huggingFace: {tokenSecretName: b}"];
    assert_eq!(BTreeSet::from(caches.map(digest)).len(), caches.len());
    let live = "huggingFace: {endpoint: 'https://mirror', revalidateAfter: 1h, repositories: [a/*]}";
    assert_eq!(digest(live), digest(HUB_ONLY));
}
