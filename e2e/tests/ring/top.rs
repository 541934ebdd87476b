//! `coopcache top`, piped and on a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use coopcache_e2e::hub::{self, Hub};
use coopcache_e2e::{BUCKET, Member, Ring, content, coopcache, eventually};
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{Winsize, tcgetattr, tcsetwinsize};
use serde_json::json;

async fn frame(member: &Member) -> String {
    let output = member.command(&["top", "--interval", "0.5"]).await;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The first frame that has `wanted`, while `work` is done over and over.
async fn frame_with(member: &Member, wanted: &str, mut work: impl AsyncFnMut()) -> String {
    let mut text = String::new();
    let watch = eventually(wanted, async || {
        text = frame(member).await;
        text.contains(wanted)
    });
    tokio::select! {
        () = watch => {}
        () = async { loop { work().await } } => {}
    }
    text
}

/// The cells after the name in the row of `name`.
fn cells<'a>(frame: &'a str, name: &str) -> Vec<&'a str> {
    let row = frame.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    row.unwrap_or_else(|| panic!("no {name} in\n{frame}")).split_whitespace().collect()
}

#[tokio::test]
async fn one_member_shows_the_traffic_of_all() {
    let ring = Ring::builder().members(3).disks(Some("64Mi")).start().await;
    ring.origin.put("train/a/b/c/0", content(0, 10_000));
    let [watcher, reader, writer] = &ring.members[..] else { panic!("three members") };
    reader.s3.get("train/a/b/c/0").await;

    let hot = format!("s3://{BUCKET}/train/a/b/");
    let text = frame_with(watcher, &hot, async || drop(reader.s3.get("train/a/b/c/0").await)).await;
    let busy = cells(&text, &reader.peer.to_string());
    let [hits, _, _, miss, _, to_apps, _, _, memory, disk] = busy[..] else { panic!("{text}") };
    assert_eq!((hits, miss), ("100%", "0"), "{text}");
    assert!(to_apps != "0" && memory.contains('/') && disk.ends_with("/64Mi"), "{text}");
    assert_eq!(cells(&text, "(all)")[..6], busy[..6], "{text}");
    assert_eq!(cells(&text, &watcher.peer.to_string())[..6], ["-", "0", "0", "0", "0", "0"], "{text}");
    assert_eq!(cells(&text, &hot)[1], "100%", "{text}");

    let written = format!("s3://{BUCKET}/out/");
    let text = frame_with(watcher, &written, async || drop(writer.s3.put("out/0", "result").await)).await;
    assert!(!cells(&text, &writer.peer.to_string())[6..8].contains(&"0"), "{text}");
    eventually("a prefix that is no longer read goes", async || !frame(watcher).await.contains(&hot)).await;
}

#[tokio::test]
async fn the_hubs_traffic_shows_by_repository() {
    let hub = Hub::start().await;
    hub.commit("acme/model", "main", [("onnx/config.json", hub::File::small("{}"))]);
    let ring = Ring::builder().members(1).only_hub(&hub.endpoint()).start().await;
    let (member, path) = (&ring.members[0], "/_hf/acme/model/resolve/main/onnx/config.json");
    let read = async || assert_eq!(member.s3.send("GET", path, &[], "").await.unwrap().text(), "{}");
    read().await;
    let text = frame_with(member, "hf://models/acme/model ", read).await;
    assert_ne!(cells(&text, "(all)")[1], "0", "{text}");
}

#[tokio::test]
async fn names_from_keys_are_plain_text() {
    let ring = Ring::builder().members(1).start().await;
    let member = &ring.members[0];
    let read = async || drop(member.s3.object("GET", "%1B%5B2J%E2%80%AE%C2%9B%0A%E8%AA%9E/key", "").await);
    let text = frame_with(member, r"/\u{1b}[2J\u{202e}\u{9b}\n語/", read).await;
    assert!(!text.contains(['\x1b', '\u{202e}', '\u{9b}']), "{text:?}");
}

#[tokio::test]
async fn a_silent_member_is_shown_as_such() {
    // A lease so long that the member stays in the view.
    let ring = Ring::builder().members(3).spec(json!({"tuning": {"leaseTerm": "20s"}})).start().await;
    ring.members[2].process.signal(Signal::STOP);
    let text = frame(&ring.members[0]).await;
    ring.members[2].process.signal(Signal::CONT);
    assert_eq!(cells(&text, &ring.members[2].peer.to_string()), ["does", "not", "answer"]);
    assert_eq!(cells(&text, &ring.members[1].peer.to_string()).len(), 10, "{text}");
}

#[test]
fn a_wrong_interval_is_refused() {
    for seconds in ["0", "61", "NaN", "1e99", "soon"] {
        let output = coopcache().args(["top", "--interval", seconds]).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains("from 0.5 to 60"));
    }
}

#[tokio::test]
async fn the_terminal_is_left_as_it_was() {
    let ring = Ring::builder().members(1).start().await;
    for key in [Some("q"), Some("\x03"), None] {
        let mut keyboard = File::from(openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap());
        grantpt(&keyboard).and_then(|()| unlockpt(&keyboard)).unwrap();
        let name = ptsname(&keyboard, []).unwrap().into_string().unwrap();
        let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
        let terminal = File::from(rustix::fs::open(name, flags, rustix::fs::Mode::empty()).unwrap());
        tcsetwinsize(&terminal, Winsize { ws_row: 10, ws_col: 40, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
        let modes = || tcgetattr(&terminal).unwrap().local_modes;
        let before = modes();

        let shown = Arc::new(Mutex::new(Vec::new()));
        let (display, sink) = (keyboard.try_clone().unwrap(), shown.clone());
        std::thread::spawn(move || {
            let bytes = std::io::BufReader::new(display).bytes();
            bytes.map_while(Result::ok).for_each(|byte| sink.lock().unwrap().push(byte));
        });
        let shown = || String::from_utf8_lossy(&shown.lock().unwrap()).into_owned();
        let attached = || Stdio::from(terminal.try_clone().unwrap());
        let mut command = tokio::process::Command::from(coopcache());
        command.args(["top", "--admin", &ring.members[0].admin.address.to_string()]).env("TERM", "xterm");
        let mut top = command.stdin(attached()).stdout(attached()).kill_on_drop(true).spawn().unwrap();

        eventually("a frame is drawn", async || shown().contains("(all)")).await;
        assert_ne!(modes(), before);
        match key {
            Some(key) => keyboard.write_all(key.as_bytes()).unwrap(),
            None => kill_process(Pid::from_raw(top.id().unwrap() as i32).unwrap(), Signal::TERM).unwrap(),
        }
        eventually("the screen is given back", async || shown().ends_with("\x1b[?25h\x1b[?1049l")).await;
        assert!(top.wait().await.unwrap().success());
        assert_eq!(modes(), before);
    }
}
