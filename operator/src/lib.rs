//! The Kubernetes operator of coopcache.
//!
//! Every replica injects sidecars and checks specs (`webhook`, `inject`), under one certificate
//! authority (`certificates`). The replica that wins the `election` also runs the `rings`: for each
//! cache, a coordinator, its dedicated members and its `status`.

mod admission;
mod api;
mod certificates;
mod election;
mod http;
pub mod inject;
mod metrics;
mod operator;
mod preview;
pub mod resource;
mod rings;
mod settings;
pub mod status;
mod webhook;

pub use operator::run;
pub use preview::Preview;
pub use settings::Settings;
