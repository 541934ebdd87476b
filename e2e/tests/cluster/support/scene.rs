//! One test's namespace, its view of the origin, and the examples applied to it.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use coopcache_e2e::hub::Hub;
use coopcache_e2e::{Origin, Proxy};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use super::{Kubectl, Pod, attempt, chart, repository, text, variable, wait_for, wait_until};

/// The names in `examples/cache.yaml`.
pub const CACHE: &str = "datasets";
pub const BUCKET: &str = "training";

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
static ORIGIN: LazyLock<Origin> = LazyLock::new(|| {
    let is_given = std::env::var_os("COOPCACHE_TEST_S3_ENDPOINT").is_some();
    let origin = if is_given { Origin::from_env() } else { RUNTIME.block_on(Origin::embedded()) };
    wait_until("the bucket", || {
        at_origin(&origin, "", &["-X", "PUT"]).ok();
        at_origin(&origin, "/probe", &["-X", "PUT", "-d", "probe"]).is_ok()
    });
    origin
});
/// Tests that disturb the operator or a node run alone.
static CLUSTER: RwLock<()> = RwLock::new(());

/// A signed request for `path` in the bucket, which no sidecar or proxy sees.
fn at_origin(origin: &Origin, path: &str, options: &[&str]) -> Result<String, String> {
    let mut curl = Command::new("curl");
    curl.args(["-sSf", "-m", "60", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3"]);
    curl.args([
        "-H",
        "x-amz-content-sha256: UNSIGNED-PAYLOAD",
        "-H",
        "content-type: text/plain",
        "--config",
        "-",
    ]);
    curl.args(options).arg(format!("http://{}/{BUCKET}{path}", origin.address));
    attempt(&mut curl, &format!("user = \"{}:{}\"", origin.access_key, origin.secret_key))
}

fn example(name: &str) -> Value {
    serde_yaml::from_str(&std::fs::read_to_string(repository(&format!("examples/{name}.yaml"))).unwrap())
        .unwrap()
}

pub struct Scene {
    pub kubectl: Kubectl,
    /// All that this namespace's members ask of the origin passes here.
    pub proxy: Proxy,
    _shared: Option<RwLockReadGuard<'static, ()>>,
    _alone: Option<RwLockWriteGuard<'static, ()>>,
}

impl Scene {
    pub fn new(name: &str) -> Self {
        Self::set(name, Some(CLUSTER.read()), None, || chart::install(""))
    }

    /// For a test that would disturb others.
    pub fn alone(name: &str) -> Self {
        Self::set(name, None, Some(CLUSTER.write()), || chart::install(""))
    }

    /// Alone, under the first release's operator.
    pub fn before_upgrade(name: &str) -> Self {
        Self::set(name, None, Some(CLUSTER.write()), chart::install_old)
    }

    fn set(
        name: &str,
        shared: Option<RwLockReadGuard<'static, ()>>,
        alone: Option<RwLockWriteGuard<'static, ()>>,
        install: fn(),
    ) -> Self {
        install();
        let run = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let kubectl = Kubectl(format!("{name}-{run:x}"));
        let metadata =
            json!({"name": kubectl.0, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
        kubectl.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})).unwrap();
        let (host, origin) = (variable("COOPCACHE_TEST_HOST_IP").parse().unwrap(), ORIGIN.address);
        let scene = Self {
            kubectl,
            proxy: RUNTIME.block_on(Proxy::start_on(host, origin)),
            _shared: shared,
            _alone: alone,
        };
        scene.create_secret("s3-keys");
        scene
    }

    /// Sets the namespace's level of Pod Security, which starts as `restricted`.
    pub fn enforce(&self, level: &str) {
        let label = format!("pod-security.kubernetes.io/enforce={level}");
        self.kubectl.run(&format!("label --overwrite namespace {} {label}", self.kubectl.0));
    }

    /// An empty model hub that pods can reach.
    pub fn start_hub(&self) -> Hub {
        let anywhere = SocketAddr::new(variable("COOPCACHE_TEST_HOST_IP").parse().unwrap(), 0);
        RUNTIME.block_on(Hub::start_on(anywhere, anywhere))
    }

    pub fn create_secret(&self, name: &str) {
        let keys =
            json!({"AWS_ACCESS_KEY_ID": ORIGIN.access_key, "AWS_SECRET_ACCESS_KEY": ORIGIN.secret_key});
        let secret =
            json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": keys});
        self.kubectl.apply(&secret).unwrap();
    }

    /// `examples/cache.yaml`, with this origin, and with `changes` merged into its spec.
    pub fn cache(&self, name: &str, changes: Value) -> Value {
        let mut cache = example("cache");
        cache["metadata"]["name"] = name.into();
        cache["spec"]["origin"]["endpoint"] = self.proxy.endpoint().into();
        json_patch::merge(&mut cache["spec"], &changes);
        cache
    }

    /// `examples/app.yaml`, as a Deployment named after its cache.
    pub fn app(&self, cache: &str, replicas: usize) -> Value {
        let mut app = example("app");
        app["metadata"]["name"] = cache.into();
        app["spec"]["replicas"] = replicas.into();
        app["spec"]["selector"]["matchLabels"]["coopcache.io/cache"] = cache.into();
        let pod = &mut app["spec"]["template"];
        pod["metadata"]["labels"]["coopcache.io/cache"] = cache.into();
        if let Ok(image) = std::env::var("COOPCACHE_TEST_APP_IMAGE") {
            pod["spec"]["containers"][0]["image"] = image.into();
        }
        app
    }

    /// One of the app's pods on its own, outside any Deployment, with `changes` merged in.
    pub fn lone_pod(&self, name: &str, changes: Value) -> Value {
        let mut pod = self.app(CACHE, 1)["spec"]["template"].take();
        let metadata = json!({"name": name, "labels": {"app": name}});
        json_patch::merge(&mut pod, &json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata}));
        json_patch::merge(&mut pod, &changes);
        pod
    }

    /// A lone pod as the API server would create it, or the refusal.
    pub fn admit(&self, changes: Value) -> Result<String, String> {
        let mut create = self.kubectl.command("create --dry-run=server --output yaml --filename -");
        attempt(&mut create, &self.lone_pod("trial", changes).to_string())
    }

    /// Creates a lone pod, and waits until it is ready.
    pub fn run_pod(&self, name: &str, changes: Value) -> Pod {
        self.kubectl.apply(&self.lone_pod(name, changes)).unwrap();
        self.kubectl.run(&format!("wait pod/{name} --for condition=Ready --timeout 3m"));
        Pod::new(&self.kubectl, self.kubectl.get(&format!("pod {name}")))
    }

    #[track_caller]
    pub fn configure(&self, changes: Value) {
        self.kubectl.apply(&self.cache(CACHE, changes)).unwrap();
    }

    /// Applies both examples, and waits for the ring.
    #[track_caller]
    pub fn start(&self, changes: Value, replicas: usize) -> Vec<Pod> {
        self.configure(changes);
        self.kubectl.apply(&self.app(CACHE, replicas)).unwrap();
        self.ring_of(replicas)
    }

    /// Waits until the app has so many pods, and they are the whole ring.
    #[track_caller]
    pub fn ring_of(&self, count: usize) -> Vec<Pod> {
        self.pods(CACHE, count);
        self.await_members(CACHE, count);
        self.pods(CACHE, count)
    }

    #[track_caller]
    pub fn scale(&self, replicas: usize) -> Vec<Pod> {
        self.kubectl.run(&format!("scale deployment {CACHE} --replicas {replicas}"));
        self.ring_of(replicas)
    }

    /// Waits until a cache's app has so many pods, all ready.
    #[track_caller]
    pub fn pods(&self, cache: &str, count: usize) -> Vec<Pod> {
        let is_ready = |pod: &Value| condition(&pod["status"], "Ready")["status"] == "True";
        let pods = wait_for(&format!("{count} ready pods"), || {
            let pods = self.kubectl.list(&format!("pods --selector app=app,coopcache.io/cache={cache}"));
            (pods.len() == count && pods.iter().all(is_ready)).then_some(pods)
        });
        pods.into_iter().map(|pod| Pod::new(&self.kubectl, pod)).collect()
    }

    pub fn status(&self, cache: &str) -> Value {
        self.kubectl.get(&format!("cooperativecache {cache}"))["status"].take()
    }

    #[track_caller]
    pub fn await_members(&self, cache: &str, count: usize) {
        wait_until(&format!("{count} members of {cache}"), || {
            let status = self.status(cache);
            status["members"] == count
                && status["readyMembers"] == count
                && condition(&status, "Ready")["status"] == "True"
        });
    }

    /// Waits until a condition has this reason for the current spec, and returns its message.
    #[track_caller]
    pub fn await_reason(&self, kind: &str, reason: &str) -> String {
        wait_for(&format!("{kind} to say {reason}"), || {
            let cache = self.kubectl.get(&format!("cooperativecache {CACHE}"));
            let found = condition(&cache["status"], kind);
            (found["reason"] == reason && found["observedGeneration"] == cache["metadata"]["generation"])
                .then(|| text(&found["message"]))
        })
    }

    /// Runs `curl` with these options for one of this test's keys.
    pub fn ask_origin(&self, key: &str, options: &[&str]) -> Result<String, String> {
        at_origin(&ORIGIN, &format!("/{}/{key}", self.kubectl.0), options)
    }

    pub fn put_at_origin(&self, key: &str, body: &str) {
        self.ask_origin(key, &["-X", "PUT", "-d", body]).unwrap();
    }

    pub fn get_at_origin(&self, key: &str) -> Option<String> {
        self.ask_origin(key, &[]).ok()
    }

    /// Starts a ring at level C that never syncs by itself, and has each pod write a few keys.
    /// Returns the keys, each of which holds its own name.
    pub fn start_dirty(&self, replicas: usize) -> (Vec<Pod>, Vec<String>) {
        let mut pods = self.start(json!({"faultTolerance": "C", "tuning": {"syncInterval": "1h"}}), replicas);
        self.await_reason("WritesDelayed", "Parity");
        let keys = self.write_dirty(&mut pods, "dirty");
        (pods, keys)
    }

    pub fn write_dirty(&self, pods: &mut [Pod], prefix: &str) -> Vec<String> {
        // A ring writes through until the writes of its earlier views have settled.
        for (index, pod) in pods.iter_mut().enumerate() {
            let mut tries = 0..;
            wait_until("a delayed write", || {
                let key = format!("{prefix}-probe/{index}-{}", tries.next().unwrap());
                pod.put(&key, "probe");
                self.get_at_origin(&key).is_none()
            });
        }
        let keys: Vec<_> = (0..18).map(|index| format!("{prefix}/{index}")).collect();
        for (index, key) in keys.iter().enumerate() {
            pods[index % pods.len()].put(key, key);
        }
        assert!(keys.iter().all(|key| self.get_at_origin(key).is_none()), "the writes were to be delayed");
        keys
    }

    #[track_caller]
    pub fn assert_at_origin(&self, keys: &[String]) {
        for key in keys {
            assert_eq!(self.get_at_origin(key).as_ref(), Some(key));
        }
    }
}

fn condition<'a>(status: &'a Value, kind: &str) -> &'a Value {
    status["conditions"]
        .as_array()
        .into_iter()
        .flatten()
        .find(|it| it["type"] == kind)
        .unwrap_or(&Value::Null)
}

impl Drop for Scene {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = "logs --request-timeout 10s --ignore-errors --prefix --tail 40 --selector";
            let reports = [
                self.kubectl.attempt("get pods,events --output wide"),
                self.kubectl.attempt("get cooperativecaches --output jsonpath={.items[*].status}"),
                self.kubectl.attempt(&format!("{logs} coopcache.io/cache --container coopcache")),
                chart::kubectl().attempt(&format!("{logs} app.kubernetes.io/name={}", chart::NAME)),
            ];
            reports.into_iter().for_each(|report| println!("{}", report.unwrap_or_else(|error| error)));
        }
        self.kubectl.attempt(&format!("delete namespace {} --wait=false", self.kubectl.0)).ok();
    }
}
