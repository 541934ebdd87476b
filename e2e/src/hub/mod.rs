//! A model hub on loopback, which answers as the `huggingface_hub` client expects of the real one.
//!
//! ```no_run
//! # use coopcache_e2e::hub::{File, Host, Hub};
//! # async fn example() {
//! let hub = Hub::start().await;
//! hub.commit("acme/model", "main", [("config.json", File::small("{}")), ("weights", File::generated(1, 99))]);
//! hub.set(|settings| settings.xet_hints = true);
//! assert_eq!((hub.seen(Host::Api).len(), hub.storage_bytes()), (0, 0));
//! # }
//! ```
//!
//! A dataset's name starts with `datasets/`.

mod api;
mod file;
mod reply;
mod repository;
mod resolve;
mod route;
mod server;
mod stock;
mod storage;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use parking_lot::Mutex;
use tokio::time::Instant;

pub use file::File;
pub use repository::Access;
use repository::Repository;
use server::Server;
pub use stock::{Snapshot, Stock};

use crate::free_addresses;

/// May read every repository.
pub const TOKEN: &str = "hf_reader";
/// Is valid, but may read only what is public. Any other token is refused.
pub const STRANGERS_TOKEN: &str = "hf_stranger";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    Api,
    /// Serves large files, by the links that the API signs.
    Storage,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// Entries in one page of a tree.
    pub page_size: usize,
    /// A client with `hf_xet` follows these, to a service that this hub does not have.
    pub xet_hints: bool,
    /// Before each answer of either host.
    pub latency: Duration,
    /// Bytes a second from storage, on each connection.
    pub connection_rate: Option<u64>,
    /// Bytes a second from storage, over all connections.
    pub total_rate: Option<u64>,
    pub link_lifetime: Duration,
    /// A link expires after this many requests, too.
    pub link_uses: usize,
    /// Both hosts take requests, and answer none until this is unset.
    pub hangs: bool,
    /// The API answers 429, with this many seconds in `Retry-After`.
    pub retry_after: Option<u64>,
    /// The byte at this offset is wrong in every file that either host sends.
    pub corrupt_at: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            page_size: 1000,
            xet_hints: false,
            latency: Duration::ZERO,
            connection_rate: None,
            total_rate: None,
            link_lifetime: Duration::from_secs(3600),
            link_uses: usize::MAX,
            hangs: false,
            retry_after: None,
            corrupt_at: None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Seen {
    pub method: Method,
    /// The path and query, as they were spelled.
    pub target: String,
    pub authorization: Option<String>,
    pub range: Option<String>,
    pub agent: String,
}

struct Override {
    host: Host,
    part: String,
    status: u16,
    headers: Vec<(String, String)>,
}

#[derive(Default)]
struct State {
    endpoint: String,
    storage_endpoint: String,
    settings: Settings,
    repositories: HashMap<String, Repository>,
    renamed: HashMap<String, String>,
    links: storage::Links,
    overrides: Vec<Override>,
    seen: HashMap<Host, Vec<Seen>>,
    storage_bytes: u64,
    /// Until when `total_rate` is spoken for.
    busy_until: Option<Instant>,
}

type Shared = Arc<Mutex<State>>;

pub struct Hub {
    pub address: SocketAddr,
    pub storage_address: SocketAddr,
    state: Shared,
    servers: Mutex<Vec<Server>>,
}

impl Hub {
    /// The two hosts have different loopback addresses, where the system has more than one.
    pub async fn start() -> Self {
        let ([address], [storage_address]) = (free_addresses(), free_addresses());
        Self::start_on(address, storage_address).await
    }

    /// Links name these addresses, so clients must be able to reach them. A port may be 0.
    pub async fn start_on(address: SocketAddr, storage_address: SocketAddr) -> Self {
        let state = Shared::default();
        let api = Server::start(Host::Api, address, &state).await;
        let storage = Server::start(Host::Storage, storage_address, &state).await;
        let (address, storage_address) = (api.address, storage.address);
        state.lock().endpoint = format!("http://{address}");
        state.lock().storage_endpoint = format!("http://{storage_address}");
        Self { address, storage_address, state, servers: Mutex::new(vec![api, storage]) }
    }

    pub fn endpoint(&self) -> String {
        self.state.lock().endpoint.clone()
    }

    pub fn storage_endpoint(&self) -> String {
        self.state.lock().storage_endpoint.clone()
    }

    /// Adds or replaces files, and returns the new commit. `branch` is a name, or a whole ref such
    /// as `refs/pr/1`. A new branch starts from `main`, and a new repository is public.
    pub fn commit(
        &self,
        repository: &str,
        branch: &str,
        files: impl IntoIterator<Item = (impl Into<String>, File)>,
    ) -> String {
        let files = Vec::from_iter(files.into_iter().map(|(path, file)| (path.into(), file)));
        let mut state = self.state.lock();
        state.repositories.entry(repository.into()).or_default().commit(branch, |tree| tree.extend(files))
    }

    /// Commits the removal of a file.
    pub fn remove(&self, repository: &str, branch: &str, path: &str) -> String {
        self.change(repository, |repository| repository.commit(branch, |tree| _ = tree.remove(path)))
    }

    pub fn tag(&self, repository: &str, tag: &str, commit: &str) {
        self.change(repository, |found| found.refs.insert(format!("refs/tags/{tag}"), commit.into()));
    }

    pub fn set_access(&self, repository: &str, access: Access) {
        self.change(repository, |repository| repository.access = access);
    }

    /// The old name redirects to the new one from now on.
    pub fn rename(&self, old: &str, new: &str) {
        let mut state = self.state.lock();
        let repository = state.repositories.remove(old).expect("a repository with a commit");
        state.repositories.insert(new.into(), repository);
        state.renamed.insert(old.into(), new.into());
    }

    fn change<T>(&self, repository: &str, change: impl FnOnce(&mut Repository) -> T) -> T {
        change(self.state.lock().repositories.get_mut(repository).expect("a repository with a commit"))
    }

    pub fn set(&self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.state.lock().settings);
    }

    /// Storage refuses every link that has been signed so far. Answers under way go on.
    pub fn expire_links(&self) {
        self.state.lock().links.expire();
    }

    /// Gives this answer, with no body, to each request whose target contains `part`. The latest
    /// override that matches wins.
    pub fn answer(&self, host: Host, part: &str, status: u16, headers: &[(&str, &str)]) {
        let headers = headers.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        self.state.lock().overrides.push(Override { host, part: part.into(), status, headers });
    }

    /// Ends every override.
    pub fn answer_normally(&self) {
        self.state.lock().overrides.clear();
    }

    /// Closes every connection to both hosts, which then refuse new ones.
    pub async fn stop(&self) {
        let servers = std::mem::take(&mut *self.servers.lock());
        futures::future::join_all(servers.into_iter().map(Server::stop)).await;
    }

    /// Serves again after [`Self::stop`], on the same addresses.
    pub async fn resume(&self) {
        let api = Server::start(Host::Api, self.address, &self.state).await;
        let storage = Server::start(Host::Storage, self.storage_address, &self.state).await;
        *self.servers.lock() = vec![api, storage];
    }

    /// The requests that a host has had since the last [`Self::reset`].
    pub fn seen(&self, host: Host) -> Vec<Seen> {
        self.state.lock().seen.get(&host).cloned().unwrap_or_default()
    }

    /// The bytes of files that storage has sent since the last [`Self::reset`].
    pub fn storage_bytes(&self) -> u64 {
        self.state.lock().storage_bytes
    }

    pub fn reset(&self) {
        let mut state = self.state.lock();
        state.seen.clear();
        state.storage_bytes = 0;
    }
}
