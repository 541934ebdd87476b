//! Which HTTP proxy a request goes through, by the variables that the AWS SDKs read.

use std::fmt;
use std::net::IpAddr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderValue, Uri};
use percent_encoding::percent_decode_str;

use super::settings::Settings;

#[derive(Clone)]
pub(super) struct Proxy {
    /// Without the user and the password.
    pub uri: Uri,
    pub authorization: Option<HeaderValue>,
    variable: &'static str,
}

impl Proxy {
    /// The proxy for `url`, if there is one. An error never quotes the value, which may hold a password.
    pub fn choose(settings: &Settings, url: &Uri) -> Result<Option<Self>, String> {
        let first =
            |names: [&'static str; 2]| names.into_iter().find_map(|name| Some((name, settings.get(name)?)));
        let is_tls = url.scheme_str() == Some("https");
        let names = if is_tls { ["https_proxy", "HTTPS_PROXY"] } else { ["http_proxy", "HTTP_PROXY"] };
        let Some((variable, value)) = first(names) else { return Ok(None) };
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']).to_ascii_lowercase();
        let port = url.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
        let exempt = first(["no_proxy", "NO_PROXY"]).map(|(_, list)| list.to_ascii_lowercase());
        if exempt.unwrap_or_default().split([',', ' ']).any(|entry| covers(entry, &host, port)) {
            return Ok(None);
        }
        let wrong = || format!("{variable} is not the URL of an HTTP proxy; write it like http://proxy:3128");
        Self::parse(variable, value).map(Some).ok_or_else(wrong)
    }

    fn parse(variable: &'static str, value: &str) -> Option<Self> {
        let (scheme, rest) = value.split_once("://").unwrap_or(("http", value));
        let (user, address) = rest.rsplit_once('@').map_or((None, rest), |(user, rest)| (Some(user), rest));
        let uri: Uri = format!("{scheme}://{}/", address.trim_end_matches('/')).parse().ok()?;
        let authorization = user.and_then(|user| {
            let pair = percent_decode_str(user).chain((!user.contains(':')).then_some(b':'));
            let mut value: HeaderValue =
                format!("Basic {}", BASE64_STANDARD.encode(Vec::from_iter(pair))).parse().ok()?;
            value.set_sensitive(true);
            Some(value)
        });
        matches!(uri.scheme_str(), Some("http" | "https")).then_some(Self { uri, authorization, variable })
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the proxy {} in {}", self.uri.authority().map_or("", |it| it.as_str()), self.variable)
    }
}

/// Whether one entry of `NO_PROXY` is `*`, a network that has `host`, or `host` or a domain above it.
fn covers(entry: &str, host: &str, port: u16) -> bool {
    if let Some((network, bits)) = entry.split_once('/') {
        let shared_bits = match (network.parse(), host.parse()) {
            (Ok(IpAddr::V4(a)), Ok(IpAddr::V4(b))) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            (Ok(IpAddr::V6(a)), Ok(IpAddr::V6(b))) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            _ => return false,
        };
        return bits.parse().is_ok_and(|bits: u32| bits <= shared_bits);
    }
    let is_it = |name: &str| {
        let name = name.trim_start_matches(['*', '.']).trim_matches(['[', ']']);
        let below = host.strip_suffix(name).filter(|_| !name.is_empty());
        below.is_some_and(|below| below.is_empty() || below.ends_with('.'))
    };
    entry == "*" || is_it(entry) || entry.strip_suffix(&format!(":{port}")).is_some_and(is_it)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_takes_domains_ports_and_networks() {
        for (list, url, is_direct) in [
            ("*", "https://s3.example", true),
            ("other, .Example", "https://b.s3.example", true),
            ("*.example", "https://s3.example", true),
            ("example", "https://badexample", false),
            ("s3.example:9000", "https://s3.example:9000", true),
            ("s3.example:9000", "https://s3.example", false),
            ("10.0.0.0/8", "https://10.2.3.4", true),
            ("10.0.0.0/16", "https://10.2.3.4", false),
            ("fd00::/8,::1", "https://[::1]:9000", true),
            (",", "https://s3.example.", false),
            ("", "http://s3.example", true),
        ] {
            let settings = Settings::default().with("HTTPS_PROXY", "proxy:3128").with("no_proxy", list);
            let proxy = Proxy::choose(&settings, &url.parse().unwrap()).unwrap();
            assert_eq!(proxy.is_none(), is_direct, "{url} under {list}");
        }
    }
}
