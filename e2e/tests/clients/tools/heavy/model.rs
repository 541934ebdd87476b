//! `transformers` loads a real model through a ring.

use std::env;
use std::path::{Path, PathBuf};

use coopcache_e2e::hub::{File, Hub, Stock};
use serde_json::json;

use super::HERE;
use crate::hub::{endpoint, ring, run};
use crate::recipes::recipe;

pub const MODEL: &str = "sentence-transformers/all-MiniLM-L6-v2";

pub fn path_in(variable: &str) -> PathBuf {
    env::var_os(variable).unwrap_or_else(|| panic!("{variable}, as .ci/heavy-clients sets it")).into()
}

/// As a new pod would, with an empty cache of its own.
pub async fn embeddings(endpoint: &str) -> Vec<Vec<f64>> {
    let stock = Stock::in_folder(path_in("COOPCACHE_TEST_PYTHON").parent().unwrap());
    let (home, app) = (tempfile::tempdir().unwrap(), Path::new(HERE).join("embed.py"));
    let printed = run(stock.command("python", endpoint, home.path()).arg(app).arg(MODEL)).await;
    serde_json::from_str(&printed.unwrap_or_else(|complaint| panic!("{complaint}"))).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs what .ci/heavy-clients installs"]
async fn a_real_model_gives_the_same_output_cold_cached_and_preloaded() {
    let (hub, files) = (Hub::start().await, File::all_in(&path_in("COOPCACHE_TEST_MODEL")));
    let count = files.len();
    hub.commit(MODEL, "main", files);
    let direct = embeddings(&hub.endpoint()).await;
    assert!(direct[0].len() == 384 && direct[0] != direct[1], "{direct:?}");
    let one_copy = hub.storage_bytes();

    hub.set(|settings| settings.xet_hints = true);
    let spec = json!({"huggingFace": {"revalidateAfter": "1s"}});
    let mut read = ring(&hub).spec(spec.clone()).start().await;
    assert_eq!(embeddings(&endpoint(&read.members[0])).await, direct);
    assert_eq!(hub.storage_bytes(), 2 * one_copy);

    let mut preloaded = ring(&hub).spec(spec).start().await;
    preloaded.change_spec(json!({"preload": [{"repository": MODEL}]}));
    recipe::preloaded(&preloaded, count).await;

    hub.stop().await;
    for ring in [&mut read, &mut preloaded] {
        ring.add_member(&[]).await;
        ring.steady().await;
        assert_eq!(embeddings(&endpoint(&ring.members[3])).await, direct);
    }
}
