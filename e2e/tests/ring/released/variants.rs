//! Finds the variants that no fixture has.
//!
//! Serde answers an unknown variant with a list of the known ones. So each name in the fixtures is
//! spoilt in turn: those that draw such a list are variants, and the list stands for their enum.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// Variants that the first release does not have, and so could not write.
const ADDED_SINCE: &[&str] = &[
    "Read",
    "Holds",
    "Claim",
    "Unclaim",
    "Follow",
    "Fill",
    "Part",
    "Lacks",
    "Held",
    "Claimed",
    "Confirm",
    "Listed",
    "Sighted",
    "Pay",
    "AwaitDisk",
    "ListUnflushed",
    "Discard",
    "OwnIfClean",
    "Unflushed",
    "Discarded",
    "Listing",
    "Stale",
    "Explain",
    "WithRule",
    "Note",
    "KeepNote",
    "Purge",
    "Activity",
];

/// The name and the JSON pointer of every string, and of every object with a single key.
fn candidates(value: &Value, pointer: &str, found: &mut Vec<(String, String)>) {
    match value {
        Value::String(name) => found.push((name.clone(), pointer.into())),
        Value::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                candidates(item, &format!("{pointer}/{index}"), found);
            }
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                found.extend((fields.len() == 1).then(|| (name.clone(), pointer.into())));
                candidates(field, &format!("{pointer}/{name}"), found);
            }
        }
        _ => {}
    }
}

/// The variants of the enum at `pointer`, if there is one.
fn variants_at<T: DeserializeOwned>(fixture: &Value, pointer: &str) -> Option<Vec<String>> {
    let mut spoilt = fixture.clone();
    *spoilt.pointer_mut(pointer)? = json!("?");
    let error = serde_json::from_value::<T>(spoilt).err()?.to_string();
    let known = error.strip_prefix("unknown variant `?`, expected ")?;
    Some(known.split('`').skip(1).step_by(2).map(String::from).collect())
}

fn missing<T: DeserializeOwned>(fixtures: &[Value]) -> Vec<String> {
    let mut seen_by_enum = BTreeMap::<_, BTreeSet<_>>::new();
    for fixture in fixtures {
        let mut found = Vec::new();
        candidates(fixture, "", &mut found);
        for (name, pointer) in found {
            if let Some(variants) = variants_at::<T>(fixture, &pointer) {
                seen_by_enum.entry(variants).or_default().insert(name);
            }
        }
    }
    assert!(!seen_by_enum.is_empty(), "no enum was found");
    let unseen = seen_by_enum.iter().flat_map(|(all, seen)| all.iter().filter(|name| !seen.contains(*name)));
    unseen.filter(|name| !ADDED_SINCE.contains(&name.as_str())).cloned().collect()
}

#[track_caller]
pub fn assert_all_occur<T: DeserializeOwned>(fixtures: &[Value]) {
    let missing = missing::<T>(fixtures);
    assert!(missing.is_empty(), "no fixture has {missing:?}. If they are new, name them in ADDED_SINCE");
}

#[test]
fn a_variant_with_no_fixture_is_found_at_any_depth() {
    type Nested = Result<std::ops::Bound<u8>, u8>;
    let fixtures = [json!({"Ok": "Unbounded"}), json!({"Ok": {"Included": 1}}), json!({"Err": 2})];
    assert_eq!(missing::<Nested>(&fixtures), ["Excluded"]);
    assert_eq!(missing::<Nested>(&fixtures[..2]), ["Err", "Excluded"]);
}
