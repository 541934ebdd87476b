//! The Kubernetes operator of coopcache.
//!
//! Every replica injects sidecars and checks specs (`webhook`, `inject`), under one certificate
//! authority (`certificates`). The replica that wins the `election` also runs the `rings`: for each
//! cache, a coordinator, the `workload` of its dedicated members, and its `status`. Start at `replica`.

// A module uses only those in the groups above its own.
mod api;
mod settings;
pub mod status;

mod certificates;
mod election;
pub mod resource;

pub mod inject;
mod metrics;

mod variables;
mod workload;

mod operator;
mod pods;

mod nodes;

mod observe;
mod rights;

mod webhook;

mod http;
mod rings;

mod admission;
mod preview;

mod replica;

pub use preview::Preview;
pub use replica::run;
pub use settings::Settings;

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::{Path, PathBuf};

    fn source(path: &Path) -> String {
        match fs::read_dir(path) {
            Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
            Err(_) => fs::read_to_string(path.with_extension("rs")).unwrap(),
        }
    }

    #[test]
    fn a_module_uses_only_those_above_it() {
        let root = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("src");
        let mut above = Vec::new();
        for group in include_str!("lib.rs").split("\n\n") {
            let declared = |line: &'static str| line.trim_start_matches("pub ").strip_prefix("mod ");
            let modules: Vec<_> =
                group.lines().filter_map(|line| declared(line)?.strip_suffix(';')).collect();
            for module in &modules {
                for rest in source(&root.join(module)).split("crate::").skip(1) {
                    let paths = rest.strip_prefix('{').map_or(rest.split(',').take(1).collect(), |list| {
                        list.split('}').next().unwrap().split(',').collect::<Vec<_>>()
                    });
                    for path in paths {
                        let used =
                            path.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
                        assert!(used == *module || above.contains(&used), "{module} uses {used}");
                    }
                }
            }
            above.extend(modules);
        }
        assert!(above.contains(&"replica"));
    }
}
