//! Where a coordinator keeps its views.

use futures::future::BoxFuture;

/// Names one stored state, as a Kubernetes `resourceVersion` does.
pub type Revision = String;

/// One durable JSON document with compare-and-swap.
pub trait Store: Send + Sync + 'static {
    fn load(&self) -> BoxFuture<'_, Result<Option<(Revision, String)>, StoreError>>;

    /// Stores `state` if the stored revision is `expected`, which is `None` for the first.
    fn replace(
        &self,
        expected: Option<Revision>,
        state: String,
    ) -> BoxFuture<'_, Result<Revision, StoreError>>;
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("another coordinator has stored a newer state")]
    Conflict,
    /// A `replace` may or may not have taken effect.
    #[error("the store failed: {0}")]
    Failed(String),
}
