//! A client gets the same files and errors through a member as direct.

use std::collections::BTreeMap;

use coopcache_e2e::hub::{Access, File, Host, Hub, Seen, Stock, TOKEN};
use http::Method;
use serde_json::{Value, json};
use tempfile::tempdir;

use super::{MIB, MODEL, Model, checksums, endpoint, ring, run, with_both_versions};

const SURVEY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/hub/survey.py");

/// Every other call of the survey succeeds.
const ERRORS: [(&str, &str); 13] = [
    ("snapshot of no repository", "RepositoryNotFoundError"),
    ("snapshot of no revision", "RevisionNotFoundError"),
    ("snapshot of a private repository", "RepositoryNotFoundError"),
    ("snapshot of a gated repository", "GatedRepoError"),
    ("no file", "EntryNotFoundError"),
    ("file that is a folder", "EntryNotFoundError"),
    ("file of no repository", "RepositoryNotFoundError"),
    ("file of no revision", "RevisionNotFoundError"),
    ("file of no commit", "RevisionNotFoundError"),
    ("file of a private repository", "RepositoryNotFoundError"),
    ("file of a gated repository", "GatedRepoError"),
    ("ranges of no file", "FileNotFoundError"),
    ("tree of no folder", "EntryNotFoundError"),
];

with_both_versions!(the_library_gives_the_same, the_command_gives_the_same, only_the_caches_token_is_used);

/// Returns the model, and the commit of its tag.
fn fill(hub: &Hub) -> (Model, String) {
    hub.set(|settings| settings.page_size = 3);
    let mut model = Model::new(hub, 5 * MIB + 3);
    let tagged = model.commit.clone();
    hub.tag(MODEL, "v1", &tagged);
    model.add(hub, "config.json", r#"{"layers": 2}"#);
    model.add(hub, "empty", "");
    model.add(hub, "日本語/a b+c%20#?.txt", "odd");
    for branch in ["refs/pr/1", "team/next"] {
        hub.commit(MODEL, branch, [("config.json", File::small(branch))]);
    }
    hub.commit("datasets/acme/model", "main", [("data/train.parquet", File::generated(4, 100_000))]);
    for name in ["plain", "acme/before", "acme/private", "acme/gated"] {
        hub.commit(
            name,
            "main",
            [("config.json", File::small(name)), ("model.safetensors", File::large(name))],
        );
    }
    hub.rename("acme/before", "acme/after");
    hub.set_access("acme/private", Access::Private);
    hub.set_access("acme/gated", Access::Gated);
    (model, tagged)
}

async fn survey(stock: &Stock, endpoint: &str, tagged: &str) -> BTreeMap<String, Value> {
    let home = tempdir().unwrap();
    let printed = run(stock.command("python", endpoint, home.path()).args([SURVEY, tagged])).await;
    serde_json::from_str(&printed.unwrap_or_else(|complaint| panic!("{complaint}"))).unwrap()
}

/// The hub gives these to the ring alone: a direct client would follow them to a service that it lacks.
fn give_xet_hints(hub: &Hub) {
    hub.set(|settings| settings.xet_hints = true);
    hub.reset();
}

fn is_from_python(seen: &Seen) -> bool {
    seen.agent.contains("python/")
}

async fn the_library_gives_the_same(stock: Stock) {
    let hub = Hub::start().await;
    let (model, tagged) = fill(&hub);
    let direct = survey(&stock, &hub.endpoint(), &tagged).await;
    assert_eq!(direct["snapshot"], json!({"commit": model.commit, "files": model.files}));
    let errors =
        direct.iter().filter_map(|(call, outcome)| Some((call.as_str(), outcome["error"].as_str()?)));
    assert_eq!(BTreeMap::from_iter(errors), ERRORS.into());
    assert!(hub.seen(Host::Api).iter().any(|seen| seen.target.contains("cursor=")), "no tree had pages");
    assert!(hub.seen(Host::Api).iter().all(is_from_python));

    let ring = ring(&hub).members(2).start().await;
    for (member, is_cold) in ring.members.iter().zip([true, false]) {
        give_xet_hints(&hub);
        let through = survey(&stock, &endpoint(member), &tagged).await;
        let differences = direct.iter().filter(|&(call, outcome)| through[call] != *outcome);
        let differences =
            differences.map(|(call, outcome)| format!("{call}: {} for {outcome}\n", through[call]));
        assert_eq!(String::from_iter(differences), "");
        assert_eq!(hub.storage_bytes() > 0, is_cold, "{:#?}", hub.seen(Host::Storage));
        let seen = [Host::Api, Host::Storage].map(|host| hub.seen(host)).concat();
        let strays = seen.iter().filter(|seen| seen.target.contains("xet") || is_from_python(seen));
        assert_eq!(
            Vec::from_iter(strays.map(|seen| &seen.target)),
            [""; 0],
            "the client went around the ring"
        );
    }
}

async fn the_command_gives_the_same(stock: Stock) {
    let hub = Hub::start().await;
    let (model, _) = fill(&hub);
    let ring = ring(&hub).members(1).start().await;
    let hf = async |endpoint: &str, arguments: &[&str]| {
        let home = tempdir().unwrap();
        std::fs::write(home.path().join("notes.txt"), "notes").unwrap();
        let printed = run(stock.command("hf", endpoint, home.path()).args(arguments)).await;
        printed.map(|_| checksums(&home.path().join("down")))
    };
    let member = endpoint(&ring.members[0]);
    for endpoint in [&hub.endpoint(), &member] {
        assert_eq!(
            hf(endpoint, &["download", MODEL, "--local-dir", "down"]).await.as_ref(),
            Ok(&model.files)
        );
        let complaint = hf(endpoint, &["download", "acme/gated", "config.json"]).await.unwrap_err();
        assert!(complaint.contains("gated repo") || complaint.contains("requires approval"), "{complaint}");
        give_xet_hints(&hub);
    }

    let complaint = hf(&member, &["upload", MODEL, "notes.txt", "--token", TOKEN]).await.unwrap_err();
    assert!(complaint.contains("HF_ENDPOINT"), "{complaint}");
    let seen = hub.seen(Host::Api);
    assert!(seen.iter().all(|seen| [Method::GET, Method::HEAD].contains(&seen.method)), "{seen:#?}");
}

async fn only_the_caches_token_is_used(stock: Stock) {
    let hub = Hub::start().await;
    fill(&hub);
    let ring = ring(&hub).members(1).env("HF_TOKEN", TOKEN).start().await;
    let home = tempdir().unwrap();
    let script = "from huggingface_hub import snapshot_download as get
for name in 'private', 'gated': get(f'acme/{name}', local_dir=name, token='hf_of_the_pod')";
    run(stock.command("python", &endpoint(&ring.members[0]), home.path()).args(["-c", script]))
        .await
        .unwrap();
    for name in ["private", "gated"] {
        let weights = std::fs::read_to_string(home.path().join(name).join("model.safetensors"));
        assert_eq!(weights.unwrap(), format!("acme/{name}"));
    }
    for (host, expected) in [(Host::Api, Some(format!("Bearer {TOKEN}"))), (Host::Storage, None)] {
        let seen = hub.seen(host);
        assert!(!seen.is_empty() && seen.iter().all(|seen| seen.authorization == expected), "{seen:#?}");
    }
}
