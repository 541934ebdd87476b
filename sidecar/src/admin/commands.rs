//! `/warm`, `/flush`, `/invalidate` and `/step-aside`. Each answers with a line of [`Progress`] a few
//! times a second until it is finished, and stops if its caller goes away.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_mesh::spec::Preload;
use coopcache_mesh::{Member, Scope, Unavailable};
use futures::stream;
use http::header::CONTENT_TYPE;
use http::{Request, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, Limited, StreamBody};
use hyper::body::Incoming;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Answer, JSON, answer, text};
use crate::parts::Parts;
use crate::warm::{Progress, warm};

const MAX_BODY: usize = 16 << 10;
const BODY_DEADLINE: Duration = Duration::from_secs(10);
const PROGRESS_EVERY: Duration = Duration::from_millis(200);
const MAX_PREFIX_LEN: usize = 1024;

#[derive(Clone, Copy)]
pub(super) enum Command {
    Warm,
    Flush,
    Invalidate,
    StepAside,
}

impl Command {
    pub fn at(path: &str) -> Option<Self> {
        match path {
            "/warm" => Some(Self::Warm),
            "/flush" => Some(Self::Flush),
            "/invalidate" => Some(Self::Invalidate),
            "/step-aside" => Some(Self::StepAside),
            _ => None,
        }
    }
}

/// The keys that a command is about. With no bucket, all of them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Target {
    pub bucket: String,
    pub prefix: String,
}

impl Target {
    pub(super) fn is_well_formed(&self) -> bool {
        let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"._-:".contains(&byte);
        self.bucket.bytes().all(fits)
            && self.prefix.len() <= MAX_PREFIX_LEN
            && (self.prefix.is_empty() || !self.bucket.is_empty())
    }

    /// How the `bucket/key` of each of its keys begins.
    pub(super) fn path(&self) -> String {
        if self.bucket.is_empty() { String::new() } else { format!("{}/{}", self.bucket, self.prefix) }
    }

    fn scope(&self) -> Scope {
        Scope::Prefix(self.path())
    }
}

impl FromStr for Target {
    type Err = &'static str;

    fn from_str(url: &str) -> Result<Self, Self::Err> {
        let path = url.strip_prefix("s3://").unwrap_or_default();
        let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
        Some(Self { bucket: bucket.into(), prefix: prefix.into() })
            .filter(|target| !bucket.is_empty() && target.is_well_formed())
            .ok_or("write it as s3://bucket or s3://bucket/prefix")
    }
}

/// Reads a command's arguments. `usage` is the answer to any that cannot be read.
pub(super) async fn json_body<T: DeserializeOwned>(
    request: Request<Incoming>,
    usage: &str,
) -> Result<T, (StatusCode, String)> {
    // A web page cannot send this type without asking leave, so it cannot command a local member.
    if !request.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(JSON.as_bytes())) {
        return Err((StatusCode::UNSUPPORTED_MEDIA_TYPE, "send Content-Type: application/json".into()));
    }
    let body = timeout(BODY_DEADLINE, Limited::new(request.into_body(), MAX_BODY).collect()).await;
    let parsed =
        body.ok().and_then(Result::ok).and_then(|body| serde_json::from_slice(&body.to_bytes()).ok());
    parsed.ok_or_else(|| (StatusCode::BAD_REQUEST, usage.into()))
}

pub(super) async fn run(parts: Arc<Parts>, command: Command, request: Request<Incoming>) -> Answer {
    let usage = r#"send {"bucket": "...", "prefix": "..."}, or {} for every key"#;
    let target = match json_body::<Target>(request, usage).await {
        Ok(target) if target.is_well_formed() => target,
        Ok(_) => return text(StatusCode::BAD_REQUEST, usage),
        Err((status, why)) => return text(status, &why),
    };

    let progress = Arc::new(Mutex::new(Progress::default()));
    let work = AbortOnDropHandle::new(tokio::spawn(execute(parts, command, target, progress.clone())));
    let lines = stream::unfold(Some(work), move |work| {
        let progress = progress.clone();
        async move {
            let mut work = work?;
            let outcome = timeout(PROGRESS_EVERY, &mut work).await.ok();
            let finished = outcome.is_some();
            let error =
                outcome.and_then(|joined| joined.unwrap_or_else(|error| Err(error.to_string())).err());
            let mut line =
                serde_json::to_vec(&Progress { finished, error, ..progress.lock().clone() }).ok()?;
            line.push(b'\n');
            Some((Ok(Frame::data(Bytes::from(line))), (!finished).then_some(work)))
        }
    });
    answer(StatusCode::OK, "application/x-ndjson", StreamBody::new(lines))
}

async fn execute(
    parts: Arc<Parts>,
    command: Command,
    target: Target,
    progress: Arc<Mutex<Progress>>,
) -> Result<(), String> {
    let Parts { member, stores, .. } = &*parts;
    match command {
        Command::Warm if target.bucket.is_empty() => Err("name a bucket to warm".into()),
        Command::Warm => {
            let under = Preload { bucket: target.bucket, prefix: target.prefix, ..Preload::default() };
            warm(member, stores, &under, |_| true, None, &progress).await
        }
        Command::Invalidate => member.invalidate(target.scope()).await.map_err(|Unavailable(why)| why),
        Command::Flush => flush(member, &target.scope(), &progress).await,
        Command::StepAside if parts.step_aside().await => Ok(()),
        Command::StepAside => Err("the member still holds writes that the origin may not have".into()),
    }
}

/// One attempt has a deadline, so a large backlog gets more for as long as it shrinks.
async fn flush(member: &Member, scope: &Scope, progress: &Mutex<Progress>) -> Result<(), String> {
    let measure = async || {
        let dirty = member.dirty_bytes().await.ok()?;
        let mut progress = progress.lock();
        progress.bytes = progress.bytes.max(progress.bytes_done + dirty);
        progress.bytes_done = progress.bytes - dirty;
        Some(dirty)
    };
    let attempts = async {
        let mut before = measure().await;
        while let Err(Unavailable(why)) = member.flush(scope.clone()).await {
            let after = measure().await;
            if after.is_none() || after >= before {
                return Err(why);
            }
            before = after;
        }
        Ok(())
    };
    let keep_measuring = async {
        loop {
            sleep(PROGRESS_EVERY).await;
            measure().await;
        }
    };
    tokio::select! {
        flushed = attempts => flushed,
        never = keep_measuring => never,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_does_not_cover_its_longer_namesakes() {
        let scope = |url: &str| url.parse::<Target>().map(|target| target.scope()).ok();
        assert_eq!(scope("s3://data"), Some(Scope::Prefix("data/".into())));
        assert_eq!(scope("s3://data//a b"), Some(Scope::Prefix("data//a b".into())));
        for wrong in ["", "data/x", "s3://", "s3:///x", "s3://a?b/c", "https://data/x"] {
            assert_eq!(scope(wrong), None, "{wrong}");
        }
    }
}
