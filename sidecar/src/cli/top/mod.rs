//! `coopcache top`: surveys the ring again and again, and shows what changed in between.

mod frame;
mod layout;
mod terminal;

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use self::frame::Frame;
use self::layout::Size;
use self::terminal::Screen;
use super::remote::Remote;
use crate::admin::top::Survey;
use crate::hot::MAX_INTERVAL;
use crate::process::{StopSignals, say};

const MIN_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    member: Remote,
    /// The time that each frame's rates are measured over, from 0.5 to 60
    #[arg(long, default_value = "2", value_name = "SECONDS", value_parser = interval)]
    interval: Duration,
    /// Print one plain frame and exit, as when the output is not a terminal
    #[arg(long)]
    once: bool,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let interval = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    interval.filter(|it| (MIN_INTERVAL..=MAX_INTERVAL).contains(it)).ok_or("write seconds, from 0.5 to 60")
}

async fn survey(member: &Remote) -> Result<Survey> {
    serde_json::from_slice(&member.post("/top", &serde_json::json!({})).await?)
        .context("that is not a member's admin port. Name one with --admin")
}

pub async fn run(options: Options) -> Result<()> {
    let first = survey(&options.member).await?;
    if !options.once && terminal::can_draw() {
        return watch(&options, first).await;
    }
    sleep(options.interval).await;
    let frame = Frame::between(Some(&first), &survey(&options.member).await?);
    say(frame.lines(Size::UNLIMITED).join("\n"));
    Ok(())
}

async fn watch(options: &Options, mut last: Survey) -> Result<()> {
    let (mut stop, mut resized) = (StopSignals::catch()?, signal(SignalKind::window_change())?);
    let screen = Screen::take().context("cannot set up the terminal. Try --once")?;
    let mut quit = std::pin::pin!(terminal::quit_key());
    let mut frame = Frame::between(None, &last);
    loop {
        let mut next = std::pin::pin!(async {
            sleep(options.interval).await;
            survey(&options.member).await
        });
        let outcome = loop {
            screen.draw(&frame.lines(screen.size())).context("cannot write to the terminal")?;
            tokio::select! {
                outcome = &mut next => break outcome,
                _ = resized.recv() => {}
                () = &mut quit => return Ok(()),
                () = stop.next() => return Ok(()),
            }
        };
        match outcome {
            Ok(survey) => (frame, last) = (Frame::between(Some(&last), &survey), survey),
            // The member may be restarting.
            Err(error) => frame = Frame::failure(&error),
        }
    }
}
