//! The command line, as a person uses it.

use std::fs;
use std::net::TcpListener;
use std::process::Output;

use coopcache_e2e::{Client, Fault, Process, Ring, coopcache, eventually, free_addresses};
use serde_json::json;

use crate::DataSet;

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Expects a failure with one line, which has all of `words`.
#[track_caller]
fn assert_refused(output: Output, words: &[&str]) {
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(1), 1), "{message}");
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

#[test]
fn the_demo_shows_each_source_and_a_coherent_overwrite() {
    let text = printed(coopcache().args(["demo", "--once"]).output().unwrap());
    let steps: Vec<_> = text.lines().filter(|line| line.contains(" ms ")).collect();
    for (step, source) in steps.iter().zip(["miss", "remote hit", "local hit", "written"]) {
        assert!(step.contains(source), "{text}");
    }
    assert_eq!(steps.iter().filter(|step| step.contains("Hello from member")).count(), 4, "{text}");
}

#[tokio::test]
async fn the_demo_keeps_serving_at_the_addresses_that_it_suggests() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = coopcache();
    command.arg("demo");
    let mut demo = Process::spawn(command, &folder.path().join("log"));
    demo.logs("/metrics").await;
    let log = demo.log();
    let url = log.lines().find_map(|line| line.trim().strip_prefix("curl -i http://")).unwrap();
    let (address, path) = url.split_at(url.find('/').unwrap());
    let answer = Client::new(address.parse().unwrap()).send("GET", path, &[], "").await.unwrap();
    assert!(answer.is_hit() && answer.text().starts_with("Hello from member"), "{answer:?}");
    demo.terminate().await;
}

#[tokio::test]
async fn a_mistake_gets_one_message_with_its_cause_and_fix() {
    let ring = Ring::builder().members(0).start().await;
    let run = |line: &str| coopcache().current_dir(ring.path("")).args(line.split(' ')).output().unwrap();
    let manifest = fs::read_to_string(ring.path("cache.json")).unwrap();
    fs::write(ring.path("typo.json"), manifest.replace("endpoint", "endpiont")).unwrap();
    fs::write(ring.path("level.json"), manifest.replace(r#""tuning""#, r#""coherence":"Strong","tuning""#))
        .unwrap();
    fs::create_dir(ring.path("damaged")).unwrap();
    fs::write(ring.path("damaged/authority.pem"), "?").unwrap();
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let (taken, free) = (holder.local_addr().unwrap().to_string(), "127.0.0.1:0");
    let [nobody] = free_addresses();

    let coordinator =
        |cache, listen, state| run(&format!("coordinator --cache {cache} --listen {listen} --state {state}"));
    assert_refused(coordinator("absent.yaml", free, "new"), &["absent.yaml", "--cache"]);
    assert_refused(coordinator("typo.json", free, "new"), &["typo.json", "endpiont", "endpoint"]);
    assert_refused(coordinator("level.json", free, "new"), &["Strong", "Invalidate"]);
    assert_refused(coordinator("cache.json", &taken, "new"), &[&taken, "in use", "--listen"]);
    assert_refused(coordinator("cache.json", free, "state"), &["another coordinator", "--state"]);
    assert_refused(coordinator("cache.json", free, "damaged"), &["authority.pem", "Restore"]);
    assert!(!ring.path("new").exists());

    let serve = |flags: String| run(&format!("serve --join state/join.json {flags}"));
    assert_refused(run("serve"), &["--join"]);
    assert_refused(run("serve --join cache.json"), &["not a join file", "join.json"]);
    assert_refused(serve("--listen 0.0.0.0:0".into()), &["loopback", "127.0.0.1"]);
    assert_refused(serve("--memory 1Ki".into()), &["--memory"]);
    assert_refused(serve(format!("--listen {free} --peer {taken}")), &[&taken, "in use", "--peer"]);
    assert_refused(run(&format!("status --admin {nobody}")), &["no member answers", "--admin"]);
    assert_refused(run(&format!("wait --admin {nobody} --timeout 1")), &["gave up", "no member answers"]);
}

#[tokio::test]
async fn an_unreachable_origin_is_named_once_and_ends_nothing() {
    let [nowhere] = free_addresses();
    let ring = Ring::builder()
        .members(1)
        .spec(json!({"origin": {"endpoint": format!("http://{nowhere}")}}))
        .start()
        .await;
    let member = &ring.members[0];
    member.process.logs(&nowhere.to_string()).await;
    let log = member.process.log();
    assert_eq!(log.lines().filter(|line| line.contains(&nowhere.to_string())).count(), 1, "{log}");
    assert!(log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()), "{log}");
    assert!(printed(member.command(&["status"]).await).contains(&nowhere.to_string()));
    assert!(member.s3.object("GET", "key", "").await.unwrap().status.is_server_error());
}

#[tokio::test]
async fn a_wrong_manifest_on_sighup_changes_nothing() {
    let mut ring = Ring::builder().members(1).start().await;
    ring.change_spec(json!({"coherence": "Validate", "memroy": "1Gi"}));
    ring.coordinator.logs("memroy").await;
    assert_eq!(ring.join_file().spec.coherence.name(), "Invalidate");
    ring.change_spec(json!({"memroy": null}));
    let coherence = async || ring.members[0].status().await.levels.unwrap().coherence;
    eventually("the member follows", async || coherence().await.name() == "Validate").await;
}

#[tokio::test]
async fn status_warm_invalidate_and_flush() {
    let ring = Ring::builder()
        .spec(json!({"blockSize": "64Ki", "origin": {"revalidateAfter": "Never"}}))
        .start()
        .await;
    let member = &ring.members[0];
    printed(member.command(&["wait", "--ready"]).await);
    let table = printed(member.command(&["status"]).await);
    assert!(table.contains("3 members pool 768.00 MiB") && table.contains("(this)"), "{table}");
    assert!(table.contains(concat!(env!("CARGO_PKG_VERSION"), " on 3 members")), "{table}");
    assert!(ring.members.iter().all(|member| table.contains(&member.peer.to_string())), "{table}");

    let data = DataSet::store(&ring, 20, 100_000);
    assert!(printed(member.command(&["warm", "s3://test/1"]).await).starts_with("Warmed 11 objects"));
    assert_eq!(ring.proxy.reset().downloaded, 11 * 100_000);
    printed(member.command(&["warm", "s3://test"]).await);
    assert_eq!(ring.proxy.reset().downloaded, 9 * 100_000);
    data.pass(&ring, 1).await;
    assert_eq!(ring.proxy.traffic().requests, 0);
    assert_refused(member.command(&["warm", "s3://absent"]).await, &["s3://absent/", "NoSuchBucket"]);

    ring.origin.put("1", "new");
    ring.origin.put("2", "new");
    printed(member.command(&["invalidate", "s3://test/1"]).await);
    for reader in &ring.members {
        assert_eq!(reader.s3.get("1").await.body, "new");
        assert!(data.read(&reader.s3, 2).await, "a key outside the prefix stays cached");
    }
    printed(member.command(&["invalidate"]).await);
    assert_eq!(ring.members[1].s3.get("2").await.body, "new");
    assert!(printed(member.command(&["flush"]).await).contains("The origin has every"));

    ring.origin.put("secret", "?");
    ring.proxy.inject(|seen| seen.names_object().then_some(Fault::Status(403)));
    assert_refused(member.command(&["warm", "s3://test/secret"]).await, &["s3://test/secret", "403"]);
}

#[tokio::test]
async fn members_share_a_preload_and_take_up_a_dead_ones_part() {
    let mut ring = Ring::builder().start().await;
    let data = DataSet::store(&ring, 90, 100);
    ring.change_spec(json!({"preload": [{"bucket": "test"}], "origin": {"revalidateAfter": "Never"}}));
    for lost in [0, 1] {
        ring.members.truncate(3 - lost);
        ring.steady().await;
        eventually("all is loaded", async || {
            let mut done = 0;
            for member in &ring.members {
                done += member
                    .status()
                    .await
                    .preload
                    .filter(|share| share.finished)
                    .map_or(0, |share| share.objects_done);
            }
            done == 90
        })
        .await;
        let fetched = ring.proxy.reset().gets;
        assert!(if lost == 0 { fetched >= 90 } else { fetched < 60 }, "{fetched} were fetched");
        data.pass(&ring, 0).await;
        assert_eq!(ring.proxy.reset().requests, 0);
    }
}

#[tokio::test]
async fn a_recorded_trace_has_each_request_and_no_names() {
    let mut ring = Ring::builder().members(0).start().await;
    let member = ring.add_member(&["--record-trace", "trace.csv"]).await;
    member.s3.put("private", "12345").await;
    member.s3.get("private").await;
    member.s3.get("private").await;
    member.s3.delete("private").await;
    member.process.terminate().await;

    let trace = fs::read_to_string(ring.path("trace.csv")).unwrap();
    let first: Vec<_> = trace.lines().nth(1).unwrap().split(',').collect();
    let (client, key) = (first[0].parse::<u32>().unwrap(), first[2].parse::<u64>().unwrap());
    let rows = [("put", 5), ("get", 5), ("get", 5), ("delete", 0)]
        .map(|(op, size)| format!("{client},{op},{key},{size}\n"));
    assert_eq!(trace, format!("client,op,key,size\n{}", rows.concat()));
}

#[test]
fn the_demo_times_a_job_without_the_cache_and_with_it() {
    let text = printed(coopcache().args(["demo", "--once"]).output().unwrap());
    let runs = Vec::from_iter(text.lines().skip_while(|line| !line.starts_with("A job")).skip(1));
    assert_eq!(runs.len(), 3, "{text}");
    for (run, words) in
        runs.iter().zip([["direct", " 0 hits"], ["A, cold", " 0 hits"], ["B, warm", "96 hits"]])
    {
        assert!(words.iter().all(|word| run.contains(word)), "{text}");
    }
    // Four readers wait 30 ms for each of 96 objects.
    let direct = runs[0].split_whitespace().find_map(|word| word.parse::<f64>().ok());
    assert!(direct >= Some(0.72), "{text}");
}
