//! One certificate authority for all replicas, kept in a Secret and rotated.
//!
//! Each authority is signed by the one before it, and its bundle holds that one too. So replicas,
//! webhook configurations and members may take up a rotation in any order.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use arc_swap::ArcSwap;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use coopcache_coordinator::authority::{AUTHORITY_LIFETIME, Authority, MEMBER_LIFETIME};
use k8s_openapi::ByteString;
use k8s_openapi::api::admissionregistration::v1::{
    MutatingWebhookConfiguration, ValidatingWebhookConfiguration,
};
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ApiResource, DynamicObject, Patch, PatchParams, PostParams};
use kube::{Api, Client, ResourceExt};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::json;
use tokio_rustls::TlsAcceptor;

use crate::api;
use crate::settings::Settings;

const SECRET_KEY: &str = "authority.pem";
/// On the Secret, with any value: rotate at once.
const ROTATE_ANNOTATION: &str = "coopcache.io/rotate";
/// By this age of an authority, everything that the one before it issued has expired.
const FORGET_AFTER: Duration = MEMBER_LIFETIME.saturating_mul(2);

/// An authority, and this replica's webhook certificate from it.
pub struct Issued {
    pub authority: Arc<Authority>,
    pub webhook: TlsAcceptor,
}

pub struct Certificates {
    client: Client,
    settings: Settings,
    current: ArcSwap<Issued>,
    salt: ArcSwap<String>,
}

impl Certificates {
    /// Reads the authority, or makes the first.
    pub async fn load(client: Client, settings: Settings) -> anyhow::Result<Self> {
        let (authority, salt) = stored_authority(&client, &settings, &Authority::generate()?).await?;
        let current = ArcSwap::from_pointee(issue(authority, &settings)?);
        Ok(Self { client, settings, current, salt: ArcSwap::from_pointee(salt) })
    }

    pub fn current(&self) -> Arc<Issued> {
        self.current.load_full()
    }

    /// The Secret's UID: random, shared by all replicas, and unchanged by a rotation or by any release.
    pub fn salt(&self) -> Arc<String> {
        self.salt.load_full()
    }

    /// Rotates the authority if that is due, or takes up another replica's rotation. Returns a new one.
    pub async fn refresh(&self) -> anyhow::Result<Option<Arc<Authority>>> {
        let known = self.current().authority.clone();
        let (stored, salt) = stored_authority(&self.client, &self.settings, &known).await?;
        self.salt.store(Arc::new(salt));
        if stored.bundle() == known.bundle() {
            return Ok(None);
        }
        tracing::info!("the certificate authority has changed");
        self.current.store(Arc::new(issue(stored, &self.settings)?));
        Ok(Some(self.current().authority.clone()))
    }

    /// Makes the API server trust the webhooks. The chart leaves `caBundle` out, so this is no drift from it.
    pub async fn publish(&self) -> anyhow::Result<()> {
        let bundle = BASE64_STANDARD.encode(self.current().authority.bundle());
        let name = &self.settings.name;
        let kinds = [
            ApiResource::erase::<MutatingWebhookConfiguration>(&()),
            ApiResource::erase::<ValidatingWebhookConfiguration>(&()),
        ];
        for kind in kinds {
            let configurations = Api::<DynamicObject>::all_with(self.client.clone(), &kind);
            let found = api::call(configurations.get(name)).await?;
            let webhooks = found.data["webhooks"].as_array().into_iter().flatten();
            let changes: Vec<_> = webhooks
                .filter(|webhook| webhook["clientConfig"]["caBundle"] != bundle)
                .map(|webhook| json!({"name": webhook["name"], "clientConfig": {"caBundle": bundle}}))
                .collect();
            if !changes.is_empty() {
                let options = PatchParams { field_manager: Some(api::MANAGER.into()), ..Default::default() };
                api::call(configurations.patch(
                    name,
                    &options,
                    &Patch::Strategic(json!({"webhooks": changes})),
                ))
                .await?;
            }
        }
        Ok(())
    }
}

/// The authority in the Secret, after any change that is due, and the Secret's UID. With no Secret, `fallback`
/// is stored: running members trust nothing else, so a Secret deleted by mistake comes back as it was.
async fn stored_authority(
    client: &Client,
    settings: &Settings,
    fallback: &Authority,
) -> anyhow::Result<(Authority, String)> {
    let secrets = Api::<Secret>::namespaced(client.clone(), &settings.namespace);
    let name = format!("{}-authority", settings.name);
    let options = PostParams::default();
    let secret = match api::find(secrets.get(&name)).await? {
        None => {
            let mut secret = holding(Secret::default(), fallback);
            secret.metadata.name = Some(name.clone());
            secret.labels_mut().insert("app.kubernetes.io/managed-by".into(), api::MANAGER.into());
            api::call(secrets.create(&options, &secret)).await?
        }
        Some(mut secret) => {
            let is_asked = secret.annotations_mut().remove(ROTATE_ANNOTATION).is_some();
            let rotate_after = if is_asked { Duration::ZERO } else { settings.rotate_after.0 };
            match successor(authority_in(&secret)?, rotate_after, SystemTime::now())? {
                Some(next) => api::call(secrets.replace(&name, &options, &holding(secret, &next))).await?,
                None => secret,
            }
        }
    };
    Ok((authority_in(&secret)?, secret.uid().context("the Secret has no UID")?))
}

fn holding(secret: Secret, authority: &Authority) -> Secret {
    Secret { data: Some([(SECRET_KEY.into(), ByteString(authority.to_pem().into()))].into()), ..secret }
}

fn authority_in(secret: &Secret) -> anyhow::Result<Authority> {
    let pem = secret.data.as_ref().and_then(|data| data.get(SECRET_KEY)).map_or(&[][..], |pem| &pem.0);
    Authority::from_pem(&String::from_utf8_lossy(pem)).with_context(|| {
        format!(
            "{SECRET_KEY} in the Secret {} is damaged: restore it, or delete the Secret",
            secret.name_any()
        )
    })
}

/// What should replace `authority` at `now`, if anything.
fn successor(
    mut authority: Authority,
    rotate_after: Duration,
    now: SystemTime,
) -> anyhow::Result<Option<Authority>> {
    let age = now.duration_since(authority.expires() - AUTHORITY_LIFETIME).unwrap_or_default();
    if age >= rotate_after.min(AUTHORITY_LIFETIME / 2) {
        return Ok(Some(authority.rotate()?));
    }
    let trusted = authority.bundle();
    if age >= FORGET_AFTER {
        authority.forget_predecessors();
    }
    Ok((authority.bundle() != trusted).then_some(authority))
}

/// The webhook's key never leaves this process, and is replaced with each authority.
fn issue(authority: Authority, settings: &Settings) -> anyhow::Result<Issued> {
    let identity = authority.issue_server(&[settings.service_host()], AUTHORITY_LIFETIME)?;
    let chain = CertificateDer::pem_slice_iter(identity.chain.as_bytes()).collect::<Result<_, _>>()?;
    let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes())?;
    let config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    Ok(Issued { authority: Arc::new(authority), webhook: Arc::new(config).into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_authority_is_rotated_when_due_and_its_predecessor_is_forgotten_later() {
        let days = |count: u64| Duration::from_hours(24 * count);
        let roots_after = |authority: &Authority, age| {
            let copy = Authority::from_pem(&authority.to_pem()).unwrap();
            let next = successor(copy, days(365), SystemTime::now() + age).unwrap();
            next.map(|next| next.bundle().matches("BEGIN").count())
        };
        let first = Authority::generate().unwrap();
        assert_eq!(roots_after(&first, days(364)), None);
        assert_eq!(roots_after(&first, days(366)), Some(2));
        let second = first.rotate().unwrap();
        assert_eq!(roots_after(&second, MEMBER_LIFETIME), None);
        assert_eq!(roots_after(&second, days(5)), Some(1));
    }
}
