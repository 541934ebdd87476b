//! Holds the crate's source to the table of layers in `lib.rs`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

const LIB: &str = include_str!("lib.rs");

/// A file's path below `src`, and its text.
type Source = (String, String);

/// The modules in the table, from the top down.
fn layers() -> Vec<&'static str> {
    let cells = LIB.lines().filter_map(|line| line.strip_prefix("//! | ")?.split('|').next());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The module behind each name that `lib.rs` exports again.
fn exports() -> BTreeMap<&'static str, &'static str> {
    let uses = LIB.split("pub use ").skip(1).filter_map(|rest| rest.split(';').next()?.split_once("::"));
    uses.flat_map(|(module, names)| words(names).map(move |name| (name, module))).collect()
}

fn sources(root: &Path, folder: &Path) -> Vec<Source> {
    let read = |path: &Path| {
        let name = path.strip_prefix(root).unwrap().to_str().unwrap().to_owned();
        vec![(name, fs::read_to_string(path).unwrap())]
    };
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(root, &path) } else { read(&path) }).collect()
}

/// The words that `code` names at the crate's root, from a module `depth` levels below it.
fn root_names(code: &str, depth: usize) -> Vec<&str> {
    // In a file's own test module, `super` is the file.
    let outside_tests = code.split("mod tests {").next().unwrap_or_default();
    let upwards = "super::".repeat(depth);
    let paths = code.split("crate::").skip(1).chain(outside_tests.split(&upwards).skip(1));
    let names = |path| {
        let is_list = str::starts_with(path, '{');
        words(path.split(';').next().unwrap_or_default()).take(if is_list { usize::MAX } else { 1 })
    };
    paths.flat_map(names).collect()
}

/// The type of each `impl` block that is not a trait's.
fn extended_types(code: &str) -> impl Iterator<Item = &str> {
    let headers = code.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "));
    headers.filter_map(|header| {
        let name = header.split_once(if header.starts_with("impl<") { "> " } else { " " })?.1;
        words(name).find(|word| word.starts_with(char::is_uppercase))
    })
}

fn violations(sources: &[Source]) -> Vec<String> {
    let (layers, exports) = (layers(), exports());
    let rank = |module: &str| layers.iter().position(|layer| *layer == module);
    let layer_of = |path: &str| words(path).next().unwrap_or_default().to_owned();
    let mut found = Vec::new();
    for (path, text) in sources.iter().filter(|(path, _)| path != "lib.rs" && path != "layering.rs") {
        let layer = layer_of(path);
        let Some(own) = rank(&layer) else {
            found.push(format!("{path} is in no layer"));
            continue;
        };
        let code = Vec::from_iter(text.lines().filter(|line| !line.trim().starts_with("//"))).join("\n");
        let depth = path.trim_end_matches("/mod.rs").split('/').count();
        for name in root_names(&code, depth) {
            let module = exports.get(name).filter(|_| rank(name).is_none()).unwrap_or(&name);
            if rank(module).is_some_and(|other| other < own) {
                found.push(format!("{path} uses {module}"));
            }
        }
        for name in extended_types(&code) {
            let defines = |text: &str| {
                let starts = ["struct", "enum", "trait"].map(|keyword| format!("{keyword} {name}"));
                let mut rests = starts.iter().flat_map(|start| text.split(start).skip(1));
                rests.any(|rest| !rest.starts_with(char::is_alphanumeric))
            };
            let owners = Vec::from_iter(sources.iter().filter(|(_, text)| defines(text)));
            if !owners.is_empty() && owners.iter().all(|(path, _)| layer_of(path) != layer) {
                found.push(format!("{path} adds methods to {name}"));
            }
        }
    }
    found
}

#[test]
fn no_layer_uses_one_above_it_or_adds_methods_to_anothers_type() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let sources = sources(&root, &root);
    assert!(sources.iter().any(|(path, _)| path == "member/mod.rs"));
    assert_eq!(violations(&sources), [""; 0]);
}

#[test]
fn each_way_to_break_the_layers_is_noticed() {
    let blocks = ("blocks/mod.rs".to_owned(), "pub struct Blocks;".to_owned());
    for (path, code, violation) in [
        ("blocks/read.rs", "use crate::records::Records;", "blocks/read.rs uses records"),
        ("blocks/read.rs", "use crate::{Host,\n    Download};", "blocks/read.rs uses read"),
        ("blocks/read.rs", "fn f(_: super::super::Member) {}", "blocks/read.rs uses member"),
        ("records/mod.rs", "use super::write_back::WriteBack;", "records/mod.rs uses write_back"),
        ("records/write.rs", "impl Blocks {}", "records/write.rs adds methods to Blocks"),
        ("engine.rs", "", "engine.rs is in no layer"),
    ] {
        assert_eq!(violations(&[(path.into(), code.into()), blocks.clone()]), [violation]);
    }
}
