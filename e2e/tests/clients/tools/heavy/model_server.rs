//! The server in `examples/model-server.yaml`, with its real model.

use std::env;

use coopcache_e2e::hub::{File, Hub};
use coopcache_e2e::{Client, Process, eventually, free_addresses};

use super::model::{MODEL, embeddings, path_in};
use crate::recipes::recipe::{Recipe, preloaded, read};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs what .ci/heavy-clients installs"]
async fn a_replica_starts_while_the_hub_is_down_and_gives_the_models_output() {
    let (hub, files) = (Hub::start().await, File::all_in(&path_in("COOPCACHE_TEST_MODEL")));
    let count = files.len();
    hub.commit(MODEL, "main", files);
    let [address] = free_addresses();
    let listen = format!("(\"{}\", {})", address.ip(), address.port());
    let manifest = read("examples/model-server.yaml").replace("(\"0.0.0.0\", 8000)", &listen);
    assert!(manifest.contains(&listen));
    let recipe = Recipe::parse(&manifest);
    let mut ring = recipe.ring().only_hub(&hub.endpoint()).start().await;
    preloaded(&ring, count).await;
    // The longer of its two sentences, which has no padding to change the mean.
    let direct = embeddings(&hub.endpoint()).await.remove(0);

    hub.stop().await;
    recipe.add_pod(&mut ring).await;
    let scratch = tempfile::tempdir().unwrap();
    let mut command = recipe.command("containers", &ring.members[2], scratch.path());
    let python = path_in("COOPCACHE_TEST_PYTHON");
    command.env("PATH", format!("{}:{}", python.parent().unwrap().display(), env::var("PATH").unwrap()));
    let (mut server, client) = (Process::spawn(command, &ring.path("server.log")), Client::new(address));
    eventually("the server listens", async || {
        assert!(server.is_running(), "the server has exited");
        tokio::net::TcpStream::connect(address).await.is_ok()
    })
    .await;

    assert_eq!(client.send("POST", "/", &[("content-length", "65537")], "").await.unwrap().status, 400);
    let answer = client.send("POST", "/", &[], "Fifty replicas, one download.").await.unwrap();
    let served: Vec<f64> = serde_json::from_slice(&answer.body).unwrap();
    assert_eq!(served.len(), 384);
    assert!(served.iter().zip(&direct).all(|(a, b)| (a - b).abs() < 1e-4), "{served:?} {direct:?}");
}
