//! The checksums that S3 clients send with a body.

use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use crc_fast::CrcAlgorithm;
use http::{HeaderName, HeaderValue};
use md5::{Digest, Md5};

use super::refusal::Refusal;

#[derive(Clone, Copy, Debug)]
enum Function {
    Crc(CrcAlgorithm),
    Sha(&'static digest::Algorithm),
    Md5,
    /// Only the origin checks it.
    Foreign,
}

/// One of the `x-amz-checksum-*` headers.
#[derive(Clone, Copy, Debug)]
pub struct Algorithm {
    name: &'static str,
    function: Function,
    bytes: usize,
}

const fn algorithm(name: &'static str, function: Function, bytes: usize) -> Algorithm {
    Algorithm { name, function, bytes }
}

static ALGORITHMS: [Algorithm; 10] = [
    algorithm("x-amz-checksum-crc32", Function::Crc(CrcAlgorithm::Crc32IsoHdlc), 4),
    algorithm("x-amz-checksum-crc32c", Function::Crc(CrcAlgorithm::Crc32Iscsi), 4),
    algorithm("x-amz-checksum-crc64nvme", Function::Crc(CrcAlgorithm::Crc64Nvme), 8),
    algorithm("x-amz-checksum-md5", Function::Md5, 16),
    algorithm("x-amz-checksum-sha1", Function::Sha(&digest::SHA1_FOR_LEGACY_USE_ONLY), 20),
    algorithm("x-amz-checksum-sha256", Function::Sha(&digest::SHA256), 32),
    algorithm("x-amz-checksum-sha512", Function::Sha(&digest::SHA512), 64),
    algorithm("x-amz-checksum-xxhash128", Function::Foreign, 16),
    algorithm("x-amz-checksum-xxhash3", Function::Foreign, 8),
    algorithm("x-amz-checksum-xxhash64", Function::Foreign, 8),
];

impl Algorithm {
    pub fn of_header(name: &[u8]) -> Option<Self> {
        ALGORITHMS.iter().find(|known| known.name.as_bytes().eq_ignore_ascii_case(name)).copied()
    }

    pub fn header(self) -> HeaderName {
        HeaderName::from_static(self.name)
    }

    pub fn is_checked_here(self) -> bool {
        !matches!(self.function, Function::Foreign)
    }

    /// The length of `name:value`.
    pub fn line_len(self) -> usize {
        self.name.len() + 1 + self.bytes.div_ceil(3) * 4
    }

    pub fn start(self) -> Checksum {
        let state = match self.function {
            Function::Crc(crc) => State::Crc(Box::new(crc_fast::Digest::new(crc))),
            Function::Sha(sha) => State::Sha(Box::new(digest::Context::new(sha))),
            Function::Md5 => State::Md5(Md5::new()),
            Function::Foreign => State::Foreign,
        };
        Checksum { algorithm: self, state }
    }
}

enum State {
    Crc(Box<crc_fast::Digest>),
    Sha(Box<digest::Context>),
    Md5(Md5),
    Foreign,
}

/// A checksum of the bytes so far.
pub struct Checksum {
    pub algorithm: Algorithm,
    state: State,
}

impl Checksum {
    pub fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            State::Crc(crc) => crc.update(data),
            State::Sha(sha) => sha.update(data),
            State::Md5(md5) => md5.update(data),
            State::Foreign => {}
        }
    }

    /// Compares it with what the app claims, and returns that as a header's value.
    pub fn verify(self, claimed: &[u8]) -> Result<HeaderValue, Refusal> {
        let Algorithm { name, bytes, .. } = self.algorithm;
        let decoded = STANDARD.decode(claimed).ok().filter(|decoded| decoded.len() == bytes);
        let (Some(decoded), Ok(value)) = (decoded, HeaderValue::from_bytes(claimed)) else {
            return Err(Refusal::bad("InvalidRequest", format!("The value of {name} is invalid.")));
        };
        let matches = match self.state {
            State::Crc(crc) => crc.finalize().to_be_bytes().ends_with(&decoded),
            State::Sha(sha) => sha.finish().as_ref() == decoded,
            State::Md5(md5) => md5.finalize()[..] == decoded,
            State::Foreign => true,
        };
        if matches { Ok(value) } else { Err(bad_digest(name)) }
    }
}

pub fn bad_digest(header: &str) -> Refusal {
    Refusal::bad("BadDigest", format!("The {header} that you specified does not match the body."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_algorithm_gives_its_published_check_value() {
        for (name, check) in [
            ("crc32", "cbf43926"),
            ("crc32c", "e3069283"),
            ("CRC64NVME", "ae8b14860a799888"),
            ("md5", "25f9e794323b453885f5181f1b624d0b"),
            ("sha1", "f7c3bc1d808e04732adf679965ccc34ca7ae3441"),
            ("sha256", "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225"),
        ] {
            let algorithm = Algorithm::of_header(format!("x-amz-checksum-{name}").as_bytes()).unwrap();
            let claimed = STANDARD.encode(hex::decode(check).unwrap());
            let verify = |body: &[u8]| {
                let mut checksum = algorithm.start();
                body.chunks(4).for_each(|piece| checksum.update(piece));
                checksum.verify(claimed.as_bytes()).map(drop).map_err(|refusal| refusal.code)
            };
            assert_eq!((verify(b"123456789"), verify(b"123456780")), (Ok(()), Err("BadDigest")), "{name}");
            assert_eq!(algorithm.line_len(), format!("x-amz-checksum-{name}:{claimed}").len());
        }
    }
}
