//! Checks that imports follow the layers that `lib.rs`, `s3/mod.rs`, `origin/mod.rs` and `hub/mod.rs` list.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Each module's line in the table under `# Layers`. The top line is 0.
fn depths(root: &str) -> HashMap<&str, usize> {
    let table = root.split_once("# Layers").unwrap().1.split("```").nth(1).unwrap();
    let rows = table.lines().filter_map(|line| line.strip_prefix("//! ")?.split_once("  "));
    rows.enumerate().flat_map(|(depth, (names, _))| names.split(' ').map(move |name| (name, depth))).collect()
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// The first segment of each path that starts with `prefix`, in `prefix::{a, b::c}` too.
fn imports<'a>(code: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    let paths = code.split(prefix).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(group) => group.split(';').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    let ends_name = |letter: char| !letter.is_alphanumeric() && letter != '_';
    paths.filter_map(move |path| path.trim_start().split(ends_name).next()).filter(|name| !name.is_empty())
}

#[test]
fn a_module_imports_only_the_layers_below_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut faults = Vec::new();
    for (root, absolute) in [
        ("lib.rs", "crate::"),
        ("s3/mod.rs", "crate::s3::"),
        ("origin/mod.rs", "crate::origin::"),
        ("hub/mod.rs", "crate::hub::"),
    ] {
        let root = source.join(root);
        let (folder, text) = (root.parent().unwrap(), fs::read_to_string(&root).unwrap());
        let depths = depths(&text);
        for file in files_under(folder) {
            let relative = file.strip_prefix(folder).unwrap().with_extension("");
            let module = relative.iter().next().unwrap().to_str().unwrap();
            let is_exempt = ["main", "layers", "mock", "no_pages", "reach_tests", "tests"]
                .iter()
                .any(|it| relative.ends_with(it));
            if file == root || is_exempt {
                continue;
            }
            let depth = depths.get(module).unwrap_or_else(|| panic!("{root:?} does not list {module}"));
            let code = fs::read_to_string(&file).unwrap();
            let code = code.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let is_child = relative == Path::new(module) || relative == Path::new(module).join("mod");
            for used in imports(code, absolute).chain(imports(code, "super::").filter(|_| is_child)) {
                // A type of the root's own, whose methods its modules add.
                let is_roots =
                    used.starts_with(char::is_uppercase) && text.contains(&format!("pub struct {used} "));
                if used != module && !is_roots && depths.get(used).is_none_or(|other| other <= depth) {
                    faults.push(format!("{} imports {used}", file.display()));
                }
            }
        }
    }
    assert!(faults.is_empty(), "these imports do not point down: {faults:#?}");
}
