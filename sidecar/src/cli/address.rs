//! Addresses as flags spell them.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::str::FromStr;

/// Reads `IP:PORT`, or `localhost:PORT`.
pub fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text =
        text.strip_prefix("localhost:").map_or_else(|| text.into(), |port| format!("127.0.0.1:{port}"));
    text.parse().map_err(|_| "write it as IP:PORT, such as 127.0.0.1:17400 or [::1]:17400")
}

/// Where others reach a port: `HOST:PORT`, or an IP address alone.
#[derive(Clone)]
pub enum Advertised {
    Ip(IpAddr),
    HostAndPort(String),
}

impl Advertised {
    pub fn with_port(self, port: u16) -> String {
        match self {
            Self::Ip(ip) => SocketAddr::new(ip, port).to_string(),
            Self::HostAndPort(address) => address,
        }
    }
}

impl FromStr for Advertised {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fits = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
        let is_host = |host: &str| (1..=253).contains(&host.len()) && host.bytes().all(fits);
        match (text.parse(), text.rsplit_once(':')) {
            (Ok(ip), _) => Ok(Self::Ip(ip)),
            (_, Some((host, port))) if is_host(host) && port.parse::<NonZeroU16>().is_ok() => {
                Ok(Self::HostAndPort(text.into()))
            }
            _ => Err("write it as HOST:PORT, or as an IP address alone"),
        }
    }
}
