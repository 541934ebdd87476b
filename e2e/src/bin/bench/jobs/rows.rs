//! The jobs, and their sizes.

use clap::ValueEnum;

use super::light::Pattern;
use super::origin::Link;
use crate::rig::{MIB, Rig};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Name {
    Safetensors,
    Aws,
    S5cmd,
    S3fs,
    /// The second epoch, after `revalidateAfter`
    S3fsLate,
    Tar,
    Duckdb,
    Pyarrow,
    Lance,
    SmartOpen,
    Upload,
    Checkpoint,
    /// All four of the next
    Ranges,
    #[value(name = "ranges-1")]
    Ranges1,
    #[value(name = "ranges-3")]
    Ranges3,
    #[value(name = "ranges-1-far")]
    Ranges1Far,
    #[value(name = "ranges-3-far")]
    Ranges3Far,
    Get,
    Random,
    HangUp,
    Crowd,
    /// The CPU of a large remote hit
    RemoteCpu,
}

pub enum Reader {
    /// A job in `clients.py`, and the data set in `generate.py` that it reads.
    Python(&'static str, Option<&'static str>),
    /// On an object of this size.
    Light(Pattern, usize),
}

pub struct Row {
    pub title: &'static str,
    pub reader: Reader,
    pub members: usize,
    pub link: Link,
    pub rounds: usize,
}

impl Name {
    pub fn is_ranges(self) -> bool {
        matches!(self, Self::Ranges1 | Self::Ranges3 | Self::Ranges1Far | Self::Ranges3Far)
    }

    /// Whether it reads data that fits the ring, and that it has not just written.
    pub fn runs_warm(self) -> bool {
        !self.is_ranges() && !matches!(self, Self::Upload | Self::Checkpoint | Self::HangUp | Self::Crowd)
    }

    pub fn is_sparse(self) -> bool {
        matches!(self, Self::Duckdb | Self::Pyarrow | Self::Lance | Self::SmartOpen | Self::Random)
    }

    /// `None` for a name that is not one race of a cold ring.
    pub fn row(self, rig: &Rig) -> Option<Row> {
        let row = |title, reader, rounds| Row { title, reader, members: 3, link: Link::NEAR, rounds };
        let python = |title, job, data, rounds| row(title, Reader::Python(job, Some(data)), rounds);
        let light = |title, pattern, size, rounds| row(title, Reader::Light(pattern, size * MIB), rounds);
        let ranges = |title, members, link, rounds| {
            let size = rig.pick(if members == 1 { 512 } else { 1024 }, 256);
            Row { members, link, ..light(title, Pattern::Ranges, size, rounds) }
        };
        Some(match self {
            Self::Safetensors => python("safetensors, by parallel ranges", "safetensors", "model", 3),
            Self::Aws => python("aws s3 cp", "aws", "model", 3),
            Self::S5cmd => python("s5cmd cp", "s5cmd", "model", 3),
            Self::S3fs => python("s3fs, a shuffled epoch", "s3fs", "images", 1),
            Self::Tar => python("tar shards, in order", "tar", "shards", 1),
            Self::Duckdb => python("DuckDB, 2 columns of 100", "duckdb", "wide", 3),
            Self::Pyarrow => python("pyarrow, 2 columns of 100", "pyarrow", "wide", 3),
            Self::Lance => python("Lance, 100 random rows", "lance", "vectors", 3),
            Self::SmartOpen => python("smart_open, 20 seeks", "smart_open", "model", 3),
            Self::Upload => row("checkpoint, written", Reader::Python("upload", None), 1),
            Self::Checkpoint => row("checkpoint, read back", Reader::Python("checkpoint", None), 1),
            Self::Ranges1 => ranges("32 ranges, 1 member", 1, Link::NEAR, 3),
            Self::Ranges3 => ranges("32 ranges, 3 members", 3, Link::NEAR, 3),
            Self::Ranges1Far => ranges("32 ranges, 1 member, far", 1, Link::FAR, 1),
            Self::Ranges3Far => ranges("32 ranges, 3 members, far", 3, Link::FAR, 1),
            Self::Get => light("one large GET", Pattern::Whole, 256, 1),
            Self::Random => light("random reads of 4 KiB", Pattern::Random, 256, 3),
            Self::HangUp => light("reads that hang up", Pattern::HangUp, 256, 3),
            Self::Crowd => light("a crowd on one object", Pattern::Crowd, 32, 3),
            Self::S3fsLate | Self::Ranges | Self::RemoteCpu => return None,
        })
    }
}
