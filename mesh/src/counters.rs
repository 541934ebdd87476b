//! Counts of what a member did. A sidecar exports them as metrics, and the simulator reads the
//! same ones to prove that rare branches ran.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A number that only grows.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn bump(&self) {
        self.add(1);
    }

    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// One reading. A name that ends in `_total` is a counter's, and any other a gauge's.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    /// Without the `coopcache_` prefix.
    pub name: &'static str,
    pub label: Option<(&'static str, &'static str)>,
    pub help: &'static str,
    pub value: f64,
}

impl Sample {
    pub fn gauge(name: &'static str, help: &'static str, value: f64) -> Self {
        Self { name, label: None, help, value }
    }
}

/// Declares a struct of [`Counter`]s, each with its metric's name and help.
///
/// ```
/// coopcache_mesh::counters! {
///     struct Doors {
///         "doors_opened_total", "Doors opened." => opened;
///         "doors_shut_total", "Doors shut, by cause." => "cause" { wind, hand };
///     }
/// }
/// let doors = Doors::default();
/// doors.wind.bump();
/// assert_eq!(doors.samples()[1].label, Some(("cause", "wind")));
/// ```
#[macro_export]
macro_rules! counters {
    ($(#[$meta:meta])* $vis:vis struct $type:ident {
        $($name:literal, $help:literal => $($field:ident)? $($label:literal { $($value:ident),+ $(,)? })?;)+
    }) => {
        $(#[$meta])*
        #[derive(Debug, Default)]
        $vis struct $type {
            $($(pub $field: $crate::counters::Counter,)? $($(pub $value: $crate::counters::Counter,)+)?)+
        }

        impl $type {
            pub fn samples(&self) -> Vec<$crate::counters::Sample> {
                let mut samples = Vec::new();
                $(
                    let sample = |label, counter: &$crate::counters::Counter| $crate::counters::Sample {
                        name: $name, label, help: $help, value: counter.get() as f64,
                    };
                    $(samples.extend([sample(None, &self.$field)]);)?
                    $(samples.extend([$(sample(Some(($label, stringify!($value))), &self.$value)),+]);)?
                )+
                samples
            }
        }
    };
}
