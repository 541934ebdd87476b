//! Finds the answer to a route: in the ring's records, at the hub, or failing both in a note.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::origin::{Description, OriginError};
use coopcache_mesh::{Bypass, Freshness, KeyHash, ObjectKey, ReadError, Source, Want};
use serde::Deserialize;
use tokio::time::timeout;

use super::Hub;
use super::answer::{Answer, Document, Headers, Said};
use super::failure::Failure;
use super::route::{Route, Topic, is_commit};

/// A hub that has not answered in this time is taken to be down, if there is something to give instead.
const PATIENCE: Duration = Duration::from_secs(2);
/// The same while it is known to be failing.
const PATIENCE_WHILE_FAILING: Duration = Duration::from_millis(300);
/// The hub may cut a longer list of files short.
const MAX_TRUSTED_FILES: usize = 1000;

pub struct Found {
    pub answer: Answer,
    pub source: Source,
}

/// Waits for `answer`, unless it fails or is overdue and `otherwise` has something.
async fn or_in_outage<T>(
    answer: impl Future<Output = Result<T, Failure>>,
    patience: Duration,
    otherwise: impl AsyncFnOnce(bool) -> Option<T>,
) -> Result<T, Failure> {
    let mut answer = pin!(answer);
    match timeout(patience, &mut answer).await {
        Ok(Err(failure)) if failure.is_outage() => otherwise(false).await.ok_or(failure),
        Ok(answered) => answered,
        Err(_) => match otherwise(true).await {
            Some(found) => Ok(found),
            None => answer.await,
        },
    }
}

impl Hub {
    /// The answer to `route`, and the route that it is kept under: the same request about a commit.
    pub(super) async fn find(self: &Arc<Self>, route: Route) -> Result<(Route, Found), Failure> {
        // With no commit the request goes as it came, so that the app gets the hub's own answer to it.
        let (route, source, is_stale) = match self.commit_of(&route).await {
            Some((commit, source, is_stale)) => (route.at(&commit), source, is_stale),
            None => (route, Source::Local, false),
        };
        let patience = if is_stale { PATIENCE_WHILE_FAILING } else { PATIENCE };
        let absence = async |_| self.known_absence(&route).await;
        let mut found = or_in_outage(self.look_up(&route, Freshness::Cached), patience, absence).await?;
        found.answer.is_stale = is_stale || found.answer.is_stale && !route.is_fixed();
        found.source = found.source.max(source);
        Ok((route, found))
    }

    /// The commit of the branch or tag that `route` is about, where that was found, and whether it is stale.
    async fn commit_of(self: &Arc<Self>, route: &Route) -> Option<(String, Source, bool)> {
        let branch = route.revision().filter(|it| !is_commit(it) && route.topic() != Some(Topic::Info))?;
        let info = Route::api(route.repository()?, &["revision", branch], "");
        let Found { answer, source } = self.look_up(&info, Freshness::Cached).await.ok()?;
        let Said::Document(document) = answer.said else { return None };
        Some((document.commit?, source, answer.is_stale))
    }

    /// The record of `route`. If its home is out of reach, this member does as the home would.
    pub(super) async fn look_up(
        self: &Arc<Self>,
        route: &Route,
        freshness: Freshness,
    ) -> Result<Found, Failure> {
        let recorded = match self.context()?.0.read(&route.key(), Want::Record, freshness).await {
            Ok(download) => Answer::decode(&download.record().headers).map(|mut answer| {
                answer.is_stale |= download.is_stale();
                Found { answer, source: download.record_source() }
            }),
            Err(ReadError::Bypass(Bypass::Origin(error))) => {
                let failure = error.into();
                self.client.note_failure(route, &failure);
                return Err(failure);
            }
            Err(_) => None,
        };
        let found = match recorded {
            Some(found) => found,
            None => Found { answer: self.ask_or_recall(route).await?, source: Source::Miss },
        };
        self.note(route, &found.answer);
        Ok(found)
    }

    /// For the mesh: what a home is to record under `key`.
    pub async fn head(self: &Arc<Self>, key: &ObjectKey) -> Result<Description, OriginError> {
        Ok(self.ask_or_recall(&Route::from_key(key)?).await?.describe())
    }

    async fn ask_or_recall(self: &Arc<Self>, route: &Route) -> Result<Answer, Failure> {
        // A task of its own, so that an answer that comes too late is still noted for the next time.
        let (hub, its_route) = (self.clone(), route.clone());
        let asking = tokio::spawn(async move {
            hub.ask_hub(&its_route).await.inspect(|answer| hub.note(&its_route, answer))
        });
        let asked = async { asking.await.map_err(|_| Failure::bad_gateway("the member is stopping"))? };
        let patience = if self.client.is_failing(route) { PATIENCE_WHILE_FAILING } else { PATIENCE };
        let recall = async |is_slow| {
            let noted = self.recall(route).await?;
            if is_slow {
                self.client.note_slow(route);
            }
            Some(noted)
        };
        or_in_outage(asked, patience, recall).await
    }

    /// Another hub's notes are under other keys.
    fn note_key(&self, route: &Route) -> Option<KeyHash> {
        Some(KeyHash::of(&format!("{} {}", route.key().as_str(), self.context().ok()?.1.endpoint())))
    }

    /// A branch's info is also its commit's, and main's is the repository's. Clients differ in which they ask for.
    fn note(&self, route: &Route, answer: &Answer) {
        let Some(member) = self.member.get().filter(|member| member.caches_hub()) else { return };
        let mut routes = vec![route.clone()];
        if let Said::Document(Document { commit: Some(commit), .. }) = &answer.said {
            let is_main = |it: &_| route.key() == Route::api(it, &["revision", "main"], "").key();
            routes.extend(route.revision().map(|_| route.at(commit)));
            routes.extend(route.repository().filter(|it| is_main(it)).map(|it| Route::api(it, &[], "")));
        }
        let note = Answer { link: None, is_stale: true, ..answer.clone() }.encode();
        for key in routes.iter().filter_map(|route| self.note_key(route)) {
            member.keep_note(key, answer.asked_at, &note);
        }
    }

    async fn recall(&self, route: &Route) -> Option<Answer> {
        let member = self.member.get().filter(|member| member.caches_hub())?;
        Answer::decode(&member.newest_note(self.note_key(route)?).await?)
    }

    /// Loaders look for files that a model may lack, and fail unless they are told that it does. So while
    /// the hub cannot say so, the commit's list of files does.
    async fn known_absence(&self, route: &Route) -> Option<Found> {
        #[derive(Deserialize)]
        struct Info {
            siblings: Vec<Sibling>,
        }
        #[derive(Deserialize)]
        struct Sibling {
            rfilename: String,
        }

        let (commit, path) = (route.revision().filter(|_| route.is_fixed())?, route.path());
        let path = path.trim_end_matches('/');
        let mut answer = self.recall(&Route::api(route.repository()?, &["revision", commit], "")).await?;
        let Said::Document(info) = &answer.said else { return None };
        let Info { siblings } = serde_json::from_slice(&info.body()?).ok()?;
        let is_there = |file: &Sibling| {
            file.rfilename.strip_prefix(path).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        if path.is_empty()
            || !(1..MAX_TRUSTED_FILES).contains(&siblings.len())
            || siblings.iter().any(is_there)
        {
            return None;
        }
        let headers = [
            ("x-error-code", "EntryNotFound"),
            ("x-error-message", "Entry not found"),
            ("x-repo-commit", commit),
        ];
        let headers = Headers(headers.map(|(name, value)| (name.into(), value.to_owned().into())).into());
        answer.said = Said::Document(Document::new(404, headers, None, b"")?);
        Some(Found { answer, source: Source::Remote })
    }
}
