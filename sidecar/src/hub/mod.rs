//! The Hugging Face hub: a front door for its download API, and the backend behind that.
//!
//! What the hub says to a request is an [`answer`], and is the record of that request's key. A branch is
//! first turned into its commit, so only that one answer ages. The answer about a file gives its hash,
//! which names its blocks. Answers are also kept as notes, which stand in for the hub while it is failing.
//!
//! # Layers
//!
//! ```text
//! door preload             answers an app's request; lists and opens a repository's files
//! relay                    passes a request to the hub
//! reply                    what an app is sent
//! files                    a file's bytes: from the ring, or from the hub's storage
//! inspector lookup         checks a file as it is sent; finds an answer in the ring, at the hub or in a note
//! describe                 asks the hub, and makes an answer of what it says
//! client                   sends requests: the token, redirects, and holding back when told to
//! answer checksum          what the hub said; a file's hash
//! route                    what a path is about
//! counters failure         the hub's series; why there is no answer
//! ```

mod answer;
mod checksum;
mod client;
mod counters;
mod describe;
mod door;
mod failure;
mod files;
mod inspector;
mod lookup;
mod preload;
mod relay;
mod reply;
mod route;

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use coopcache_mesh::Member;
use coopcache_mesh::counters::Sample;
use coopcache_mesh::spec::HuggingFace;
use parking_lot::Mutex;

pub use self::answer::reconcile;
use self::client::HubClient;
pub use self::client::receive;
use self::counters::Counters;
pub use self::door::{HubRequest, MAX_FORM};
pub use self::failure::Failure;
pub use self::files::FileRead;
pub use self::inspector::Inspector;
pub use self::reply::ReplyBody;
pub use self::route::check_route;
use crate::origin::Settings;

pub struct Hub {
    /// Set as soon as the member exists, which needs this as its origin.
    member: OnceLock<Member>,
    client: HubClient,
    /// The files that this member has seen with the wrong hash, newest first.
    corrupt: Mutex<VecDeque<Arc<str>>>,
    counters: Arc<Counters>,
}

impl Hub {
    /// Opens no connection until the first request.
    pub fn new(settings: Settings) -> Arc<Self> {
        let counters = Arc::new(Counters::default());
        let client = HubClient::new(settings, counters.clone());
        Arc::new(Self { member: OnceLock::new(), client, corrupt: Mutex::default(), counters })
    }

    pub fn attach(&self, member: Member) {
        self.member.get_or_init(|| member);
    }

    /// The member and its present settings, if its cache has a hub.
    fn context(&self) -> Result<(&Member, HuggingFace), Failure> {
        let context =
            self.member.get().and_then(|member| Some((member, member.spec().hugging_face.clone()?)));
        context.ok_or_else(Failure::no_hub)
    }

    /// Why the hub cannot be used, until a request next succeeds. It holds no secret.
    pub fn last_error(&self) -> Option<String> {
        self.client.last_error(&self.context().ok()?.1)
    }

    /// Tries a hub that has failed, so that the status clears by itself. A sound one is left alone, since
    /// every request counts against its rate limit.
    pub async fn probe(&self) {
        if let Ok((_, spec)) = self.context() {
            self.client.probe(&spec).await;
        }
    }

    pub fn samples(&self) -> Vec<Sample> {
        self.counters.samples()
    }
}
