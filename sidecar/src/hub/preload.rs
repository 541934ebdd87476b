//! Lists and opens a repository's files for a preload. It asks what clients ask, so that their answers
//! are cached too.

use std::sync::Arc;

use coopcache_mesh::spec::{Preload, split_kind};
use coopcache_mesh::{Content, Download, Freshness, ObjectKey, Want};
use serde::Deserialize;

use super::Hub;
use super::answer::{Document, Said};
use super::failure::Failure;
use super::route::{Repository, Route};
use crate::backend::Page;

#[derive(Deserialize)]
struct Entry {
    r#type: String,
    path: String,
    #[serde(default)]
    size: u64,
}

fn refusal(document: &Document) -> Failure {
    let message = document.headers.get("x-error-message").unwrap_or_default();
    Failure::bad_gateway(format!(
        "the hub answered {}: {:.200}",
        document.status,
        message.escape_debug().to_string()
    ))
}

/// The query of the page that follows, from `Link: <URL>; rel="next"`.
fn next_query(links: &str) -> Option<&str> {
    let next =
        links.split('<').filter_map(|link| link.split_once('>')).find(|(_, rest)| rest.contains("next"))?;
    next.0.split_once('?').map(|(_, query)| query)
}

impl Hub {
    /// One page of the files that `under` names, each by the key of its answer.
    pub async fn list(self: &Arc<Self>, under: &Preload, from: Option<&str>) -> Result<Page, Failure> {
        let (kind, id) = split_kind(under.repository.as_deref().unwrap_or_default());
        let repository = Repository { kind: kind.unwrap_or("models"), id: id.into() };
        let route = match from {
            Some(key) => Route::from_key(&ObjectKey::from_path(key))?,
            None => {
                let revision = under.revision.as_deref().unwrap_or("main");
                // Clients ask for this even by commit, and it tells which files are absent.
                self.look_up(&Route::api(&repository, &["revision", revision], ""), Freshness::Cached)
                    .await?;
                Route::api(&repository, &["tree", revision], "recursive=true")
            }
        };
        let (route, found) = self.find(route).await?;
        let page = match &found.answer.said {
            Said::Document(page) if page.status == 200 => page,
            Said::Document(other) => return Err(refusal(other)),
            _ => return Err(Failure::bad_gateway("a page of its tree is too large")),
        };
        let entries = page.body().and_then(|body| serde_json::from_slice::<Vec<Entry>>(&body).ok());
        let entries = entries.ok_or_else(|| Failure::bad_gateway("the hub's tree is not a list of files"))?;
        let revision = route.revision().unwrap_or_default();
        let files =
            entries.iter().filter(|entry| entry.r#type == "file" && entry.path.starts_with(&under.prefix));
        let next = page.headers.get("link").and_then(next_query);
        let next = next.and_then(|query| Route::api(&repository, &["tree", revision], query).cacheable());
        Ok(Page {
            objects: files
                .map(|file| (Route::file(&repository, revision, &file.path).key(), file.size))
                .collect(),
            next: next.map(|next| next.key().as_str().to_owned()).filter(|next| Some(&**next) != from),
        })
    }

    /// A download of the whole file that `key` is about, unless that is one which passes through.
    pub async fn open(self: &Arc<Self>, key: &ObjectKey) -> Result<Option<Download>, Failure> {
        let member = self.context()?.0;
        match self.look_up(&Route::from_key(key)?, Freshness::Cached).await?.answer.said {
            Said::File { hash, size, .. } => {
                let content = Content::by_hash(&member.spec(), hash, size);
                Ok(Some(member.read_content(key, content, &Want::Bytes(0..u64::MAX))))
            }
            Said::Document(other) => Err(refusal(&other)),
            Said::Uncacheable(_) => Ok(None),
        }
    }
}
