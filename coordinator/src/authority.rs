//! The certificate authority that members and their coordinator trust.

use std::fmt;
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use coopcache_mesh::{MemberId, PodId};
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PublicKeyData, SubjectPublicKeyInfo,
};
use time::OffsetDateTime;
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;

use crate::link::tls::certificates;

const HOUR: Duration = Duration::from_secs(3600);
/// How often a member renews its certificate, and learns of a new authority.
pub const RENEW_AFTER: Duration = HOUR;
/// Long enough that a ring outlasts a day without its coordinator, with most of a day to spare.
pub const MEMBER_LIFETIME: Duration = HOUR.saturating_mul(48);
pub const AUTHORITY_LIFETIME: Duration = HOUR.saturating_mul(24 * 3653);
/// Certificates are valid from this long ago, for machines whose clocks are behind.
const CLOCK_SKEW: Duration = HOUR;
/// How many earlier authorities stay trusted after rotations.
const MAX_PREDECESSORS: usize = 3;
const END_OF_CERTIFICATE: &str = "-----END CERTIFICATE-----";

/// The name in a coordinator's certificate, whatever address it is reached at.
pub const COORDINATOR_NAME: &str = "coordinator.coopcache.internal";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CertificateError(String);

impl CertificateError {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

macro_rules! certificate_error_from {
    ($($cause:ty),+) => {$(
        impl From<$cause> for CertificateError {
            fn from(cause: $cause) -> Self {
                Self::new(cause)
            }
        }
    )+};
}
certificate_error_from!(
    rcgen::Error,
    rustls::Error,
    rustls::pki_types::pem::Error,
    rustls::server::VerifierBuilderError
);

/// A private key and the certificates that vouch for it, in PEM.
#[derive(Clone)]
pub struct Identity {
    pub chain: String,
    pub key: String,
}

/// A signing key, and the authorities that are trusted beside it.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// Self-signed certificates: this authority's, then its predecessors'.
    roots: Vec<String>,
    /// Each authority's certificate as its predecessor signed it. They follow every certificate
    /// issued, so that someone who knows only an earlier authority accepts it.
    bridges: Vec<String>,
    expires: SystemTime,
}

impl Authority {
    pub fn generate() -> Result<Self, CertificateError> {
        let key = new_key()?;
        Self::from_pem(&(key.serialize_pem() + &authority_params(&key).self_signed(&key)?.pem()))
    }

    /// A new authority that takes over at once: holders of either bundle accept the certificates
    /// of both.
    pub fn rotate(&self) -> Result<Self, CertificateError> {
        let mut next = Self::generate()?;
        let key = next.issuer.key();
        next.bridges.push(authority_params(key).signed_by(key, &self.issuer)?.pem());
        next.bridges.extend(self.bridges.iter().take(MAX_PREDECESSORS - 1).cloned());
        next.roots.extend(self.roots.iter().take(MAX_PREDECESSORS).cloned());
        Ok(next)
    }

    /// Stops trusting earlier authorities. Safe once all that they issued has been renewed.
    pub fn forget_predecessors(&mut self) {
        self.roots.truncate(1);
    }

    /// Reads what [`Self::to_pem`] wrote.
    pub fn from_pem(pem: &str) -> Result<Self, CertificateError> {
        let (mut roots, mut bridges, mut expires) = (Vec::new(), Vec::new(), None);
        let (key, rest) = pem.split_at(pem.find("-----BEGIN CERTIFICATE").unwrap_or(pem.len()));
        let key = KeyPair::from_pem(key)?;
        for text in rest.split_inclusive(END_OF_CERTIFICATE).map(str::trim).filter(|text| !text.is_empty()) {
            let der = certificates(text)?.remove(0);
            let (_, parsed) = parse_x509_certificate(&der).map_err(CertificateError::new)?;
            let is_root = parsed.subject() == parsed.issuer();
            if roots.is_empty() && is_root && parsed.public_key().raw == key.subject_public_key_info() {
                expires = Some(parsed.validity().not_after.to_datetime().into());
            }
            if is_root { &mut roots } else { &mut bridges }.push(format!("{text}\n"));
        }
        let expires =
            expires.ok_or_else(|| CertificateError::new("the first certificate is not the key's"))?;
        Ok(Self { issuer: Issuer::from_ca_cert_pem(&roots[0], key)?, roots, bridges, expires })
    }

    /// The private key and the certificates. Keep it secret.
    pub fn to_pem(&self) -> String {
        [self.issuer.key().serialize_pem(), self.bundle(), self.bridges.concat()].concat()
    }

    /// The certificates to trust, in PEM. Public.
    pub fn bundle(&self) -> String {
        self.roots.concat()
    }

    pub fn expires(&self) -> SystemTime {
        self.expires
    }

    /// A new key and a server certificate for these DNS names or addresses.
    pub fn issue_server(&self, names: &[String], lifetime: Duration) -> Result<Identity, CertificateError> {
        let key = new_key()?;
        let chain = self.sign(&key, "coopcache server", names, &[ServerAuth], lifetime)?;
        Ok(Identity { chain, key: key.serialize_pem() })
    }

    /// The chain for a member's public key, which is in PEM.
    pub fn sign_member(&self, key: &str, cache: &str, member: MemberId) -> Result<String, CertificateError> {
        let key = SubjectPublicKeyInfo::from_pem(key)?;
        self.sign(&key, cache, &[member_name(cache, member)], &[ServerAuth, ClientAuth], MEMBER_LIFETIME)
    }

    fn sign(
        &self,
        key: &impl PublicKeyData,
        subject: &str,
        names: &[String],
        purposes: &[ExtendedKeyUsagePurpose],
        lifetime: Duration,
    ) -> Result<String, CertificateError> {
        let mut params = params(subject, lifetime);
        params.subject_alt_names = CertificateParams::new(names)?.subject_alt_names;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = purposes.to_vec();
        params.use_authority_key_identifier_extension = true;
        Ok(params.signed_by(key, &self.issuer)?.pem() + &self.bridges.concat())
    }
}

/// P-256, whose handshakes are the cheapest. A member that loses its coordinator dials every home.
pub(crate) fn new_key() -> Result<KeyPair, CertificateError> {
    Ok(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?)
}

fn params(subject: &str, lifetime: Duration) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, subject);
    let now = OffsetDateTime::now_utc();
    (params.not_before, params.not_after) = (now - CLOCK_SKEW, now + lifetime);
    params
}

fn authority_params(key: &KeyPair) -> CertificateParams {
    let mut params =
        params(&format!("coopcache authority {}", fingerprint(key.der_bytes())), AUTHORITY_LIFETIME);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::DigitalSignature];
    params
}

fn fingerprint(bytes: &[u8]) -> String {
    hex::encode(&digest(&SHA256, bytes).as_ref()[..16])
}

/// The DNS name in a member's certificate. A caller asks TLS for this very name, so no other
/// member can answer in its place. The cache is a digest, since its name may not fit a label.
pub fn member_name(cache: &str, member: MemberId) -> String {
    format!("{}.{}.{}.coopcache.internal", member.incarnation, member.pod, fingerprint(cache.as_bytes()))
}

/// The member of `cache` that a verified certificate names.
pub fn member_in(certificate: &[u8], cache: &str) -> Option<MemberId> {
    let (_, parsed) = parse_x509_certificate(certificate).ok()?;
    let names = parsed.subject_alternative_name().ok()??;
    let [GeneralName::DNSName(name)] = names.value.general_names[..] else { return None };
    let mut labels = name.split('.');
    let member = MemberId { incarnation: labels.next()?.parse().ok()?, pod: PodId::parse(labels.next()?)? };
    (name == member_name(cache, member)).then_some(member)
}
