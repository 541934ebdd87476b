//! `coopcache check`: whether a store and its keys suit each level, before anything is deployed.

use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use coopcache_mesh::spec::{CacheSpec, FaultTolerance};

use super::coordinator::read_manifest;
use crate::admin::Target;
use crate::origin::{Finding, Findings, Grade, MAX_SCRATCH_PREFIX, OriginClient, Settings};
use crate::process::{StopSignals, say};

/// The most buckets that are checked when none is named.
const MAX_UNNAMED: usize = 16;
/// How long a signal waits for the scratch object to be deleted.
const CLEAN_UP_WITHIN: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Options {
    /// A CooperativeCache manifest
    #[arg(long, env = "COOPCACHE_MANIFEST", value_name = "FILE")]
    cache: PathBuf,
    /// The bucket to check [default: spec.origin.buckets, or else those that the keys can list]
    #[arg(long, value_name = "NAME")]
    bucket: Option<String>,
    /// Read, and write, only keys that begin with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
    /// Write a scratch object and delete it, which write-back cannot be judged without
    #[arg(long)]
    write: bool,
}

pub async fn run(options: Options) -> Result<()> {
    let (_, spec) = read_manifest(&options.cache)?;
    spec.warnings().iter().for_each(|warning| say(format_args!("Warning: {}", printable(warning))));
    let Options { prefix, write, .. } = &options;
    ensure!(
        prefix.len() <= MAX_SCRATCH_PREFIX && prefix.split('/').all(|part| part != ".."),
        "--prefix must have at most {MAX_SCRATCH_PREFIX} bytes, and no `..`"
    );
    ensure!(!spec.origin.is_none(), "this cache has only a hub, so there is no bucket to check");
    let origin = OriginClient::new(&spec.origin, Settings::from_env())?;
    let buckets = buckets(&options, &spec, &origin).await?;
    let (mut signals, mut faults) = (StopSignals::catch()?, Vec::new());
    for bucket in buckets {
        let mut checking = pin!(origin.check(&bucket, prefix, *write));
        let findings = tokio::select! {
            findings = &mut checking => findings,
            () = signals.next() => {
                if *write {
                    let findings = tokio::time::timeout(CLEAN_UP_WITHIN, checking).await;
                    let findings = findings.map_err(|_| anyhow!("interrupted; a scratch object may be left"))?;
                    if let Some(left) = findings.ok().and_then(|findings| findings.left_behind) {
                        bail!("interrupted; {}", printable(&left));
                    }
                }
                bail!("interrupted");
            }
        };
        say(format_args!("Bucket {}", printable(&bucket)));
        let fault = match findings {
            Ok(findings) => report(&findings, spec.fault_tolerance),
            Err(why) => {
                row("access", "no", &why);
                Some(why)
            }
        };
        faults.extend(fault.map(|fault| format!("{bucket}: {fault}")));
    }
    match &faults[..] {
        [] => Ok(()),
        [fault] => bail!(printable(fault)),
        [fault, more @ ..] => bail!("{} (and {} more above)", printable(fault), more.len()),
    }
}

async fn buckets(options: &Options, spec: &CacheSpec, origin: &OriginClient) -> Result<Vec<String>> {
    if let Some(bucket) = &options.bucket {
        let is_name = format!("s3://{bucket}").parse().is_ok_and(|target: Target| target.bucket == *bucket);
        ensure!(is_name && !bucket.starts_with('.'), "--bucket takes a bucket's name alone, not {bucket:?}");
        ensure!(origin.allows(bucket), "the bucket {bucket:?} is not in spec.origin.buckets. Add it there");
        return Ok(vec![bucket.clone()]);
    }
    if let Some(buckets) = spec.origin.buckets.clone().filter(|buckets| !buckets.is_empty()) {
        return Ok(buckets);
    }
    ensure!(!options.write, "--write needs a bucket to write to. Name it with --bucket");
    origin.probe().await.map_err(|why| anyhow!(printable(&why)))?;
    let names = origin.bucket_names().await;
    let names = names.map_err(|why| {
        anyhow!("cannot list buckets: {}. Name one with --bucket", printable(&why.to_string()))
    })?;
    ensure!(!names.is_empty(), "the origin has no bucket to check. Create one");
    ensure!(names.len() <= MAX_UNNAMED, "the origin has {} buckets. Name one with --bucket", names.len());
    Ok(names)
}

/// Prints what a bucket has shown. Returns what is wrong, if that matters at `level`.
fn report(findings: &Findings, level: FaultTolerance) -> Option<String> {
    let Findings { reads, listings, versioning, put_etags, put_conditions, left_behind } = findings;
    let rows = [
        ("ranges", &reads.ranges),
        ("GET conditions", &reads.conditions),
        ("ETags", &reads.etags),
        ("listings", listings),
        ("versioning", versioning),
        ("PUT ETags", put_etags),
        ("PUT conditions", put_conditions),
    ];
    for (name, finding) in rows {
        let grade = match finding.grade {
            Grade::Good => "ok",
            Grade::Limited => "limited",
            Grade::Untried => "not tried",
            Grade::Bad => "no",
        };
        row(name, grade, &finding.detail);
    }
    let (caching, write_back) = (worst(&rows[..4]), worst(&rows));
    for (name, finding, good) in [
        ("WriteThrough", caching, "with any coherence and placement"),
        ("A, B and C", write_back, "writes would be delayed"),
    ] {
        match finding.grade {
            Grade::Good | Grade::Limited => row(name, "suits", good),
            Grade::Untried => row(name, "not known", &finding.detail),
            Grade::Bad => row(name, "unfit", &finding.detail),
        }
    }
    if let Some(left) = left_behind {
        row("clean-up", "no", left);
    }
    let asked = if level == FaultTolerance::WriteThrough { caching } else { write_back };
    let unfit = || format!("it does not suit faultTolerance {level}: {}", asked.detail);
    left_behind.clone().or_else(|| (asked.grade == Grade::Bad).then(unfit))
}

/// The first of the worst findings.
fn worst<'a>(rows: &[(&str, &'a Finding)]) -> &'a Finding {
    rows.iter().fold(rows[0].1, |worst, &(_, next)| if next.grade > worst.grade { next } else { worst })
}

fn row(name: &str, grade: &str, detail: &str) {
    say(format_args!("  {name:<15} {grade:<10} {}", printable(detail)));
}

/// The origin's words must not reach a terminal as they are.
fn printable(text: &str) -> String {
    let escape = |letter: char| match letter {
        '"' | '\'' => letter.to_string(),
        _ => letter.escape_debug().to_string(),
    };
    text.chars().map(escape).collect()
}
