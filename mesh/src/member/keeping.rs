//! What a member holds under each rule.
