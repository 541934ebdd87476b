//! A ring's state, in a ConfigMap in the operator's namespace.
//!
//! It outlives its cache and that cache's namespace, until the ring has disbanded. So deletion
//! needs no finalizer, and is finished even if it happens while the operator is down.

use std::sync::Arc;

use coopcache_coordinator::store::{Revision, Store, StoreError};
use futures::future::BoxFuture;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{DeleteParams, ListParams, ObjectMeta, PostParams};
use kube::{Api, ResourceExt};

use crate::api::{self, ApiError};
use crate::operator::Operator;
use crate::resource::CacheId;

/// Holds the name of the operator that the ring belongs to.
const OWNER_LABEL: &str = "coopcache.io/ring-of";
/// Holds the cache's id.
const CACHE_ANNOTATION: &str = "coopcache.io/ring";
const STATE_KEY: &str = "state.json";

pub struct RingStore {
    operator: Arc<Operator>,
    cache: CacheId,
    name: String,
}

fn config_maps(operator: &Operator) -> Api<ConfigMap> {
    Api::namespaced(operator.client.clone(), &operator.settings.namespace)
}

fn failed(error: ApiError) -> StoreError {
    StoreError::Failed(error.to_string())
}

impl RingStore {
    pub fn new(operator: Arc<Operator>, cache: CacheId) -> Self {
        Self { name: format!("ring-{}", cache.uid), operator, cache }
    }

    /// Every cache that has a stored state, deleted ones too.
    pub async fn list(operator: &Operator) -> Result<Vec<CacheId>, ApiError> {
        let ours = ListParams::default().labels(&format!("{OWNER_LABEL}={}", operator.settings.name));
        let stored = api::call(config_maps(operator).list_metadata(&ours)).await?;
        Ok(stored
            .iter()
            .filter_map(|state| CacheId::parse(state.annotations().get(CACHE_ANNOTATION)?))
            .collect())
    }

    pub async fn exists(&self) -> Result<bool, ApiError> {
        Ok(api::find(config_maps(&self.operator).get_metadata(&self.name)).await?.is_some())
    }

    pub async fn delete(&self) -> Result<(), ApiError> {
        api::find(config_maps(&self.operator).delete(&self.name, &DeleteParams::default())).await.map(drop)
    }
}

impl Store for RingStore {
    fn load(&self) -> BoxFuture<'_, Result<Option<(Revision, String)>, StoreError>> {
        Box::pin(async {
            let stored = api::find(config_maps(&self.operator).get(&self.name)).await.map_err(failed)?;
            Ok(stored.map(|stored| {
                let state = stored.data.and_then(|mut data| data.remove(STATE_KEY));
                (stored.metadata.resource_version.unwrap_or_default(), state.unwrap_or_default())
            }))
        })
    }

    fn replace(
        &self,
        expected: Option<Revision>,
        state: String,
    ) -> BoxFuture<'_, Result<Revision, StoreError>> {
        let metadata = ObjectMeta {
            name: Some(self.name.clone()),
            labels: Some([(OWNER_LABEL.into(), self.operator.settings.name.clone())].into()),
            annotations: Some([(CACHE_ANNOTATION.into(), self.cache.to_string())].into()),
            resource_version: expected,
            ..Default::default()
        };
        let next =
            ConfigMap { metadata, data: Some([(STATE_KEY.into(), state)].into()), ..Default::default() };
        Box::pin(async move {
            let _timer = self.operator.metrics.store_seconds.start_timer();
            let (maps, options) = (config_maps(&self.operator), PostParams::default());
            let stored = match next.metadata.resource_version {
                Some(_) => api::call(maps.replace(&self.name, &options, &next)).await,
                None => api::call(maps.create(&options, &next)).await,
            };
            match stored {
                Ok(stored) => Ok(stored.resource_version().unwrap_or_default()),
                Err(error) if error.is_conflict() || error.is_not_found() => Err(StoreError::Conflict),
                Err(error) => Err(failed(error)),
            }
        })
    }
}
