//! Reads traces: CSV files of `client,op,key,size` in request order, plain or gzipped.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use csv::ByteRecord;
use flate2::bufread::MultiGzDecoder;

/// The most reads in a trace, all of which are held in memory.
pub const MAX_READS: usize = 50_000_000;
/// Requests with no client go to each member in turn, in runs of this many.
const RUN: usize = 100;
const COLUMNS: [&str; 4] = ["client", "op", "key", "size"];
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// One read. It goes to member `client` modulo the number of members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub client: u32,
    pub key: u32,
}

/// Reads, in order.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub name: String,
    pub reads: Vec<Access>,
    /// How many reads at the start only warm the cache, and are not measured.
    pub warm_up: usize,
    /// Requests other than reads, which are left out.
    pub skipped: u64,
}

/// Numbers names from zero, as they first appear.
#[derive(Default)]
struct Numbering(HashMap<Vec<u8>, u32>);

impl Numbering {
    fn number(&mut self, name: &[u8]) -> u32 {
        let next = self.0.len() as u32;
        self.0.get(name).copied().unwrap_or_else(|| *self.0.entry(name.into()).or_insert(next))
    }
}

#[derive(Default)]
struct Parser {
    keys: Numbering,
    clients: Numbering,
    reads: usize,
    skipped: u64,
}

impl Trace {
    /// Several files, such as one from each sidecar, are taken to span the same time.
    pub fn load(paths: &[PathBuf]) -> Result<Self> {
        let mut parser = Parser::default();
        let mut timed = Vec::new();
        for path in paths {
            let reads = open(path).and_then(|input| parser.parse(input));
            let reads = reads.with_context(|| format!("cannot read the trace {}", path.display()))?;
            let len = reads.len() as f64;
            timed.extend(reads.into_iter().enumerate().map(|(index, access)| (index as f64 / len, access)));
        }
        ensure!(!timed.is_empty(), "the trace has no reads: it needs lines whose op is `get`");
        timed.sort_by(|a, b| a.0.total_cmp(&b.0));
        let names: Vec<_> =
            paths.iter().filter_map(|path| path.file_name()).map(|name| name.to_string_lossy()).collect();
        let reads = timed.into_iter().map(|(_, access)| access).collect();
        Ok(Self { name: names.join(", "), reads, warm_up: 0, skipped: parser.skipped })
    }
}

fn open(path: &Path) -> Result<Box<dyn Read>> {
    let mut file = BufReader::new(File::open(path)?);
    Ok(if file.fill_buf()?.starts_with(&GZIP_MAGIC) {
        Box::new(MultiGzDecoder::new(file))
    } else {
        Box::new(file)
    })
}

impl Parser {
    fn parse(&mut self, input: impl Read) -> Result<Vec<Access>> {
        let mut csv = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(input);
        let (mut record, mut reads) = (ByteRecord::new(), Vec::new());
        while csv.read_byte_record(&mut record)? {
            let line = record.position().map_or(0, csv::Position::line);
            let field = |index| record.get(index).unwrap_or_default().trim_ascii();
            ensure!(
                record.len() == COLUMNS.len() && !field(2).is_empty(),
                "line {line} is not `{}`, in which only client and size may be empty",
                COLUMNS.join(","),
            );
            match field(1).to_ascii_lowercase().as_slice() {
                b"get" => {}
                // The header, which comes again wherever files were joined.
                b"op" => continue,
                b"put" | b"delete" | b"head" => {
                    self.skipped += 1;
                    continue;
                }
                _ => bail!("the op on line {line} is not get, put, delete or head"),
            }
            self.reads += 1;
            ensure!(self.reads <= MAX_READS, "it has more than {MAX_READS} reads: replay a part of it");
            reads
                .push(Access { client: self.client(field(0), reads.len()), key: self.keys.number(field(2)) });
        }
        Ok(reads)
    }

    /// A small number stands for itself. Names and hashes, which sidecars record, are numbered.
    fn client(&mut self, name: &[u8], position: usize) -> u32 {
        match str::from_utf8(name).ok().and_then(|name| name.parse::<u16>().ok()) {
            Some(number) => number.into(),
            None if name.is_empty() => (position / RUN) as u32,
            None => self.clients.number(name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Vec<(u32, u32)>> {
        let reads = Parser::default().parse(text.as_bytes())?;
        Ok(reads.into_iter().map(|access| (access.client, access.key)).collect())
    }

    #[test]
    fn keeps_reads_and_numbers_names() {
        let text = "\u{feff}client,op,key,size\r\n7,get,a,1\r\n7,put,b,1\r\n3000000000,GET,\"b,c\",\r\npod,get,a,\r\n";
        assert_eq!(parse(text).unwrap(), [(7, 0), (0, 1), (1, 0)]);
    }

    #[test]
    fn deals_reads_with_no_client_in_runs() {
        let reads = parse(&",get,k,\n".repeat(201)).unwrap();
        assert_eq!([0, 99, 100, 200].map(|index| reads[index].0), [0, 0, 1, 2]);
    }

    #[test]
    fn names_the_line_that_is_wrong() {
        for wrong in ["0,get,1", "0,get,,5", "0,fetch,1,5"] {
            let error = parse(&format!("client,op,key,size\n{wrong}\n")).unwrap_err();
            assert!(error.to_string().contains("line 2"), "{error}");
        }
    }
}
