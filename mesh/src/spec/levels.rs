//! The choices that a spec makes by name.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::SpecError;

/// Declares an enum whose variants are spelled in a manifest as they are here. The first is the default.
macro_rules! choice {
    ($(#[$meta:meta])* $type:ident { $default:ident $(, $variant:ident)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
        pub enum $type {
            #[default]
            $default,
            $($variant,)*
        }

        impl $type {
            pub const ALL: [Self; [Self::$default $(, Self::$variant)*].len()] =
                [Self::$default $(, Self::$variant)*];

            pub const fn name(self) -> &'static str {
                match self {
                    Self::$default => stringify!($default),
                    $(Self::$variant => stringify!($variant),)*
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.name())
            }
        }

        /// Ignores case, for command lines.
        impl FromStr for $type {
            type Err = SpecError;

            fn from_str(text: &str) -> Result<Self, SpecError> {
                Self::ALL.into_iter().find(|choice| choice.name().eq_ignore_ascii_case(text)).ok_or_else(|| {
                    SpecError(format!("{text:?} is not one of {}", Self::ALL.map(Self::name).join(", ")))
                })
            }
        }

        super::units::schema!($type, { "type": "string", "enum": $type::ALL.map($type::name) });
    };
}

choice! {
    /// How local copies are kept current.
    Coherence { Invalidate, Validate, SingleCopy, Update, Ownership }
}

choice! {
    /// Where blocks are looked for and kept, and what happens to one that is evicted.
    Placement { Adaptive, Isolated, Hash, NChance, NChanceDist, SeDa, Hscc, Migrate, PgLru }
}

choice! {
    /// How buffers move between `PgLru` partitions.
    Repartition { LazyLimited, Fixed, NotLimited, Limited }
}

choice! {
    /// What an acknowledged write survives.
    FaultTolerance { WriteThrough, C, B, A }
}

choice! {
    /// Whether a rule's objects are cached, and how soon they are evicted.
    Keep { Normal, Never, Pinned }
}

choice! {
    /// Whether blocks are pooled across zones.
    Zones { Shared, Separate }
}

choice! {
    /// Where keys for the origin come from, when no Secret is named.
    CredentialSource { Environment, Anonymous, InstanceMetadata }
}

choice! {
    /// Where the bucket goes in a request to the origin.
    Addressing { Path, VirtualHost }
}

impl Placement {
    /// Whether its rule starts from a copy at the reader, which `SingleCopy` forbids.
    pub fn needs_local_copies(self) -> bool {
        !matches!(self, Self::Adaptive | Self::PgLru)
    }
}
