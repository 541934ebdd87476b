//! `/unflushed`, `/unflushed/save` and `/unflushed/discard`: the writes that the origin does not have.

use coopcache_mesh::{Discard, Freshness, Member, ObjectKey, Unavailable, Want};
use http::{Request, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};

use super::commands::{Target, json_body};
use super::{Answer, JSON, answer, text};

#[derive(Clone, Copy)]
pub(super) enum Action {
    List,
    Save,
    Discard,
}

impl Action {
    pub fn at(path: &str) -> Option<Self> {
        match path {
            "/unflushed" => Some(Self::List),
            "/unflushed/save" => Some(Self::Save),
            "/unflushed/discard" => Some(Self::Discard),
            _ => None,
        }
    }
}

/// Asks for the next page of keys. An empty page is the last.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Listing {
    pub bucket: String,
    pub prefix: String,
    /// The last entry of the page before, as `bucket/key`.
    pub after: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Object {
    pub bucket: String,
    pub key: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    pub bucket: String,
    pub key: String,
    /// Unknown while a writer owns the key.
    pub size: Option<u64>,
    pub age_seconds: u64,
    /// What the origin said, if it has refused this write.
    pub refusal: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Discarded {
    /// False if the origin has the key's newest write after all.
    pub discarded: bool,
}

pub(super) type Failure = (StatusCode, String);

pub(super) async fn run(member: &Member, action: Action, request: Request<Incoming>) -> Answer {
    let outcome = async {
        match action {
            Action::List => {
                let usage = r#"send {"bucket": "...", "prefix": "...", "after": "..."}, or {} for every key"#;
                let Listing { bucket, prefix, after } = json_body(request, usage).await?;
                let target = Some(Target { bucket, prefix }).filter(Target::is_well_formed);
                let target = target.ok_or((StatusCode::BAD_REQUEST, usage.to_owned()))?;
                list(member, &target, after.as_deref().map(ObjectKey::from_path)).await
            }
            Action::Save => save(member, &key_in(request).await?).await,
            Action::Discard => {
                let outcome = member.discard(&key_in(request).await?).await.map_err(unavailable)?;
                Ok(json(&Discarded { discarded: outcome == Discard::Discarded }))
            }
        }
    };
    outcome.await.unwrap_or_else(|(status, why): Failure| text(status, &why))
}

pub(super) async fn key_in(request: Request<Incoming>) -> Result<ObjectKey, Failure> {
    let usage = r#"send {"bucket": "...", "key": "..."}"#;
    let Object { bucket, key } = json_body(request, usage).await?;
    let target = Target { bucket, prefix: key };
    match target.is_well_formed() && !target.prefix.is_empty() {
        true => Ok(ObjectKey::new(&target.bucket, &target.prefix)),
        false => Err((StatusCode::BAD_REQUEST, usage.to_owned())),
    }
}

async fn list(member: &Member, target: &Target, after: Option<ObjectKey>) -> Result<Answer, Failure> {
    let page = member.unflushed(&target.path(), after.as_ref()).await.map_err(unavailable)?;
    let entries = page.into_iter().map(|it| {
        let (bucket, key) = it.key.as_str().split_once('/').unwrap_or_default();
        let (bucket, key) = (bucket.to_owned(), key.to_owned());
        Entry { bucket, key, size: it.size, age_seconds: it.age.as_secs(), refusal: it.refusal }
    });
    Ok(json(&Vec::from_iter(entries)))
}

async fn save(member: &Member, key: &ObjectKey) -> Result<Answer, Failure> {
    let not_dirty = || (StatusCode::NOT_FOUND, "the key has no unflushed write".to_owned());
    let first = member.unflushed(key.as_str(), None).await.map_err(unavailable)?.into_iter().next();
    first.filter(|first| first.key == *key).ok_or_else(not_dirty)?;

    let failed = |error| (StatusCode::SERVICE_UNAVAILABLE, format!("the write cannot be read: {error}"));
    let mut download = member.read(key, Want::Bytes(0..u64::MAX), Freshness::Cached).await.map_err(failed)?;
    // A larger object has replaced the delayed write meanwhile.
    let size = download.record().content.as_ref().map(|content| content.size);
    let size = size.filter(|&size| size <= coopcache_mesh::wire::MAX_PAYLOAD as u64).ok_or_else(not_dirty)?;
    let _room = member.room_to_relay(size as usize).await;
    let mut body = Vec::with_capacity(size as usize);
    if size > 0 {
        download.select(0..size);
        while let Some(chunk) = download.next().await.map_err(failed)? {
            body.extend_from_slice(&chunk.bytes);
        }
    }
    Ok(answer(StatusCode::OK, "application/octet-stream", Full::from(body)))
}

pub(super) fn json(value: &impl Serialize) -> Answer {
    answer(StatusCode::OK, JSON, Full::from(serde_json::to_vec(value).unwrap_or_default()))
}

pub(super) fn unavailable(Unavailable(why): Unavailable) -> Failure {
    (StatusCode::SERVICE_UNAVAILABLE, why)
}
