//! The routes that describe a repository in JSON.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::reply::{Call, Reply, fields};
use super::repository::{Repository, folder_hash};
use super::route::Place;
use super::{Access, Settings};

const DATE: &str = "2025-01-01T00:00:00.000Z";

pub fn info(call: &Call, place: &Place) -> Reply {
    let siblings = place.tree.iter().map(|(path, file)| {
        if !call.flag("blobs") {
            return json!({"rfilename": path});
        }
        let mut sibling = json!({"rfilename": path, "blobId": file.oid, "size": file.size});
        if let Some(pointer) = file.pointer() {
            sibling["lfs"] = json!({"sha256": file.sha256, "size": file.size, "pointerSize": pointer.len()});
        }
        sibling
    });
    let info = json!({
        "id": place.id,
        "sha": place.commit,
        "private": place.access == Access::Private,
        "gated": if place.access == Access::Gated { json!("manual") } else { json!(false) },
        "disabled": false,
        "tags": [],
        "lastModified": DATE,
        "siblings": Vec::from_iter(siblings),
    });
    Reply::json(200, &info)
}

pub fn refs(call: &Call, repository: &Repository) -> Reply {
    let under = |prefix: &str| {
        Value::from_iter(repository.refs.iter().filter_map(|(name, commit)| {
            Some(json!({"name": name.strip_prefix(prefix)?, "ref": name, "targetCommit": commit}))
        }))
    };
    let mut refs = json!({"branches": under("refs/heads/"), "tags": under("refs/tags/"), "converts": under("refs/convert/")});
    if call.flag("include_prs") {
        refs["pullRequests"] = under("refs/pr/");
    }
    Reply::json(200, &refs)
}

pub fn tree(call: &Call, place: &Place, settings: &Settings, endpoint: &str) -> Reply {
    let folder = place.path.trim_end_matches('/');
    let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
    let [recursive, expand] = ["recursive", "expand"].map(|name| call.flag(name));
    let mut paths = Vec::from_iter(
        paths(place)
            .filter(|path| path.strip_prefix(&prefix).is_some_and(|it| recursive || !it.contains('/'))),
    );
    if paths.is_empty() && !folder.is_empty() {
        return Reply::no_entry(place.commit);
    }
    let limit = call.parameter("limit").and_then(|limit| limit.parse().ok()).unwrap_or(usize::MAX);
    let limit = limit.min(settings.page_size);
    // Like the real one, a cursor ends in padding that has to stay escaped.
    let start = call.parameter("cursor").map_or(Some(0), |cursor| cursor.strip_suffix("==")?.parse().ok());
    let Some(start) = start.filter(|&start| start <= paths.len()) else {
        return Reply::error(400, "Invalid cursor");
    };
    let later = paths.split_off(paths.len().min(start + limit));
    let reply =
        Reply::json(200, &paths[start..].iter().map(|path| entry(place, path, expand, settings)).collect());
    if later.is_empty() {
        return reply;
    }
    let query = format!("expand={expand}&recursive={recursive}&limit={limit}&cursor={}%3D%3D", paths.len());
    reply.with("link", format!("<{endpoint}{}?{query}>; rel=\"next\"", call.path()))
}

/// Takes a form, as the client sends, or JSON, as the API's documentation has it.
pub fn paths_info(call: &Call, place: &Place, settings: &Settings) -> Reply {
    let (wanted, expand) = match serde_json::from_slice::<Value>(&call.body) {
        Ok(body) => {
            (serde_json::from_value(body["paths"].clone()).unwrap_or_default(), body["expand"] == true)
        }
        Err(_) => {
            let form = String::from_utf8_lossy(&call.body);
            (fields(&form, "paths"), fields(&form, "expand").iter().any(|it| it.eq_ignore_ascii_case("true")))
        }
    };
    let found = paths(place).filter(|path| wanted.iter().any(|wanted| wanted == path));
    Reply::json(200, &found.map(|path| entry(place, path, expand, settings)).collect())
}

/// Every folder, and then every file.
fn paths<'a>(place: &Place<'a>) -> impl Iterator<Item = &'a str> {
    let files = place.tree.keys().map(String::as_str);
    let folders = files.clone().flat_map(|path| path.match_indices('/').map(|(at, _)| &path[..at]));
    BTreeSet::from_iter(folders).into_iter().chain(files)
}

fn entry(place: &Place, path: &str, expand: bool, settings: &Settings) -> Value {
    let file = place.tree.get(path);
    let mut entry = match file {
        Some(file) => json!({"type": "file", "oid": file.oid, "size": file.size, "path": path}),
        None => {
            let oid = folder_hash(place.tree, &format!("{path}/"));
            json!({"type": "directory", "oid": oid, "size": 0, "path": path})
        }
    };
    if let Some(file) = file
        && let Some(pointer) = file.pointer()
    {
        entry["lfs"] = json!({"oid": file.sha256, "size": file.size, "pointerSize": pointer.len()});
        if settings.xet_hints {
            entry["xetHash"] = json!(file.xet_hash());
        }
    }
    if expand {
        entry["lastCommit"] = json!({"id": place.commit, "title": "Change files", "date": DATE});
    }
    entry
}
