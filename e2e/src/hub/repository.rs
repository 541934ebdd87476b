//! Commits, and the refs that name them.

use std::collections::BTreeMap;

use super::file::{File, git_hash};

const SHORTEST_COMMIT: usize = 5;

pub type Tree = BTreeMap<String, File>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    #[default]
    Public,
    /// Does not exist, without [`TOKEN`](super::TOKEN).
    Private,
    /// Anyone may list it, but its files need [`TOKEN`](super::TOKEN).
    Gated,
}

#[derive(Default)]
pub struct Repository {
    pub access: Access,
    pub refs: BTreeMap<String, String>,
    commits: BTreeMap<String, Tree>,
}

impl Repository {
    pub fn commit(&mut self, branch: &str, change: impl FnOnce(&mut Tree)) -> String {
        let name = if branch.starts_with("refs/") { branch.into() } else { format!("refs/heads/{branch}") };
        let parent = self.at(&name).or_else(|| self.at("main"));
        let (parent, mut tree) = parent.map(|(commit, tree)| (commit, tree.clone())).unwrap_or_default();
        change(&mut tree);
        let commit = git_hash("commit", format!("{parent} {name} {}", folder_hash(&tree, "")).as_bytes());
        self.refs.insert(name, commit.clone());
        self.commits.insert(commit.clone(), tree);
        commit
    }

    /// The commit that a branch, a tag, a whole ref or the start of a commit names.
    pub fn at(&self, revision: &str) -> Option<(&str, &Tree)> {
        let named = ["", "refs/heads/", "refs/tags/"]
            .into_iter()
            .find_map(|prefix| self.refs.get(&format!("{prefix}{revision}")));
        let start = named.map_or(revision, String::as_str);
        let found = self.commits.iter().find(|(commit, _)| commit.starts_with(start));
        found.filter(|_| start.len() >= SHORTEST_COMMIT).map(|(commit, tree)| (commit.as_str(), tree))
    }
}

/// Changes when any file whose path starts with `prefix` does.
pub fn folder_hash(tree: &Tree, prefix: &str) -> String {
    let files = tree.iter().filter(|(path, _)| path.starts_with(prefix));
    git_hash("tree", String::from_iter(files.map(|(path, file)| format!("{path} {}\n", file.oid))).as_bytes())
}
