//! Where the origin is, and how a bucket and a key are spelled in its URLs.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use coopcache_mesh::spec::{Addressing, OriginSpec};
use http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::aws::Hosts;
use super::settings::Settings;

/// What Signature Version 4 escapes. With one spelling for each key, a signature means the same
/// to every origin, and so does a `+`.
const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

/// Adds `name` or `name=value` to a query.
pub fn push_parameter(query: &mut String, name: &[u8], value: Option<&[u8]>) {
    if !query.is_empty() {
        query.push('&');
    }
    query.extend(percent_encode(name, IN_QUERY));
    if let Some(value) = value {
        query.push('=');
        query.extend(percent_encode(value, IN_QUERY));
    }
}

/// Whether `text` can be a region, which goes into host names and signatures.
pub(super) fn is_region(text: &str) -> bool {
    (1..=63).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

pub(super) struct Endpoint {
    scheme: &'static str,
    authority: String,
    /// The path that a gateway serves S3 under, with no slash at its end.
    base: String,
    virtual_host: bool,
    /// For a bucket whose own region is not known.
    region: Arc<str>,
    /// Set if the spec has no endpoint. Each region then has a host of its own.
    aws: Option<Hosts>,
}

impl Endpoint {
    pub fn new(spec: &OriginSpec, settings: &Settings) -> anyhow::Result<Self> {
        let variable = ["AWS_REGION", "AWS_DEFAULT_REGION"].into_iter().find_map(|name| settings.get(name));
        let region = variable.filter(|_| spec.region.is_none());
        ensure!(
            region.is_none_or(is_region),
            "AWS_REGION or AWS_DEFAULT_REGION is not a region like us-east-1"
        );
        let region = region.unwrap_or(spec.region());
        let hosts = Hosts::new(settings);
        let aws = spec.endpoint.is_none().then_some(hosts);
        aws.map_or(Ok(()), |hosts| hosts.check(region))?;
        let url = spec.endpoint.clone().unwrap_or_else(|| format!("https://{}", hosts.s3(region)));
        ensure!(
            !url.contains('@'),
            "spec.origin.endpoint holds a user name; give keys in spec.origin.credentials"
        );
        let wrong = || format!("spec.origin.endpoint is {url:?}; write it like http://s3.storage:8333");
        let uri: Uri = url.parse().with_context(wrong)?;
        let (scheme, default_port) = match uri.scheme_str() {
            Some("http") => ("http", ":80"),
            Some("https") => ("https", ":443"),
            _ => anyhow::bail!(wrong()),
        };
        let authority = uri.authority().with_context(wrong)?;
        let is_address = authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        Ok(Self {
            scheme,
            authority: authority.as_str().trim_end_matches(default_port).to_owned(),
            base: uri.path().trim_end_matches('/').to_owned(),
            virtual_host: spec.addressing() == Addressing::VirtualHost && !is_address,
            region: region.into(),
            aws,
        })
    }

    pub fn region(&self) -> &Arc<str> {
        &self.region
    }

    /// The URL of a decoded `bucket/key`. Dot segments and doubled slashes stay as they are.
    pub fn url(&self, region: &str, path: &str, query: &str) -> String {
        let Self { scheme, authority, base, .. } = self;
        let regional = self.aws.map(|hosts| hosts.s3(region));
        let authority = regional.as_ref().unwrap_or(authority);
        let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
        let (mut url, rest) = match self.virtual_host && self.fits_in_host(bucket) {
            true => (format!("{scheme}://{bucket}.{authority}{base}/"), key),
            false => (format!("{scheme}://{authority}{base}/"), path),
        };
        url.extend(percent_encode(rest.as_bytes(), IN_PATH));
        if !query.is_empty() {
            url.extend(["?", query]);
        }
        url
    }

    /// A wildcard certificate covers one label, so under TLS a name with dots goes in the path.
    fn fits_in_host(&self, bucket: &str) -> bool {
        let fits = |byte| {
            matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-') || (byte == b'.' && self.scheme == "http")
        };
        (1..=63).contains(&bucket.len()) && bucket.bytes().all(fits)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme, self.authority, self.base)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(endpoint: Option<&str>, addressing: Option<Addressing>, path: &str) -> anyhow::Result<String> {
        let region = Some("eu-west-1".to_owned());
        let spec =
            OriginSpec { endpoint: endpoint.map(Into::into), addressing, region, ..Default::default() };
        Ok(Endpoint::new(&spec, &Settings::default())?.url("eu-west-1", path, ""))
    }

    #[test]
    fn keys_are_escaped_once_and_never_normalised() {
        let url = url(Some("http://store:80/s3/"), None, "b//a/../c d+é%").unwrap();
        assert_eq!(url, "http://store/s3/b//a/../c%20d%2B%C3%A9%25");
    }

    #[test]
    fn a_bucket_goes_in_the_host_only_where_it_can() {
        let hosted = Some(Addressing::VirtualHost);
        for (endpoint, addressing, path, expected) in [
            (None, None, "b/k", "https://b.s3.eu-west-1.amazonaws.com/k"),
            (None, None, "b", "https://b.s3.eu-west-1.amazonaws.com/"),
            (None, None, "", "https://s3.eu-west-1.amazonaws.com/"),
            (None, None, "a.b/k", "https://s3.eu-west-1.amazonaws.com/a.b/k"),
            (None, Some(Addressing::Path), "b/k", "https://s3.eu-west-1.amazonaws.com/b/k"),
            (Some("http://store:9000"), hosted, "a.b/k", "http://a.b.store:9000/k"),
            (Some("http://store:9000"), hosted, "Old_Name/k", "http://store:9000/Old_Name/k"),
            (Some("http://[::1]:9000"), hosted, "b/k", "http://[::1]:9000/b/k"),
        ] {
            assert_eq!(url(endpoint, addressing, path).unwrap(), expected);
        }
    }

    #[test]
    fn the_region_is_the_buckets_or_the_specs_or_the_variables() {
        let settings = Settings::default().with("AWS_DEFAULT_REGION", "sa-east-1");
        let settings = settings.with("AWS_REGION", "ap-south-1");
        let endpoint = |region: Option<&str>| {
            Endpoint::new(&OriginSpec { region: region.map(Into::into), ..Default::default() }, &settings)
                .unwrap()
        };
        assert_eq!(endpoint(None).to_string(), "https://s3.ap-south-1.amazonaws.com");
        assert_eq!(endpoint(Some("eu-west-1")).to_string(), "https://s3.eu-west-1.amazonaws.com");
        assert_eq!(endpoint(None).url("us-west-2", "b/k", ""), "https://b.s3.us-west-2.amazonaws.com/k");
    }

    #[test]
    fn a_wrong_endpoint_is_named_but_its_password_is_not() {
        assert!(url(Some("store:9000"), None, "").unwrap_err().to_string().contains("write it like http://"));
        assert!(!url(Some("http://me:hunter2@store"), None, "").unwrap_err().to_string().contains("hunter2"));
    }
}
