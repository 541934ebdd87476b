//! What a request's path is about.
//!
//! A path is decoded once, checked, and encoded afresh. The hub is sent only that spelling, so it cannot
//! take a request for another repository than the one that was allowed.

use coopcache_mesh::ObjectKey;
use coopcache_mesh::spec::{HUB_AGEING, HUB_FIXED, HuggingFace, REPOSITORY_KINDS, is_repository_name};
use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::failure::Failure;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// A longer request is not cached.
const MAX_KEY: usize = 4096;
/// What may follow a repository's name. Old names have no owner, so this is how to tell where one ends.
const VERBS: [&str; 16] = [
    "auth-check",
    "blob",
    "commit",
    "commits",
    "compare",
    "discussions",
    "jwt",
    "lfs-files",
    "paths-info",
    "preupload",
    "raw",
    "refs",
    "resolve",
    "revision",
    "tree",
    "xet-read-token",
];
/// A GET of one of these gives a credential to write with.
const CREDENTIAL_VERBS: [&str; 2] = ["jwt", "xet-write-token"];

/// The requests whose answers are cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// About a repository, at a revision or at its default branch.
    Info,
    Tree,
    PathsInfo,
    File,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Repository {
    /// One of [`REPOSITORY_KINDS`].
    pub kind: &'static str,
    pub id: String,
}

#[derive(Clone, Debug)]
pub struct Route {
    /// Decoded. A revision or a folder may have slashes within its one segment.
    segments: Vec<String>,
    query: String,
    /// The body of a POST that only reads.
    pub form: Option<String>,
    /// Each repository that the path can be taken to name, and the place of the segment after its name.
    readings: Vec<(Repository, usize)>,
}

pub fn is_hex(text: &str, len: usize) -> bool {
    text.len() == len && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

pub fn is_commit(revision: &str) -> bool {
    is_hex(revision, 40)
}

fn decode(segment: &str) -> Result<String, Failure> {
    let text = percent_decode_str(segment).decode_utf8();
    let text = text.map_err(|_| Failure::bad_request("the path is not percent-encoded UTF-8"))?;
    let leaves_folder = text.split(['/', '\\']).any(|part| matches!(part, "." | ".."));
    if text.is_empty() || leaves_folder || text.contains(char::is_control) {
        return Err(Failure::bad_request("the path has an empty part, '.', '..' or a control character"));
    }
    Ok(text.into_owned())
}

fn readings(segments: &[String]) -> Vec<(Repository, usize)> {
    let segments = Vec::from_iter(segments.iter().map(String::as_str));
    let kind = |name| REPOSITORY_KINDS.into_iter().find(|&kind| kind == name);
    let is_verb: fn(&str) -> bool = |segment| VERBS.contains(&segment);
    let (kind, start, ends_name) = match segments[..] {
        ["api", "resolve-cache", name, ..] => (kind(name), 3, is_commit as fn(&str) -> bool),
        ["api", name, ..] => (kind(name), 2, is_verb),
        [name, ..] if name != "models" && kind(name).is_some() => (kind(name), 1, is_verb),
        _ => (Some("models"), 0, is_verb),
    };
    let ends_at = |end: usize| segments.get(end).is_none_or(|next| ends_name(next));
    let has_no_owner = ends_at(start + 1);
    let ends = [(start + 1, has_no_owner), (start + 2, !has_no_owner || ends_at(start + 2))];
    let reading = |end: usize| {
        let names = segments.get(start..end).filter(|names| names.iter().all(|it| is_repository_name(it)))?;
        Some((Repository { kind: kind?, id: names.join("/") }, end))
    };
    ends.into_iter().filter(|&(_, is_plausible)| is_plausible).filter_map(|(end, _)| reading(end)).collect()
}

impl Route {
    /// `path` is what follows the endpoint, as it was sent.
    pub fn parse(path: &str, query: &str) -> Result<Self, Failure> {
        let path = path.strip_prefix('/').unwrap_or(path);
        let segments = path.split_terminator('/').map(decode).collect::<Result<_, _>>()?;
        Ok(Self::new(segments, query))
    }

    fn new(segments: Vec<String>, query: &str) -> Self {
        Self { readings: readings(&segments), segments, query: query.to_owned(), form: None }
    }

    /// `/api/KIND/ID/REST`.
    pub fn api(repository: &Repository, rest: &[&str], query: &str) -> Self {
        let start = ["api", repository.kind].into_iter().chain(repository.id.split('/'));
        Self::new(start.chain(rest.iter().copied()).map(String::from).collect(), query)
    }

    pub fn file(repository: &Repository, revision: &str, path: &str) -> Self {
        let kind = Some(repository.kind).filter(|&kind| kind != "models");
        let start = kind.into_iter().chain(repository.id.split('/')).chain(["resolve", revision]);
        Self::new(start.chain(path.split('/')).map(String::from).collect(), "")
    }

    pub fn from_key(key: &ObjectKey) -> Result<Self, Failure> {
        let target = [HUB_FIXED, HUB_AGEING].iter().find_map(|start| key.as_str().strip_prefix(start));
        let target = target.ok_or_else(|| Failure::bad_request("the key is not one of the hub's"))?;
        let (target, form) = target.split_once('#').map_or((target, None), |(it, form)| (it, Some(form)));
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        Ok(Self { form: form.map(String::from), ..Self::parse(path, query)? })
    }

    /// The key of its answer.
    pub fn key(&self) -> ObjectKey {
        let start = if self.is_fixed() { HUB_FIXED } else { HUB_AGEING };
        let form = self.form.as_ref().map(|form| format!("#{form}")).unwrap_or_default();
        ObjectKey::from_path(&[start, &self.target()[1..], &form].concat())
    }

    /// The path and the query to send.
    pub fn target(&self) -> String {
        let encoded = self.segments.iter().map(|it| utf8_percent_encode(it, RESERVED).to_string());
        let mark = if self.query.is_empty() { "" } else { "?" };
        format!("/{}{mark}{}", Vec::from_iter(encoded).join("/"), self.query)
    }

    pub fn is_api(&self) -> bool {
        self.segments.first().is_some_and(|first| first == "api")
    }

    /// The repository, if the path names just one.
    pub fn repository(&self) -> Option<&Repository> {
        self.only_reading().map(|(repository, _)| repository)
    }

    fn only_reading(&self) -> Option<&(Repository, usize)> {
        self.readings.first().filter(|_| self.readings.len() == 1)
    }

    /// The verb, the revision and the path within the repository, as far as it has them.
    fn rest(&self) -> &[String] {
        self.only_reading().map_or(&[], |&(_, end)| &self.segments[end..])
    }

    pub fn topic(&self) -> Option<Topic> {
        self.only_reading()?;
        match (self.is_api(), self.rest()) {
            (true, []) => Some(Topic::Info),
            (true, [verb, _]) if verb == "revision" => Some(Topic::Info),
            (true, [verb, _]) if verb == "paths-info" => Some(Topic::PathsInfo),
            (true, [verb, _, ..]) if verb == "tree" => Some(Topic::Tree),
            (false, [verb, _, _, ..]) if verb == "resolve" => Some(Topic::File),
            _ => None,
        }
    }

    pub fn revision(&self) -> Option<&str> {
        self.topic().and(self.rest().get(1)).map(String::as_str)
    }

    /// The file or the folder. Empty for the whole repository.
    pub fn path(&self) -> String {
        self.rest().get(2..).unwrap_or_default().join("/")
    }

    /// Whether its answer never changes. A commit's info does, since it counts likes and downloads.
    pub fn is_fixed(&self) -> bool {
        self.topic() != Some(Topic::Info) && self.revision().is_some_and(is_commit)
    }

    /// The same request about another revision.
    pub fn at(&self, revision: &str) -> Self {
        let mut route = self.clone();
        if let (Some(&(_, end)), Some(_)) = (self.only_reading(), self.revision()) {
            revision.clone_into(&mut route.segments[end + 1]);
        }
        route
    }

    /// The spelling that all clients' requests for the same answer share, if that answer may be cached.
    pub fn cacheable(&self) -> Option<Self> {
        let mut pairs = Vec::from_iter(self.query.split('&').filter(|pair| !pair.is_empty()));
        match self.topic()? {
            Topic::File if pairs.iter().all(|pair| pair.eq_ignore_ascii_case("download=true")) => {
                pairs.clear()
            }
            Topic::File => return None,
            Topic::PathsInfo if self.form.is_none() => return None,
            Topic::Tree => {
                let is_default = |pair: &str, default: &&str| pair.eq_ignore_ascii_case(default);
                pairs.retain(|pair| {
                    !["expand=false", "recursive=false"].iter().any(|it| is_default(pair, it))
                });
                pairs.iter_mut().filter(|it| **it == "recursive=True").for_each(|it| *it = "recursive=true");
            }
            Topic::Info | Topic::PathsInfo => {}
        }
        let route = Self { query: pairs.join("&"), ..self.clone() };
        (!route.query.contains('#') && route.key().as_str().len() <= MAX_KEY).then_some(route)
    }

    /// Whether a request by `method` leaves the hub as it is, and gives no means to change it.
    pub fn only_reads(&self, method: &Method) -> bool {
        let is_at = |place: usize, verb: &str| {
            self.segments.get(place).is_some_and(|it| it.eq_ignore_ascii_case(verb))
        };
        // Where a verb may be: after the kind, and a name with or without an owner.
        let has_verb = |verb: &&str| self.is_api() && (is_at(3, verb) || is_at(4, verb));
        match *method {
            Method::POST => self.topic() == Some(Topic::PathsInfo) || self.is_api() && is_at(4, "paths-info"),
            Method::GET | Method::HEAD if self.topic().is_some() => true,
            Method::GET | Method::HEAD => {
                !CREDENTIAL_VERBS.iter().any(has_verb) && !self.query.contains("git-receive-pack")
            }
            _ => false,
        }
    }

    /// Enforces `repositories`. A route that names none, such as a search, could show any.
    pub fn check_allowed(&self, hub: &HuggingFace) -> Result<(), Failure> {
        if hub.repositories.is_some() && self.readings.is_empty() && self.segments != ["api", "whoami-v2"] {
            return Err(Failure::not_allowed("a route that names no repository"));
        }
        self.check_named(hub)
    }

    /// As `check_allowed`, for where the hub redirects to. That may be a renamed repository, or storage.
    pub fn check_redirect(&self, hub: &HuggingFace) -> Result<(), Failure> {
        let has_verb =
            |&(_, end): &(_, usize)| self.segments.get(end).is_some_and(|it| VERBS.contains(&&**it));
        if self.is_api() || self.readings.iter().any(has_verb) { self.check_named(hub) } else { Ok(()) }
    }

    fn check_named(&self, hub: &HuggingFace) -> Result<(), Failure> {
        match self.readings.iter().find(|(it, _)| !hub.allows(it.kind, &it.id)) {
            Some((repository, _)) => Err(Failure::not_allowed(&repository.id)),
            None => Ok(()),
        }
    }
}

/// For fuzzing: what the hub is sent reads as the path that was checked.
pub fn check_route(path: &str, query: &str) {
    let Ok(route) = Route::parse(path, query) else { return };
    _ = (route.only_reads(&Method::GET), route.cacheable(), route.path());
    let again = Route::from_key(&route.key()).map(|again| (again.segments, again.readings));
    assert_eq!(again, Ok((route.segments, route.readings)));
}

#[cfg(test)]
mod tests {
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg32;

    use super::*;

    const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";

    fn parse(target: &str) -> Result<Route, Failure> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        Route::parse(path, query)
    }

    #[test]
    fn a_path_names_its_repository_revision_and_file() {
        for (target, expected) in [
            ("/acme/bert/resolve/main/a/b%20c", (Topic::File, "models", "acme/bert", Some("main"), "a/b c")),
            ("/gpt2/resolve/refs%2Fpr%2F1/a", (Topic::File, "models", "gpt2", Some("refs/pr/1"), "a")),
            ("/datasets/acme/x/resolve/v1/tree", (Topic::File, "datasets", "acme/x", Some("v1"), "tree")),
            ("/api/models/acme/bert", (Topic::Info, "models", "acme/bert", None, "")),
            ("/api/models/gpt2/revision/main/", (Topic::Info, "models", "gpt2", Some("main"), "")),
            (
                "/api/datasets/acme/x/tree/main/a%2Fb",
                (Topic::Tree, "datasets", "acme/x", Some("main"), "a/b"),
            ),
        ] {
            let route = parse(target).unwrap();
            let Repository { kind, id } = route.repository().unwrap();
            assert_eq!((route.topic().unwrap(), *kind, &**id, route.revision(), &*route.path()), expected);
        }
    }

    #[test]
    fn no_spelling_reaches_a_repository_that_is_not_allowed() {
        let hub = HuggingFace { repositories: Some(vec!["acme/*".into()]), ..HuggingFace::default() };
        let is_allowed = |target: &str| parse(target).and_then(|route| route.check_allowed(&hub)).is_ok();
        for target in ["/%61cme/bert/resolve/main/a", "/api/datasets/ACME/x/refs", "/api/whoami-v2"] {
            assert!(is_allowed(target), "{target}");
        }
        for target in [
            "/other/bert/resolve/main/a",
            "/acme/../other/bert/resolve/main/a",
            "/acme/bert/resolve/main/%2e%2e/%2E%2E/%2e%2e/x",
            "/acme/bert/resolve/..%2F..%2F..%2Fother/a",
            "/acme/bert/resolve/main/..%5C..%5Cx",
            "/acme%2Fbert/other/resolve/main/a",
            "//other/bert/resolve/main/a",
            "/acme/resolve/main/a",
            "/acme/resolve/resolve/main/a",
            "/api/models/acme",
            "/api/models/acme/tree/main",
            "/api/models?search=secret",
            "/api/%6dodels/other/bert",
            "/api/collections/acme/x",
            "/datasets/other/x/resolve/main/a",
            &format!("/api/resolve-cache/models/other/bert/{COMMIT}/a"),
            &format!("/api/resolve-cache/models/acme/{COMMIT}/a"),
        ] {
            assert!(!is_allowed(target), "{target}");
        }
    }

    #[test]
    fn only_reads_are_let_through() {
        for (method, target, only_reads) in [
            (Method::POST, "/api/models/acme/bert/paths-info/main", true),
            (Method::GET, "/api/models/acme/bert/xet-read-token/main", true),
            (Method::GET, "/acme/jwt-parser/resolve/main/xet-write-token", true),
            (Method::GET, "/api/models/acme/bert/xet-write-token/main", false),
            (Method::GET, "/api/models/gpt2/xet-write-token/main", false),
            (Method::GET, "/api/models/acme/bert/XET-WRITE-TOKEN/main", false),
            (Method::POST, "/api/buckets/acme/files/paths-info", true),
            (Method::GET, "/api/spaces/acme/app/jwt", false),
            (Method::POST, "/api/models/acme/bert/commit/main", false),
            (Method::DELETE, "/api/repos/delete", false),
        ] {
            assert_eq!(parse(target).unwrap().only_reads(&method), only_reads, "{target}");
        }
    }

    #[test]
    fn clients_of_every_version_share_a_key() {
        let key = |query| parse(&format!("/api/models/a/b/tree/main?{query}")).unwrap().cacheable().unwrap();
        let (old, new) = (key("recursive=True&expand=False"), key("recursive=true&expand=false"));
        assert_eq!(old.key().as_str(), "_hf/ageing/api/models/a/b/tree/main?recursive=true");
        let fixed = format!("_hf/fixed/api/models/a/b/tree/{COMMIT}?recursive=true");
        assert_eq!(new.at(COMMIT).key().as_str(), fixed);
    }

    #[test]
    fn what_is_sent_reads_as_what_was_checked() {
        let parts = [
            "api", "models", "datasets", "resolve", "tree", "a", "%2F", "%25", "%3F", "%23", "é", "", COMMIT,
        ];
        let mut random = Pcg32::seed_from_u64(1);
        for _ in 0..5000 {
            let path =
                Vec::from_iter((0..random.random_range(0..8)).map(|_| *parts.choose(&mut random).unwrap()));
            check_route(&path.join("/"), "");
        }
    }
}
