//! Tests on a real Kubernetes cluster with three schedulable nodes. They install the chart, kill its
//! pods and uninstall it, so give them a cluster that is there to be thrown away.
//!
//! They need `kubectl`, `helm`, `curl` and `promtool`, and these variables:
//!
//! | variable | value |
//! |---|---|
//! | `KUBECONFIG` | the cluster |
//! | `COOPCACHE_TEST_IMAGE` | `name:tag` of an image with both programs, which the nodes can run |
//! | `COOPCACHE_TEST_CHART` | a packaged chart; default: `charts/coopcache`, packaged afresh |
//! | `COOPCACHE_TEST_APP_IMAGE` | an image with `sh`, `sleep`, `sha256sum` and `curl`; default: the example's |
//! | `COOPCACHE_TEST_HOST_IP` | this machine as pods see it, for a model hub, and a proxy that counts origin requests |
//! | `COOPCACHE_TEST_S3_ENDPOINT`, `_ACCESS_KEY`, `_SECRET_KEY` | the origin; default: an embedded one |
//! | `COOPCACHE_TEST_PATIENCE` | the seconds to wait for a condition; default: 180 |
//! | `COOPCACHE_TEST_NODE_COMMAND` | a shell script; `$1` is `kill`, `start`, `cut` or `heal`, `$2` a node |
//!
//! `cargo test -p coopcache-e2e --test cluster -- --ignored --skip soak::` runs all but the one that
//! `.ci/soak` is for. Add `--skip slow::` to leave out those that wait for minutes, and
//! `--skip native::` on Kubernetes before 1.29. Add `--skip upgrade::` too, unless the cluster has
//! never had the chart and you give these:
//!
//! | variable | value |
//! |---|---|
//! | `COOPCACHE_TEST_OLD_CHART` | the folder of the first release's chart |
//! | `COOPCACHE_TEST_OLD_IMAGE` | `name:tag` of its image |

mod caches;
mod deletion;
mod disks;
mod hub;
mod native;
mod nodes;
mod operator;
mod quickstart;
mod slow;
mod soak;
mod support;
mod uninstall;
mod upgrade;
mod variables;
mod zones;
