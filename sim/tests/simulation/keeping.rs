//! A rule's `keep: Pinned` and `quota`.
