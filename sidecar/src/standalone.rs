//! The coordinator of one cache outside Kubernetes, and the file that lets members join it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use anyhow::{Context, Result, anyhow};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use coopcache_coordinator::authority::Authority;
use coopcache_coordinator::client::{Invitation, Token};
use coopcache_coordinator::file_store::{FileStore, write_durably};
use coopcache_coordinator::server::{Admission, Directory, Server};
use coopcache_coordinator::{Claim, Coordinator, Refusal, Setup, TokioRuntime};
use coopcache_mesh::PodId;
use coopcache_mesh::feature::CATALOGUE;
use coopcache_mesh::spec::CacheSpec;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

/// `join.json`. Whoever can read it can join the cache.
#[derive(Clone, Serialize, Deserialize)]
pub struct JoinFile {
    pub coordinator: String,
    pub cache: String,
    pub ca: String,
    pub token: String,
    /// Stands until the first view. It asks for no feature, so that every release can read it.
    pub spec: CacheSpec,
}

impl JoinFile {
    pub fn read(path: &Path) -> Result<Self> {
        let fix = "Give --join the join.json that `coopcache coordinator` writes in its --state folder";
        let bytes =
            fs::read(path).map_err(|error| anyhow!("cannot read {}: {error}. {fix}", path.display()))?;
        let wrong =
            |error: &dyn std::fmt::Display| anyhow!("{} is not a join file: {error}. {fix}", path.display());
        let file: Self = serde_json::from_slice(&bytes).map_err(|error| wrong(&error))?;
        file.spec.validate().map_err(|error| wrong(&error))?;
        Ok(file)
    }

    pub fn invitation(&self) -> Invitation {
        Invitation {
            coordinator: self.coordinator.clone(),
            cache: self.cache.clone(),
            bundle: self.ca.clone(),
            token: Token::Fixed(self.token.clone()),
        }
    }
}

pub struct Standalone {
    pub join: JoinFile,
    pub join_path: PathBuf,
    coordinator: Arc<Coordinator>,
    _server: AbortOnDropHandle<()>,
}

impl Standalone {
    /// Resumes from `state`, or starts a ring there. Members reach `listener` at `address`.
    pub async fn start(
        (cache, spec): (String, CacheSpec),
        state: &Path,
        listener: TcpListener,
        address: String,
    ) -> Result<Self> {
        let store = FileStore::open(state).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => anyhow!(
                "another coordinator is using {}. Stop it, or choose another folder with --state",
                state.display()
            ),
            _ => anyhow!("cannot use {}: {error}. Choose another folder with --state", state.display()),
        })?;
        let damaged = |name: &str| {
            let path = state.join(name);
            format!(
                "cannot resume from {}. Restore it, or stop all members and empty the folder",
                path.display()
            )
        };
        let authority = kept(&state.join("authority.pem"), || Ok(Authority::generate()?.to_pem()))?;
        let authority = Authority::from_pem(&authority).with_context(|| damaged("authority.pem"))?;
        let token = kept(&state.join("token"), new_token)?.trim().to_owned();
        anyhow::ensure!(!token.is_empty(), damaged("token"));
        log_warnings(&spec);
        let setup = Setup {
            runtime: Arc::new(TokioRuntime),
            store: Arc::new(store),
            // The lock on the folder is held for as long as the process lives.
            is_leader: Arc::new(|| true),
            spec: spec.clone(),
            one_machine: listener.local_addr()?.ip().is_loopback(),
        };
        let coordinator = Coordinator::start(setup).await.with_context(|| damaged("ring.json"))?;

        let join = JoinFile {
            coordinator: address,
            cache,
            ca: authority.bundle(),
            token,
            spec: CATALOGUE.baseline(&spec),
        };
        let gate = Arc::new(Gate { join: join.clone(), coordinator: coordinator.clone() });
        let server = Server::new(Arc::new(authority), gate.clone(), gate)?;
        let _server = AbortOnDropHandle::new(tokio::spawn(server.serve(listener)));
        let standalone = Self { join, join_path: state.join("join.json"), coordinator, _server };
        standalone.write_join_file()?;
        Ok(standalone)
    }

    pub fn set_spec(&mut self, spec: CacheSpec) -> Result<()> {
        self.join.spec = CATALOGUE.baseline(&spec);
        self.write_join_file()?;
        log_warnings(&spec);
        self.coordinator.set_spec(spec);
        Ok(())
    }

    fn write_join_file(&self) -> Result<()> {
        write(&self.join_path, &serde_json::to_string_pretty(&self.join)?)
    }
}

impl Drop for Standalone {
    fn drop(&mut self) {
        self.coordinator.stop();
    }
}

fn log_warnings(spec: &CacheSpec) {
    spec.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
}

/// A file's text, which is made and saved the first time.
fn kept(path: &Path, make: impl FnOnce() -> Result<String>) -> Result<String> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            make().and_then(|text| write(path, &text).map(|()| text))
        }
        text => text.with_context(|| format!("cannot read {}", path.display())),
    }
}

fn write(path: &Path, text: &str) -> Result<()> {
    write_durably(path, text).with_context(|| format!("cannot write {}", path.display()))
}

fn new_token() -> Result<String> {
    let mut secret = [0; 32];
    aws_lc_rs::rand::fill(&mut secret).map_err(|_| anyhow!("the system has no source of randomness"))?;
    Ok(hex::encode(secret))
}

/// Lets in whoever has the join file's token, as whichever pod they say.
struct Gate {
    join: JoinFile,
    coordinator: Arc<Coordinator>,
}

impl Admission for Gate {
    fn admit<'a>(&'a self, claim: &'a Claim) -> BoxFuture<'a, Result<PodId, Refusal>> {
        let token_fits = verify_slices_are_equal(claim.token.as_bytes(), self.join.token.as_bytes()).is_ok();
        Box::pin(async move {
            if token_fits && claim.cache == self.join.cache {
                return Ok(claim.member.pod);
            }
            Err(Refusal::Denied(
                "the token is not this cache's. Use the coordinator's present join.json".into(),
            ))
        })
    }
}

impl Directory for Gate {
    fn find(&self, _cache: &str) -> Result<Arc<Coordinator>, Refusal> {
        Ok(self.coordinator.clone())
    }
}
