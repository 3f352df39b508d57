//! Parses and resolves the ENDPOINT argument of `ipx itot`: either `HOST:PORT`, or an OSI
//! presentation address in the notation of RFC 1278.

use std::str::FromStr;
use std::sync::Arc;

use ipxitot::{Address, PresentationAddress};

use crate::args::host_port::{HostPort, ResolvedAddress};

#[derive(Clone)]
pub(super) struct Target {
    /// The hosts and ports as the user wrote them. Never empty.
    endpoints: Vec<HostPort>,
    /// The transport selector in a presentation address. It selects a service, as a port does.
    pub tsap: Option<Vec<u8>>,
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Only a presentation address has these characters.
        if !text.contains(['+', '=', '/']) {
            return Ok(Self {
                endpoints: vec![text.parse()?],
                tsap: None,
            });
        }
        let address = PresentationAddress::from_str(text).map_err(|error| error.to_string())?;
        let endpoints = (address.access_points.iter()).map(|(host, port)| format!("{host}:{port}"));
        Ok(Self {
            endpoints: endpoints.map(|it| it.parse()).collect::<Result<_, _>>()?,
            tsap: address.tsap().map(<[u8]>::to_vec),
        })
    }
}

impl Target {
    /// Resolves the target to at least one address, in the order in which to try them.
    pub fn resolve(&self) -> anyhow::Result<Vec<Address>> {
        let (mut addresses, mut first_error) = (Vec::new(), None);
        for endpoint in &self.endpoints {
            match ResolvedAddress::resolve(endpoint) {
                Ok(ResolvedAddress::Ipx(node, at)) => {
                    addresses.push(Address::Ipx(Arc::new(node), at))
                }
                Ok(ResolvedAddress::Ip(all)) => addresses.extend(all.into_iter().map(Address::Ip)),
                Err(error) => drop(first_error.get_or_insert(error)),
            }
        }
        match first_error {
            Some(error) if addresses.is_empty() => Err(error),
            _ => Ok(addresses),
        }
    }
}
