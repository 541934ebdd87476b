//! The commands that talk to a running member's admin port.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use tokio::io::AsyncBufReadExt;
use tokio::time::{sleep, timeout};
use tokio_util::io::StreamReader;

use super::address::socket_address;
use super::{say, table};
use crate::admin::{Status, Target};
use crate::warm::Progress;

/// A member that is at work reports several times a second, however long the work takes.
const SILENCE_DEADLINE: Duration = Duration::from_secs(30);
const MAX_ANSWER: usize = 16 << 20;

#[derive(clap::Args)]
pub struct Remote {
    /// The member's admin port
    #[arg(long, env = "COOPCACHE_ADMIN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:17402", value_parser = socket_address)]
    admin: SocketAddr,
}

impl Remote {
    pub async fn status(&self, json: bool) -> Result<()> {
        let (status, text) = self.fetch_status().await?;
        say(if json { text } else { table::describe(&status) });
        Ok(())
    }

    pub async fn warm(&self, target: &Target) -> Result<()> {
        let Progress { objects, bytes, .. } = self.command("/warm", target).await?;
        say(format_args!("Warmed {}, {}.", table::count(objects, "object"), HumanBytes(bytes)));
        let pooled = table::pooled_bytes(&self.fetch_status().await?.0);
        if bytes > pooled {
            say(format_args!("The ring holds {}, so only part of that is cached.", HumanBytes(pooled)));
        }
        Ok(())
    }

    pub async fn flush(&self, target: &Target) -> Result<()> {
        self.command("/flush", target).await?;
        say(format_args!("The origin has every acknowledged write to {}.", keys(target)));
        Ok(())
    }

    pub async fn invalidate(&self, target: &Target) -> Result<()> {
        self.command("/invalidate", target).await?;
        say(format_args!("The ring will ask the origin again about {}.", keys(target)));
        Ok(())
    }

    pub async fn step_aside(&self) -> Result<()> {
        self.command("/step-aside", &Target::default()).await?;
        say("The member has stepped aside, and serves its app until it is stopped.");
        Ok(())
    }

    pub async fn wait(&self, until_ready: bool, seconds: u32) -> Result<()> {
        let path = if until_ready { "/readyz" } else { "/healthz" };
        let mut failure = anyhow!("it does not answer");
        let succeed = async {
            while let Err(error) = self.send(Request::get(path), Bytes::new()).await {
                failure = error;
                sleep(Duration::from_millis(20)).await;
            }
        };
        let waited = timeout(Duration::from_secs(seconds.into()), succeed).await;
        waited.map_err(|_| failure.context(format!("gave up on the member after {seconds} s")))
    }

    /// Sends a command that has one answer.
    pub(super) async fn post(&self, path: &str, arguments: &impl serde::Serialize) -> Result<Bytes> {
        let request = Request::post(path).header("content-type", "application/json");
        body(self.send(request, serde_json::to_vec(arguments)?.into()).await?).await
    }

    async fn fetch_status(&self) -> Result<(Status, String)> {
        let text = text(self.send(Request::get("/status"), Bytes::new()).await?).await?;
        let status = serde_json::from_str(&text)
            .map_err(|_| anyhow!("{} is not a member's admin port. Name one with --admin", self.admin))?;
        Ok((status, text))
    }

    /// Runs a command to its end, with a progress bar if standard error is a terminal.
    async fn command(&self, path: &str, target: &Target) -> Result<Progress> {
        let request = Request::post(path).header("content-type", "application/json");
        let response = self.send(request, serde_json::to_vec(target)?.into()).await?;
        let mut lines = StreamReader::new(response.map_err(std::io::Error::other).into_data_stream()).lines();
        let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {msg}")?;
        let bar = ProgressBar::new(0).with_style(style);
        loop {
            let line = timeout(SILENCE_DEADLINE, lines.next_line()).await.ok().and_then(Result::ok).flatten();
            let progress: Progress = serde_json::from_str(&line.context("the member stopped answering")?)?;
            bar.set_length(progress.bytes);
            bar.set_position(progress.bytes_done);
            if progress.objects > 0 {
                bar.set_message(format!("{}/{} objects", progress.objects_done, progress.objects));
            }
            if progress.finished {
                bar.finish_and_clear();
                return progress.error.clone().map_or(Ok(progress), |error| Err(anyhow!(error)));
            }
        }
    }

    async fn send(&self, request: http::request::Builder, body: Bytes) -> Result<Response<Incoming>> {
        // In a pod the variable says where the member listens, which is on all addresses.
        let address = match self.admin.ip().is_unspecified() {
            true => (Ipv4Addr::LOCALHOST, self.admin.port()).into(),
            false => self.admin,
        };
        let sent = timeout(SILENCE_DEADLINE, crate::http::send(address, request, body)).await;
        let response = sent.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(|error| {
            anyhow!("no member answers at {address}: {error}. Start one, or name its admin port with --admin")
        })?;
        if !response.status().is_success() {
            bail!("{address} answers {}: {}", response.status(), text(response).await?.trim().escape_debug());
        }
        Ok(response)
    }
}

async fn text(response: Response<Incoming>) -> Result<String> {
    Ok(String::from_utf8_lossy(&body(response).await?).into_owned())
}

async fn body(response: Response<Incoming>) -> Result<Bytes> {
    let body = timeout(SILENCE_DEADLINE, Limited::new(response.into_body(), MAX_ANSWER).collect()).await;
    let body = body.ok().and_then(Result::ok).context("the member stopped answering")?;
    Ok(body.to_bytes())
}

fn keys(target: &Target) -> String {
    match target {
        Target { bucket, .. } if bucket.is_empty() => "any key".into(),
        Target { bucket, prefix } => format!("s3://{bucket}/{prefix}*"),
    }
}
