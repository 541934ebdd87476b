//! The clients that are large to install. `.ci/heavy-clients` installs and runs them.

mod model;
mod model_server;

use coopcache_e2e::Seen;
use serde_json::json;

use super::Workbench;

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/tools/heavy");

/// The app checks what it reads.
async fn round_trip(app: &str) {
    let [write, read] = ["write", "read"].map(|action| format!("{app} {action}"));
    Workbench::start().await.round_trip(&write, &read, || ()).await;
}

fn python_app(library: &str) -> String {
    let python =
        std::env::var("COOPCACHE_TEST_PYTHON").expect("COOPCACHE_TEST_PYTHON, as .ci/heavy-clients sets it");
    format!("'{python}' '{HERE}/heavy_apps.py' {library}")
}

/// `variables` are what `docs/clients.md` has the user set.
async fn python(variables: &str, library: &str) {
    round_trip(&format!("{variables} {}", python_app(library))).await;
}

macro_rules! python_tests {
    ($($library:ident $variables:literal,)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        #[ignore = "needs what .ci/heavy-clients installs"]
        async fn $library() {
            python($variables, stringify!($library)).await;
        }
    )*};
}

python_tests! {
    pandas "",
    polars "",
    smart_open "",
    obstore "",
    deltalake "",
    lance "",
    crt "",
    s3torchconnector "",
    runai "AWS_ENDPOINT_URL=$AWS_ENDPOINT_URL_S3",
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs what .ci/heavy-clients installs"]
async fn javascript() {
    round_trip(&format!("node '{HERE}/app.mjs'")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs what .ci/heavy-clients installs"]
async fn two_deltalake_writers_keep_every_commit_and_only_a_rule_spares_the_data_files() {
    let app = python_app("lakehouse");
    for has_rule in [true, false] {
        let bench = Workbench::with_spec(|bucket| {
            let rule = json!({"bucket": bucket, "prefix": "events/", "suffix": ".parquet", "revalidateAfter": "Never"});
            json!({"origin": {"revalidateAfter": "100ms"}, "rules": has_rule.then_some([rule])})
        })
        .await;
        let [create, first, second] = [-1, 0, 1].map(|writer| format!("WRITER={writer} {app} write"));
        bench.run(0, &create).await;
        tokio::join!(bench.run(0, &first), bench.run(1, &second));
        let commits =
            bench.ring.proxy.seen().iter().filter(|seen| seen.headers.contains_key("if-none-match")).count();
        println!("21 commits took {commits} attempts");

        bench.run(2, &format!("{app} read")).await;
        bench.ring.proxy.reset();
        for member in 0..3 {
            bench.run(member, &format!("{app} read")).await;
        }
        let seen = bench.ring.proxy.seen();
        let names = |part: &str| seen.iter().any(|Seen { target, .. }| target.contains(part));
        assert!(names("_delta_log") && names(".parquet") != has_rule, "{seen:#?}");
    }
}
