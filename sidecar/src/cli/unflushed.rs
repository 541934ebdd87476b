//! `coopcache unflushed`: list, save or give up the writes that the origin does not have.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use indicatif::HumanBytes;

use super::remote::Remote;
use super::{say, table};
use crate::admin::Target;
use crate::admin::unflushed::{Discarded, Entry, Listing, Object};

const CONCURRENT_DISCARDS: usize = 16;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List them for the whole ring, each with the origin's refusal if there is one
    List {
        /// Only the keys under this prefix
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        target: Option<Target>,
        /// Print a line of JSON for each key
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        member: Remote,
    },
    /// Copy one write's bytes out of the ring
    Save {
        #[arg(value_name = "s3://BUCKET/KEY")]
        object: Target,
        /// A new file to write [default: standard output]
        #[arg(long, value_name = "FILE")]
        to: Option<PathBuf>,
        #[command(flatten)]
        member: Remote,
    },
    /// Try the flush once more, and drop the write for good if the origin refuses it
    Discard {
        #[arg(value_name = "s3://BUCKET/KEY")]
        object: Target,
        /// Take KEY as a prefix
        #[arg(long)]
        recursive: bool,
        #[command(flatten)]
        member: Remote,
    },
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::List { target, json, member } => {
            let entries = list(&member, target.unwrap_or_default()).await?;
            for entry in &entries {
                say(if json { serde_json::to_string(entry)? } else { describe(entry) });
            }
            if !json {
                say(format_args!("The origin lacks {}.", table::count(entries.len() as u64, "write")));
            }
            Ok(())
        }
        Command::Save { object, to, member } => {
            let body = member.post("/unflushed/save", &one(object)?).await?;
            let Some(path) = to else {
                let mut out = std::io::stdout();
                return out.write_all(&body).and_then(|()| out.flush()).context("cannot write the object");
            };
            let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
            file.and_then(|mut file| file.write_all(&body).and_then(|()| file.sync_all()))
                .with_context(|| format!("cannot write {}", path.display()))
        }
        Command::Discard { object, recursive: false, member } => discard(&member, vec![one(object)?]).await,
        Command::Discard { object, member, .. } => {
            let entries = list(&member, object).await?.into_iter();
            discard(&member, entries.map(|Entry { bucket, key, .. }| Object { bucket, key }).collect()).await
        }
    }
}

pub(super) fn one(Target { bucket, prefix: key }: Target) -> Result<Object> {
    ensure!(!key.is_empty(), "name one object, as s3://{bucket}/KEY");
    Ok(Object { bucket, key })
}

async fn list(member: &Remote, Target { bucket, prefix }: Target) -> Result<Vec<Entry>> {
    let (mut listing, mut entries) = (Listing { bucket, prefix, after: None }, Vec::new());
    loop {
        let page: Vec<Entry> = serde_json::from_slice(&member.post("/unflushed", &listing).await?)?;
        let Some(last) = page.last() else { return Ok(entries) };
        listing.after = Some(format!("{}/{}", last.bucket, last.key));
        entries.extend(page);
    }
}

async fn discard(member: &Remote, objects: Vec<Object>) -> Result<()> {
    let discards = objects.iter().map(|object| async move {
        let answer = member.post("/unflushed/discard", object).await;
        let outcome = answer.and_then(|body| Ok(serde_json::from_slice::<Discarded>(&body)?));
        let url = url(&object.bucket, &object.key);
        match &outcome {
            Ok(Discarded { discarded: true }) => say(format_args!("Discarded {url}")),
            Ok(_) => say(format_args!("Nothing to discard: the origin is up to date on {url}")),
            Err(error) => say(format_args!("Could not discard {url}: {error:#}")),
        }
        u64::from(outcome.is_err())
    });
    let failures: Vec<u64> = stream::iter(discards).buffered(CONCURRENT_DISCARDS).collect().await;
    let failures = failures.into_iter().sum();
    ensure!(failures == 0, "{} could not be discarded", table::count(failures, "write"));
    Ok(())
}

fn describe(entry: &Entry) -> String {
    let size = entry.size.map_or("?".into(), |size| HumanBytes(size).to_string());
    let refusal = entry.refusal.as_ref().map(|why| format!("  {}", why.escape_debug())).unwrap_or_default();
    format!("{size:>11} {:>6} s  {}{refusal}", entry.age_seconds, url(&entry.bucket, &entry.key))
}

/// An app chose the key, so it must not reach a terminal as it is.
fn url(bucket: &str, key: &str) -> String {
    format!("s3://{bucket}/{key}").escape_debug().to_string()
}
