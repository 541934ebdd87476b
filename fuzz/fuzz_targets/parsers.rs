//! Every parser that reads from a socket or a disk. An input's first byte chooses one.
//!
//! ```sh
//! cargo +nightly fuzz run --sanitizer none parsers -- -dict=fuzz/parsers.dict -max_total_time=300
//! ```
#![no_main]

use coopcache::s3::invariants::{check_batch, check_chunked, check_path, check_range, check_request};
use coopcache_coordinator::link::frame::check_decoder;
use coopcache_mesh::disk::check_format;

const PARSERS: [fn(&[u8]); 7] =
    [check_request, check_path, check_range, check_chunked, check_batch, check_decoder, check_format];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((choice, rest)) = input.split_first() {
        PARSERS[usize::from(*choice) % PARSERS.len()](rest);
    }
});
