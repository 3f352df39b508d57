//! Creates a gateway's TUN device, with its addresses and routes. Through this device, the kernel's
//! own TCP and UDP reach IPX nodes.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::fd::OwnedFd;

use anyhow::Context;
use ipnet::Ipv4Net;
use ipxcontrol::{Gateway, IPV6_PREFIX_LEN, ipv6_stand_in};
use ipxstack::address::{IpxAddress, NetworkNumber, Node};

use super::unreachable;
use crate::device::{Interface, Mode, open_descriptor};

/// A gateway's own addresses. `ipv4`, `ipv6` and `name_server` are never a node's stand-in (the IP
/// address that represents it), so the gateway can reach every node, including the local one.
#[derive(Debug, Clone, Copy)]
pub struct GatewayAddresses {
    /// The range of IPv4 stand-ins.
    pub pool: Ipv4Net,
    /// The device's IPv4 address, which is the pool's first.
    pub ipv4: Ipv4Addr,
    /// The device's IPv6 address.
    pub ipv6: Ipv6Addr,
    /// The DNS server's address, which is the pool's last.
    pub name_server: Ipv4Addr,
}

impl GatewayAddresses {
    /// Derives the addresses from the stand-in pool.
    pub fn new(pool: Ipv4Net) -> Self {
        // Network ffffffff is reserved, so no node has this address.
        let reserved = IpxAddress {
            network: NetworkNumber(u32::MAX),
            node: Node::default(),
        };
        Self {
            pool,
            ipv4: pool.network(),
            ipv6: ipv6_stand_in(reserved),
            name_server: pool.broadcast(),
        }
    }
}

/// Opens or creates the TUN device `name`, and routes the stand-ins to it. The name server's
/// address is set as the device's point-to-point peer, which is how programs recognise the device
/// as a [`Gateway`].
pub fn open_gateway_device(name: &str, addresses: GatewayAddresses) -> anyhow::Result<OwnedFd> {
    let GatewayAddresses {
        pool,
        ipv4,
        ipv6,
        name_server,
    } = addresses;
    let device = open_descriptor(name, Mode::TunWithOffloads)?;
    let interface = Interface::new(name)?;
    // Root may have configured the device in advance, for a daemon that lacks the privilege.
    if !(interface.has_address(ipv4.into()) && interface.is_up()?) {
        (interface.set_ipv4(ipv4, name_server))
            .and_then(|()| interface.bring_up())
            .and_then(|()| interface.add_route(pool))
            .with_context(|| {
                format!(
                    "cannot set {name} up (have root run `ip address add {ipv4} peer {name_server} \
                     dev {name}; ip link set {name} up; ip route add {pool} dev {name}`)"
                )
            })?;
    } else if !(Gateway::all().iter()).any(|found| found.device == name && found.pool == pool) {
        log::warn!(
            "the NSS module cannot find {name}, so .ipx names do not resolve: have root set it up \
             with `ip address add {ipv4} peer {name_server} dev {name}`"
        );
    }
    if !interface.has_address(ipv6.into())
        && let Err(error) = interface.add_ipv6(ipv6, IPV6_PREFIX_LEN)
    {
        log::warn!(
            "{name} carries only IPv4 ({error}): for IPv6, have root run \
             `ip address add {ipv6}/{IPV6_PREFIX_LEN} dev {name}`"
        );
    }
    unreachable::add_routes(pool, ipv6);
    Ok(device)
}

/// Brings up the loopback interface, which is down in a new network namespace.
pub fn bring_up_loopback() -> std::io::Result<()> {
    Interface::new("lo")?.bring_up()
}
