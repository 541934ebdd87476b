//! Reads a manifest as people save it.

use serde::Deserialize;
use serde_json::Value;

use super::{API_VERSION, CacheSpec, KIND, OriginSpec, SpecError};

const MAX_MANIFEST_BYTES: usize = 1 << 20;

impl CacheSpec {
    /// The name and the checked spec of the one `CooperativeCache` in a YAML or JSON file of up to
    /// 1 MiB. Other kinds of object in the file are skipped. An unknown field is an error.
    pub fn from_manifest(bytes: &[u8]) -> Result<(String, Self), SpecError> {
        let cache = the_one_cache(objects_in(bytes)?)?;
        if cache["apiVersion"] != API_VERSION {
            return Err(SpecError(format!("apiVersion: must be {API_VERSION}, not {}", cache["apiVersion"])));
        }
        let known = ["apiVersion", "kind", "metadata", "spec", "status"];
        if let Some(stray) = keys(&cache).find(|key| !known.contains(key)) {
            return Err(SpecError(format!("unknown field {stray:?} at the top: settings go under spec")));
        }
        let name = cache["metadata"]["name"].as_str().filter(|name| !name.is_empty());
        let name = name.ok_or_else(|| SpecError("metadata.name: is required, as text".into()))?;

        let (spec, unknown) = parse(&cache["spec"])?;
        if let Some(path) = unknown.first() {
            return Err(unknown_field(path, &spec));
        }
        spec.check(&cache["spec"]).map(|spec| (name.to_owned(), spec))
    }

    /// A checked spec from the Kubernetes API, which has already refused or dropped unknown fields.
    pub fn from_json(json: &Value) -> Result<Self, SpecError> {
        let mut json = json.clone();
        drop_nulls(&mut json);
        parse(&json)?.0.check(&json)
    }

    fn check(mut self, json: &Value) -> Result<Self, SpecError> {
        if json.get("origin").is_none() {
            if self.hugging_face.is_none() {
                return Err(SpecError(
                    "spec.origin: is required: give an endpoint, or write `origin: {}` for AWS. \
                     For models alone, write `huggingFace: {}`"
                        .into(),
                ));
            }
            self.origin = OriginSpec::none();
        }
        self.validate().map(|()| self)
    }
}

/// UTF-8 or UTF-16, with or without a byte-order mark.
fn decode(bytes: &[u8]) -> Result<String, SpecError> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        text.ok()
            .filter(|text| rest.is_empty() && !text.contains('\0'))
            .ok_or_else(|| SpecError("the manifest is neither UTF-8 nor UTF-16: save it as UTF-8".into()))
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()].split(|&byte| byte == b'\n').count();
            SpecError(format!("line {line} is not UTF-8: save the manifest as UTF-8"))
        })?,
    };
    // Files that were joined with `cat` have a mark at the start of each.
    Ok(text.replace('\u{feff}', ""))
}

/// Every object in a manifest, those inside a `List` too.
pub fn objects_in(bytes: &[u8]) -> Result<Vec<Value>, SpecError> {
    if bytes.len() > MAX_MANIFEST_BYTES {
        return Err(SpecError("the manifest is over 1 MiB: is this the right file?".into()));
    }
    let text = decode(bytes)?;
    let invalid = |error: &dyn std::fmt::Display| {
        SpecError(format!(
            "the manifest is not valid YAML: {error}{}",
            likely_cause(&text).unwrap_or_default()
        ))
    };
    let mut objects = Vec::new();
    for document in serde_yaml::Deserializer::from_str(&text) {
        let mut yaml = serde_yaml::Value::deserialize(document).map_err(|error| invalid(&error))?;
        yaml.apply_merge().map_err(|error| invalid(&error))?;
        let mut object = serde_json::to_value(yaml).map_err(|error| invalid(&error))?;
        drop_nulls(&mut object);
        match object.get_mut("items") {
            Some(Value::Array(items)) => objects.append(items),
            _ => objects.push(object),
        }
    }
    Ok(objects)
}

/// What pasting from a page or a chat leaves behind, and an editor does not show.
fn likely_cause(text: &str) -> Option<String> {
    text.lines().zip(1..).find_map(|(line, number)| {
        let advice = match line.trim_start_matches(' ') {
            rest if rest.starts_with('\t') => "is indented with a tab: use spaces",
            rest if rest.starts_with("```") => "is a Markdown fence: remove it",
            rest if rest.contains('\u{a0}') => "has a no-break space: type a plain one",
            _ => return None,
        };
        Some(format!("; line {number} {advice}"))
    })
}

fn the_one_cache(mut objects: Vec<Value>) -> Result<Value, SpecError> {
    objects.retain(|object| object["kind"] == KIND);
    <[Value; 1]>::try_from(objects).map(|[cache]| cache).map_err(|caches| {
        let names: Vec<_> = caches.iter().map(|cache| cache["metadata"]["name"].to_string()).collect();
        SpecError(match names.len() {
            0 => format!("the manifest has no object with `kind: {KIND}`"),
            count => format!("the manifest has {count} caches ({}): keep one in the file", names.join(", ")),
        })
    })
}

/// A field with no value is a field that is not set, as in Kubernetes.
fn drop_nulls(json: &mut Value) {
    match json {
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

fn keys(json: &Value) -> impl Iterator<Item = &str> {
    json.as_object().into_iter().flat_map(|fields| fields.keys().map(String::as_str))
}

/// The spec, and the paths of the fields in it that mean nothing.
fn parse(json: &Value) -> Result<(CacheSpec, Vec<String>), SpecError> {
    if !json.is_object() {
        return Err(SpecError("spec: is required, with an origin or huggingFace indented under it".into()));
    }
    let mut unknown = Vec::new();
    // A step into an `Option` shows as `?`.
    let mut note = |path: serde_ignored::Path<'_>| unknown.push(format!("spec.{path}").replace(".?", ""));
    let spec = serde_path_to_error::deserialize(serde_ignored::Deserializer::new(json, &mut note))
        .map_err(|error| SpecError(format!("spec.{}: {}", error.path(), error.inner())))?;
    Ok((spec, unknown))
}

/// Suggests the field with the nearest name, wherever it is: wrong indentation is as common as a typo.
fn unknown_field(path: &str, spec: &CacheSpec) -> SpecError {
    fn split(path: &str) -> (&str, &str) {
        path.rsplit_once('.').unwrap_or(("", path))
    }
    let (parent, name) = split(path);
    let mut known = Vec::new();
    list_paths("spec", &serde_json::to_value(spec).unwrap_or_default(), &mut known);
    let distance = |other: &str| strsim::osa_distance(&name.to_lowercase(), &split(other).1.to_lowercase());
    let nearest = known.iter().min_by_key(|other| (distance(other), split(other).0 != parent));
    SpecError(match nearest.filter(|nearest| distance(nearest) <= name.len() / 3) {
        Some(nearest) => format!("unknown field {path:?}: did you mean {nearest}?"),
        None => {
            let siblings = known.iter().map(|other| split(other)).filter(|other| other.0 == parent);
            let names: Vec<_> = siblings.map(|(_, name)| name).collect();
            format!("unknown field {path:?}: {parent} has {}", names.join(", "))
        }
    })
}

fn list_paths(path: &str, json: &Value, paths: &mut Vec<String>) {
    for key in keys(json) {
        let inner = format!("{path}.{key}");
        list_paths(&inner, &json[key], paths);
        paths.push(inner);
    }
    for (index, item) in json.as_array().into_iter().flatten().enumerate() {
        list_paths(&format!("{path}.{index}"), item, paths);
    }
}
