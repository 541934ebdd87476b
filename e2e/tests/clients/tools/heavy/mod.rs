//! The clients that are large to install. `.ci/heavy-clients` installs and runs them.

use super::Workbench;

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/tools/heavy");

/// The app checks what it reads.
async fn round_trip(app: &str) {
    let [write, read] = ["write", "read"].map(|action| format!("{app} {action}"));
    Workbench::start().await.round_trip(&write, &read, || ()).await;
}

/// `variables` are what `docs/clients.md` has the user set.
async fn python(variables: &str, library: &str) {
    let python =
        std::env::var("COOPCACHE_TEST_PYTHON").expect("COOPCACHE_TEST_PYTHON, as .ci/heavy-clients sets it");
    round_trip(&format!("{variables} '{python}' '{HERE}/heavy_apps.py' {library}")).await;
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
