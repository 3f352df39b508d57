//! `HOST:PORT`: the address of a link's peer or listener on the machine's IP network. The kernel
//! carries that traffic, not ipxtap's own stack.

use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::{fmt, io};

use super::values;

/// A host, by name or address, and a port.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct HostPort {
    host: String,
    port: u16,
}

impl HostPort {
    /// Reads `HOST:PORT`, or `HOST` if there is a default port. An IPv6 address before a port goes
    /// in brackets.
    pub fn parse(text: &str, default_port: Option<u16>) -> Result<Self, String> {
        let unbracket = |text: &str| {
            let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
            bare.unwrap_or(text).to_owned()
        };
        let is_ipv6 = |text: &str| unbracket(text).parse::<Ipv6Addr>().is_ok();
        let (host, port) = match text.rsplit_once(':').filter(|_| !is_ipv6(text)) {
            Some((host, port)) => (host, Some(values::port(port)?)),
            // Refuse a bare port number, which the resolver would read as the address 0.0.x.x.
            None if values::port(text).is_ok() => {
                return Err(format!(
                    "{text:?} has no host: write HOST:PORT, such as 127.0.0.1:{text}"
                ));
            }
            None => (text, default_port),
        };
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if !is_ipv6(host) && (host.is_empty() || !host.chars().all(is_allowed)) {
            return Err(format!(
                "{host:?} is not a host: give a name or an address, such as 127.0.0.1"
            ));
        }
        Ok(Self {
            host: unbracket(host),
            port: port.ok_or_else(|| format!("{text:?} has no port: write HOST:PORT"))?,
        })
    }

    /// The socket address, if the host is an IP address and so needs no lookup.
    pub fn literal(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.parse().ok()?, self.port))
    }

    /// Looks up the host's addresses. This may block.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        Ok((&*self.host, self.port).to_socket_addrs()?.collect())
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_parsed_with_or_without_its_port() {
        for (text, host_port) in [
            ("hub.example", "hub.example:1998"),
            ("192.0.2.1:7", "192.0.2.1:7"),
            ("::1", "[::1]:1998"),
            ("[::1]", "[::1]:1998"),
            ("[::1]:7", "[::1]:7"),
        ] {
            assert_eq!(
                HostPort::parse(text, Some(1998)).unwrap().to_string(),
                host_port
            );
        }
        for text in ["", ":7", "hub:", "hub:0", "hub:x", "a b:7"] {
            assert!(HostPort::parse(text, Some(213)).is_err(), "{text}");
            assert!(HostPort::parse(text, None).is_err(), "{text}");
        }
        assert!(HostPort::parse("hub", None).is_err());
        let error = HostPort::parse("2130", Some(213)).unwrap_err();
        assert!(error.contains("127.0.0.1:2130"), "{error}");
    }
}
