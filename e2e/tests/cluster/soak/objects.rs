//! Objects that say which they are, so that every byte of any read can be checked.

use coopcache_e2e::content;

/// An object's number holds its length in this many low bits.
const LENGTH_BITS: u32 = 24;
/// Together they are twice the ring's memory.
pub const DATASET: u64 = 96;
pub const PINNED: u64 = 3;
pub const MODEL: &str = "acme/model";
pub const MODEL_SEED: u64 = 1;
pub const MODEL_SIZE: usize = 3 << 20;

pub fn number(serial: u64, len: u64) -> u64 {
    serial << LENGTH_BITS | len
}

pub fn len(number: u64) -> usize {
    (number % (1 << LENGTH_BITS)) as usize
}

pub fn bytes(number: u64) -> Vec<u8> {
    [&number.to_le_bytes()[..], &content(number, len(number).saturating_sub(8))].concat()
}

/// The number of the object that this is, whole and unmixed.
pub fn identify(body: &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(*body.first_chunk()?)).filter(|&number| body == bytes(number))
}

/// The key and the number of an object that the origin has from the start.
pub fn fixed(index: u64) -> (String, u64) {
    let folder = if index < DATASET { "data" } else { "pinned" };
    (format!("{folder}/{index:03}"), number(index, 1_200_000 + index))
}

#[test]
fn a_changed_cut_or_mixed_object_is_not_identified() {
    let [first, second] = [1, 2].map(|serial| number(serial, 1000));
    let mut body = bytes(first);
    assert_eq!(identify(&body), Some(first));
    assert_eq!(identify(&body[..999]), None);
    assert_eq!(identify(&[&body[..500], &bytes(second)[500..]].concat()), None);
    body[999] ^= 1;
    assert_eq!(identify(&body), None);
}
