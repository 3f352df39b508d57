//! Translates between the stack's addresses and the addresses that a program sees.
//!
//! A program that knows only IP sees each IPX node as a *stand-in* IP address. An IPv6 stand-in
//! contains the IPX address. An IPv4 address is too short for that, so it is leased from a pool.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::Ipv4Net;
use ipxcontrol::{Address, Failure, Local, Ranges, Role, ipv6_stand_in, ipx_address_of};
use ipxstack::address::{Binding, Endpoint, Family, Host, IpxAddress, Scope};

use crate::host::warnings::Warnings;
use crate::state::StandIns;

/// The format in which a program expects the addresses of one socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AddressFormat {
    /// No translation: the stack's own [`Endpoint`], an IPX or IPv4 address with a port. Rust
    /// programs use this through the `ipxsock` crate.
    Native,
    /// IPX addresses without stand-ins, for a C program that opened an `AF_IPX` or `AF_UNSPEC`
    /// socket.
    AfIpx,
    /// IPv4 stand-ins, and real IPv4 addresses.
    Ipv4,
    /// IPv6 stand-ins, and real IPv4 addresses as `::ffff:a.b.c.d`.
    Ipv6,
    /// IPv4 stand-ins and real IPv4 addresses, both as `::ffff:a.b.c.d`, for an IPv6 socket that
    /// carries IPv4.
    Mapped,
}

impl AddressFormat {
    /// The format in which a program gave `address`.
    pub fn of(address: Address) -> Self {
        match address {
            Address::Native(_) => Self::Native,
            Address::AfIpx(_) | Address::Spx(_) => Self::AfIpx,
            Address::Ip(SocketAddr::V4(_)) => Self::Ipv4,
            Address::Ip(address) if address.ip().to_canonical().is_ipv4() => Self::Mapped,
            Address::Ip(_) => Self::Ipv6,
        }
    }

    /// The format for a socket that is bound to `local`.
    pub fn of_local(local: Local) -> Self {
        match local {
            Local::Native(_) => Self::Native,
            Local::AfIpx(_) | Local::Raw(_) | Local::RawOn(..) | Local::Spx(_) => Self::AfIpx,
            // A dual-stack wildcard socket. A client that looks up this node's name gets an IPv4
            // stand-in, and so sees an IPv4 connection. The server must see IPv4 too, because
            // protocols such as FTP need both ends to see the same address family.
            Local::Ip {
                address: SocketAddr::V6(address),
                v6_only: false,
            } if address.ip().is_unspecified() => Self::Mapped,
            Local::Ip { address, .. } => Self::of(Address::Ip(address)),
        }
    }
}

/// The address translator. It owns the table of IPv4 stand-ins.
pub(crate) struct Addresses {
    stand_ins: StandIns,
    /// The subnets of the links whose `--link` has the key `ipv4=`. On these the stack itself runs
    /// IPv4, beside IPX.
    subnets: Vec<Ipv4Net>,
    warnings: Warnings,
}

impl Addresses {
    pub fn new(stand_ins: StandIns, subnets: Vec<Ipv4Net>) -> Self {
        Self {
            stand_ins,
            subnets,
            warnings: Warnings::default(),
        }
    }

    /// Applies the settings that a reload may change: the subnets, and the static stand-ins in the
    /// configuration file's `[stand-ins]` table.
    pub fn reconfigure(&mut self, subnets: Vec<Ipv4Net>, fixed: &BTreeMap<Ipv4Addr, IpxAddress>) {
        self.subnets = subnets;
        self.stand_ins.set_fixed(fixed);
    }

    /// The range of IPv4 stand-ins.
    pub fn pool(&self) -> Ipv4Net {
        self.stand_ins.pool()
    }

    /// The IPv4 ranges for which programs send their traffic to this daemon instead of the kernel.
    /// The pool of stand-ins comes first.
    pub fn ranges(&self) -> Ranges {
        let all = std::iter::once(self.stand_ins.pool()).chain(self.subnets.iter().copied());
        all.take(Ranges::new().capacity()).collect()
    }

    /// Translates a program's `address` to the stack's IPX or IPv4 address. Returns `None` for an
    /// ordinary IP address, which is neither a stand-in nor in one of the stack's subnets. Fails
    /// for an address in the pool of stand-ins that represents no node.
    pub fn host(&mut self, address: IpAddr) -> Result<Option<Host>, Failure> {
        match address.to_canonical() {
            IpAddr::V6(address) => Ok(ipx_address_of(address).map(Host::Ipx)),
            IpAddr::V4(address) if self.stand_ins.pool().contains(&address) => {
                match self.stand_ins.node_of(address) {
                    Some(node) => Ok(Some(node.into())),
                    None => Err(Failure::new(
                        libc::EHOSTUNREACH,
                        format!(
                            "{address} is not the stand-in of any node: use the node's .ipx name"
                        ),
                    )),
                }
            }
            IpAddr::V4(address) => {
                let is_ours = self.subnets.iter().any(|subnet| subnet.contains(&address));
                Ok(is_ours.then_some(address.into()))
            }
        }
    }

    /// The IPX node that `address` represents, if it is a stand-in.
    pub fn ipx_node(&mut self, address: IpAddr) -> Option<IpxAddress> {
        match self.host(address) {
            Ok(Some(Host::Ipx(node))) => Some(node),
            _ => None,
        }
    }

    /// Like [`Addresses::host`], for an address with a port.
    pub fn endpoint(&mut self, address: Address) -> Result<Option<Endpoint>, Failure> {
        match address {
            Address::Native(endpoint) | Address::AfIpx(endpoint) | Address::Spx(endpoint) => {
                Ok(Some(endpoint))
            }
            Address::Ip(address) => Ok(self
                .host(address.ip())?
                .map(|host| host.port(address.port()))),
        }
    }

    /// Translates the address that a program passed to `bind`.
    pub fn binding(&mut self, local: Local) -> Result<Binding, Failure> {
        let (address, v6_only) = match local {
            Local::Native(binding) | Local::AfIpx(binding) => return Ok(binding),
            Local::Raw(socket) | Local::RawOn(_, socket) | Local::Spx(socket) => {
                return Ok(Scope::Family(Family::Ipx).port(socket));
            }
            Local::Ip { address, v6_only } => (address, v6_only),
        };
        let scope = match address.ip().to_canonical().is_unspecified() {
            // An IPv6-only wildcard socket must be able to share its port with the same server's
            // IPv4 wildcard socket, which `Scope::Spare` allows.
            true if v6_only => Scope::Spare,
            true => Scope::Unspec,
            false => Scope::Host(self.host(address.ip()).ok().flatten().ok_or_else(|| {
                Failure::new(
                    libc::EADDRNOTAVAIL,
                    format!("{} is not this node's address", address.ip()),
                )
            })?),
        };
        Ok(scope.port(address.port()))
    }

    /// Returns the IPv4 stand-in for `address`, and leases one if it has none. `role` says whether
    /// a local program or the peer caused this call, and so which quota a new lease counts against.
    /// `Role::Outbound` also moves an existing inbound lease to the outbound quota.
    pub fn lease(&mut self, address: IpxAddress, role: Role) -> Result<Ipv4Addr, Failure> {
        self.stand_ins.lease(address, role).map_err(|error| {
            let message = format!("cannot lease an IPv4 stand-in to {address}: {error:#}");
            self.warnings.warn(format_args!("{message}"));
            Failure::new(libc::ENOBUFS, message)
        })
    }

    /// Translates `endpoint` for a program, and leases an IPv4 stand-in if `format` needs one.
    pub fn program_address(
        &mut self,
        format: AddressFormat,
        endpoint: Endpoint,
        role: Role,
    ) -> Result<Address, Failure> {
        if let (AddressFormat::Ipv4 | AddressFormat::Mapped, Host::Ipx(address)) =
            (format, endpoint.host)
        {
            self.lease(address, role)?;
        }
        Ok(self.program_address_if_leased(format, endpoint))
    }

    /// Like [`Addresses::program_address`], but returns [`Address::Native`] instead of making a new
    /// lease. Use this for the addresses of a datagram that is being delivered to a program. A
    /// received datagram must not cause a lease, because a lease writes to disk and may evict
    /// another. The preload library requests the lease later, if the program asks for the sender's
    /// address.
    pub fn program_address_if_leased(
        &mut self,
        format: AddressFormat,
        endpoint: Endpoint,
    ) -> Address {
        let ipv4 = match (format, endpoint.host) {
            (AddressFormat::Native, _) => None,
            (AddressFormat::AfIpx, _) => return Address::AfIpx(endpoint),
            (AddressFormat::Ipv6, Host::Ipx(address)) => {
                return Address::Ip((ipv6_stand_in(address), endpoint.port).into());
            }
            (_, Host::Ipx(address)) => self.stand_ins.leased_to(address),
            (_, Host::Inet(address)) => Some(address),
        };
        match ipv4 {
            None => Address::Native(endpoint),
            Some(address) if format == AddressFormat::Ipv4 => {
                Address::Ip((address, endpoint.port).into())
            }
            Some(address) => Address::Ip((address.to_ipv6_mapped(), endpoint.port).into()),
        }
    }
}
