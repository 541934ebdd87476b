//! nginx and Varnish, each tuned for hits: one worker, no access log, and connections kept for ever.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use coopcache_coordinator::authority::Authority;
use coopcache_e2e::{Client, Process, Signal, eventually, free_addresses};

use crate::rig::Rig;

const NAME: &str = "cache.test";
const STOP_DEADLINE: Duration = Duration::from_secs(5);

pub struct Peer {
    pub client: Client,
    pub process: Process,
}

/// How nginx sends a cached file. Neither way is the faster at every size.
#[derive(Clone, Copy)]
pub enum Output {
    Sendfile,
    Buffers,
}

impl Output {
    fn directives(self) -> &'static str {
        match self {
            Self::Sendfile => "sendfile on;",
            Self::Buffers => "sendfile off; output_buffers 2 256k;",
        }
    }
}

impl Peer {
    pub async fn nginx(rig: &Rig, origin: SocketAddr, output: Output) -> Self {
        let open_files = "open_file_cache max=16384 inactive=1h; open_file_cache_valid 1h;";
        let http = format!("{} {open_files} {}", cache(origin, 1 << 30), output.directives());
        Self::start_nginx(rig, &http, "", "").await
    }

    /// For a cache larger than memory: direct I/O, in threads.
    pub async fn nginx_on_disk(rig: &Rig, origin: SocketAddr) -> Self {
        let files = "open_file_cache max=18000 inactive=1h; open_file_cache_valid 1h;";
        let output = "aio threads; directio 32k; directio_alignment 4k; output_buffers 2 512k;";
        Self::start_nginx(rig, &format!("{} {files} {output}", cache(origin, 2 << 30)), "", "").await
    }

    /// A cache of `memory` bytes. With `slices` it caches ranges, a mebibyte at a time.
    pub async fn nginx_sidecar(rig: &Rig, origin: SocketAddr, memory: usize, slices: bool) -> Self {
        let by_slice = "slice 1m; proxy_cache_key $uri$slice_range; proxy_set_header Range $slice_range;";
        let http = format!("{} sendfile on; {}", cache(origin, memory), if slices { by_slice } else { "" });
        Self::start_nginx(rig, &http, "", "").await
    }

    /// A tier that only routes, by consistent hashing over TLS, and the cache behind it.
    pub async fn nginx_tiers(rig: &Rig, origin: SocketAddr) -> [Self; 2] {
        let authority = Authority::generate().expect("an authority");
        let identity = authority.issue_server(&[NAME.into()], Duration::from_secs(86_400)).expect("a key");
        let pem = rig.new_folder().join("identity.pem");
        fs::write(&pem, identity.chain + &identity.key).expect("a key file");
        let pem = pem.display();
        let http = format!(
            "{} {} open_file_cache max=16384 inactive=1h; open_file_cache_valid 1h;
             ssl_certificate {pem}; ssl_certificate_key {pem}; ssl_protocols TLSv1.3; ssl_buffer_size 64k;
             ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;",
            cache(origin, 1 << 30),
            Output::Buffers.directives(),
        );
        let back = Self::start_nginx(rig, &http, "ssl", "").await;
        let http = format!(
            "upstream next {{ hash $uri consistent; server {}; {KEEP_ALIVE} }}
             proxy_ssl_protocols TLSv1.3; proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;",
            back.client.address,
        );
        [Self::start_nginx(rig, &http, "", "s").await, back]
    }

    async fn start_nginx(rig: &Rig, http: &str, listen_flag: &str, secure: &str) -> Self {
        let (folder, [address]) = (rig.new_folder(), free_addresses());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temporary: String = temporary.map(|kind| format!("{kind}_temp_path {kind};")).concat();
        let config = format!(
            "daemon off; pid nginx.pid; error_log stderr; worker_processes 1; worker_rlimit_nofile 20000;
             events {{ worker_connections 1024; }}
             http {{
               access_log off; keepalive_requests 1000000000; keepalive_timeout 1h; {temporary}
               proxy_http_version 1.1; proxy_set_header Connection ''; proxy_set_header Authorization '';
               {http}
               server {{ listen {address} {listen_flag}; location / {{ proxy_pass http{secure}://next; }} }}
             }}"
        );
        fs::write(folder.join("nginx.conf"), config).expect("a configuration");
        let mut command = Command::new("nginx");
        command.arg("-p").arg(&folder).args(["-e", "stderr", "-c", "nginx.conf"]);
        Self::start(command, &folder, address).await
    }

    pub async fn varnish(rig: &Rig, origin: SocketAddr) -> Self {
        let (folder, [address]) = (rig.new_folder(), free_addresses());
        let mut command = Command::new("varnishd");
        command.args(["-F", "-j", "none", "-T", "none", "-s", "malloc,1g", "-t", "3600"]);
        command.args(["-p", "thread_pools=1", "-a", &address.to_string(), "-b", &origin.to_string()]);
        command.arg("-n").arg(folder.join("state"));
        Self::start(command, &folder, address).await
    }

    async fn start(command: Command, folder: &Path, address: SocketAddr) -> Self {
        let mut process = Process::spawn(command, &folder.join("log"));
        eventually("a peer listens", async || {
            assert!(process.is_running(), "a peer has exited");
            TcpStream::connect(address).is_ok()
        })
        .await;
        Self { client: Client::new(address), process }
    }
}

/// Killing it outright would leave its workers running.
impl Drop for Peer {
    fn drop(&mut self) {
        let asked = Instant::now();
        if self.process.is_running() {
            self.process.signal(Signal::TERM);
        }
        while self.process.is_running() && asked.elapsed() < STOP_DEADLINE {
            sleep(Duration::from_millis(10));
        }
    }
}

const KEEP_ALIVE: &str = "keepalive 64; keepalive_requests 1000000000; keepalive_timeout 1h;";

fn cache(origin: SocketAddr, memory: usize) -> String {
    format!(
        "upstream next {{ server {origin}; {KEEP_ALIVE} }}
         proxy_cache_path cache keys_zone=cache:16m max_size={memory} inactive=1h use_temp_path=off;
         proxy_cache cache; proxy_cache_valid 200 206 1h; proxy_cache_lock on;"
    )
}
