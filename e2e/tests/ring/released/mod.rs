//! What the first release wrote must keep its meaning. `e2e/fixtures/README.md` lists the files.

mod coordinator;
mod link;
mod messages;
mod stored;
mod variants;

use std::path::{Path, PathBuf};

use coopcache_mesh::{MemberId, PodId};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// The first member of the fixtures' view, and the sender of their messages.
const MEMBER: MemberId =
    MemberId { pod: PodId(0x0123_4567_89ab_cdef_0011_2233_4455_6601), incarnation: 1_700_000_000_001 };

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/0.1.0").join(name)
}

fn bytes(name: &str) -> Vec<u8> {
    std::fs::read(path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
}

fn lines(name: &str) -> Vec<String> {
    String::from_utf8(bytes(name)).unwrap().lines().map(String::from).collect()
}

fn document(name: &str) -> Value {
    serde_json::from_slice(&bytes(name)).unwrap()
}

fn json_lines(name: &str) -> Vec<Value> {
    lines(name).iter().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The first place at which `now` lacks something of `released`. It may have more fields.
fn difference(released: &Value, now: &Value) -> Option<String> {
    let within = |place: String, released, now| Some(format!("/{place}{}", difference(released, now)?));
    match (released, now) {
        (Value::Object(fields), Value::Object(_)) => {
            fields.iter().find_map(|(name, field)| within(name.clone(), field, &now[name]))
        }
        (Value::Array(items), Value::Array(others)) if items.len() == others.len() => {
            items.iter().enumerate().find_map(|(index, item)| within(index.to_string(), item, &others[index]))
        }
        _ => (released != now).then(|| format!(" was {released}, and is now {now}")),
    }
}

#[track_caller]
fn assert_kept(released: &Value, now: &impl Serialize) {
    assert_eq!(difference(released, &json!(now)), None, "in {released}");
}

/// Decodes JSON, and checks that encoding it again gives an old reader all that it had.
#[track_caller]
fn decode<T: Serialize + DeserializeOwned>(released: &Value) -> T {
    let value =
        serde_json::from_value(released.clone()).unwrap_or_else(|error| panic!("{error}: {released}"));
    assert_kept(released, &value);
    value
}

#[test]
fn a_new_field_is_no_difference_but_a_lost_or_changed_one_is() {
    let differs = |now| difference(&json!({"a": [{"b": 1}]}), &now);
    assert_eq!(differs(json!({"a": [{"b": 1, "c": 2}]})), None);
    assert_eq!(differs(json!({"a": [{"c": 1}]})).unwrap(), "/a/0/b was 1, and is now null");
    assert!(differs(json!({"a": [{"b": 2}]})).is_some() && differs(json!({"a": []})).is_some());
}
