//! A sidecar that pools the memory of pods into one coherent S3 cache.

pub mod origin;
pub mod s3;
