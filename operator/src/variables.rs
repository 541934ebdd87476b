//! Keeps the values of `sidecar.env` out of the webhook's answers.
//!
//! The webhook cannot tell the API server from any other caller. So a sidecar is given references
//! to a ConfigMap beside its cache, which the kubelet resolves. The ConfigMap never changes and is
//! named for its contents, so a pod keeps the values that it was created with.

use std::collections::BTreeMap;

use anyhow::{anyhow, ensure};
use aws_lc_rs::hmac;
use coopcache_mesh::spec::{CacheSpec, EnvVar, Verbatim};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use crate::api::{self, ApiError};
use crate::resource::CacheId;

/// A spec with no text of a value in `sidecar.env`, and the ConfigMap that has that text, if any.
pub struct Concealed {
    pub spec: CacheSpec,
    pub values: Option<ConfigMap>,
}

/// Callers see the ConfigMap's name and a digest of the spec. `salt` keeps them from testing guesses on those.
pub fn conceal(spec: &CacheSpec, cache: &CacheId, salt: &str) -> Concealed {
    let own = &spec.sidecar.env;
    let key = hmac::Key::new(hmac::HMAC_SHA256, salt.as_bytes());
    let tag = hmac::sign(&key, json!([cache.uid, own]).to_string().as_bytes());
    let suffix = hex::encode(&tag.as_ref()[..8]);
    let map = format!("{}-env-{suffix}", cache.name);

    let (mut env, mut data) = (Vec::new(), BTreeMap::new());
    let mut refer = |name: String, text: String| {
        let key = data.len().to_string();
        // Optional, since the ConfigMap goes with the cache, and a sidecar must restart even then.
        let source = json!({"name": map, "key": key, "optional": true});
        data.insert(key, text);
        let value_from = Verbatim([("configMapKeyRef".into(), source)].into_iter().collect());
        EnvVar { name, value: None, value_from: Some(value_from) }
    };
    for (index, variable) in own.iter().enumerate() {
        let name = variable.name.clone();
        match &parts(variable.value.as_deref().unwrap_or_default(), &own[..index])[..] {
            [] => env.push(variable.clone()),
            [Part::Text(text)] => env.push(refer(name, text.clone())),
            // Kubernetes expands nothing in a ConfigMap, so each run of text gets a variable of its own.
            parts => {
                let mut value = String::new();
                for (place, part) in parts.iter().enumerate() {
                    value += &match part {
                        Part::Reference(other) => format!("$({other})"),
                        Part::Text(text) => {
                            let helper = format!("COOPCACHE_TEXT_{index}_{place}");
                            env.push(refer(helper.clone(), text.clone()));
                            format!("$({helper})")
                        }
                    };
                }
                env.push(EnvVar { name, value: Some(value), value_from: None });
            }
        }
    }
    let values = (!data.is_empty()).then(|| ConfigMap {
        metadata: ObjectMeta {
            name: Some(map),
            namespace: Some(cache.namespace.clone()),
            labels: Some([("app.kubernetes.io/managed-by".into(), api::MANAGER.into())].into()),
            owner_references: Some(vec![cache.as_owner()]),
            ..Default::default()
        },
        immutable: Some(true),
        data: Some(data),
        ..Default::default()
    });
    let mut spec = spec.clone();
    spec.sidecar.env = env;
    Concealed { spec, values }
}

enum Part<'a> {
    Text(String),
    Reference(&'a str),
}

/// Reads a value as the kubelet does: `$$` is `$`, and `$(NAME)` is text unless there is such a variable.
fn parts<'a>(mut rest: &'a str, earlier: &[EnvVar]) -> Vec<Part<'a>> {
    let (mut parts, mut text) = (Vec::new(), String::new());
    let last_bracket = rest.rfind(')').map_or(usize::MAX, |at| rest.len() - at);
    while let Some((before, after)) = rest.split_once('$') {
        text += before;
        // Searching in vain after every `$(` would take quadratic time.
        let opened = after.strip_prefix('(').filter(|it| it.len() >= last_bracket);
        let Some((name, tail)) = opened.and_then(|it| it.split_once(')')) else {
            text.push('$');
            rest = after.strip_prefix('$').unwrap_or(after);
            continue;
        };
        if is_given(name) || earlier.iter().any(|variable| variable.name == name) {
            parts.extend((!text.is_empty()).then(|| Part::Text(std::mem::take(&mut text))));
            parts.push(Part::Reference(name));
        } else {
            text += &format!("$({name})");
        }
        rest = tail;
    }
    text += rest;
    parts.extend((!text.is_empty()).then_some(Part::Text(text)));
    parts
}

/// Whether the name is like those that the operator gives a sidecar, or the kubelet gives for a Service.
fn is_given(name: &str) -> bool {
    name.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
        && (name.starts_with("COOPCACHE_") || name.ends_with("_SERVICE_HOST") || name.contains("_PORT"))
}

/// Makes the ConfigMap, unless it is there.
pub async fn store(client: &Client, values: &ConfigMap) -> anyhow::Result<()> {
    let name = values.name_any();
    let maps = Api::<ConfigMap>::namespaced(client.clone(), &values.namespace().unwrap_or_default());
    let failed = |error| match error {
        // An admission policy's message may quote the values.
        ApiError::Refused(status) => anyhow!(
            "the API server refused the ConfigMap {name} with {}: check the operator's rights, and the \
             namespace's quotas and policies",
            status.code
        ),
        unanswered => anyhow!(unanswered),
    };
    // Read first, since even a creation that conflicts counts against a quota.
    let found = match api::find(maps.get(&name)).await.map_err(failed)? {
        Some(found) => found,
        None => match api::call(maps.create(&PostParams::default(), values)).await {
            Ok(made) => made,
            // Pods that are created together race for it.
            Err(error) => api::call(maps.get(&name)).await.map_err(|_| failed(error))?,
        },
    };
    ensure!(found.data == values.data, "the ConfigMap {name} holds other values: delete it");
    Ok(())
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::prelude::BASE64_STANDARD;
    use serde_json::Value;

    use super::*;
    use crate::inject::tests::with_sidecar;
    use crate::inject::{Sidecar, inject};

    /// The patch for a pod, the digest, and the ConfigMap.
    fn injected(env: &str, salt: &str) -> (String, String, Option<ConfigMap>) {
        with_sidecar(&format!("origin: {{}}, sidecar: {{env: [{env}]}}"), true, |sidecar| {
            let Concealed { spec, values } = conceal(sidecar.spec, sidecar.cache, salt);
            assert_eq!(values.is_none(), spec == *sidecar.spec);
            let sidecar = Sidecar { spec: &spec, ..*sidecar };
            let pod = serde_json::from_value(json!({"spec": {"containers": [{"name": "app"}]}})).unwrap();
            (Value::from(inject(&pod, &sidecar).unwrap().patch).to_string(), sidecar.digest(), values)
        })
    }

    #[test]
    fn a_patch_has_no_text_of_a_value_and_nothing_to_test_a_guess_on() {
        let env = "{name: A, value: hunter2}, {name: B, value: 'hunter2$(A)$(hunter2)'}";
        let (patch, digest, values) = injected(env, "salt");
        assert!(!patch.contains("hunter2") && !patch.contains(&BASE64_STANDARD.encode("hunter")), "{patch}");
        assert!(patch.contains(r#""value":"$(COOPCACHE_TEXT_1_0)$(A)$(COOPCACHE_TEXT_1_2)""#), "{patch}");
        let values = values.unwrap();
        assert!(patch.contains(&values.name_any()));
        assert_eq!(json!(values.data), json!({"0": "hunter2", "1": "hunter2", "2": "$(hunter2)"}));

        assert_eq!(injected(env, "salt").1, digest);
        assert_ne!(injected(env, "another").1, digest);
        assert_ne!(injected(&env.replace('2', "3"), "salt").1, digest);
    }

    #[test]
    fn a_spec_with_no_text_to_hide_stays_as_it_is() {
        for env in ["", "{name: A}, {name: B, valueFrom: {secretKeyRef: {name: s, key: k}}}"] {
            assert_eq!(injected(env, "salt").2, None);
        }
    }

    #[test]
    fn a_value_is_read_as_the_kubelet_reads_it() {
        let earlier = [EnvVar { name: "A".into(), ..Default::default() }];
        let show = |part| match part {
            Part::Text(text) => text,
            Part::Reference(name) => format!("<{name}>"),
        };
        for (value, read) in [
            ("é$(A)$(A)y", "é<A><A>y"),
            ("$$(A) $$$(A) $é $", "$(A) $<A> $é $"),
            ("$(B) $(B$$) $() $(A $$", "$(B) $(B$$) $() $(A $"),
            ("$(COOPCACHE_NODE):$(PROXY_SERVICE_PORT)", "<COOPCACHE_NODE>:<PROXY_SERVICE_PORT>"),
        ] {
            assert_eq!(parts(value, &earlier).into_iter().map(show).collect::<String>(), read);
        }
    }
}
