//! Implements the stack's [`Directory`], through which a gateway looks up stand-ins (the IP
//! addresses that represent IPX nodes) and answers DNS. A gateway is a TUN device through which the
//! kernel's own TCP and UDP reach IPX.

use std::net::{IpAddr, Ipv4Addr};

use ipxcontrol::{Address, Role};
use ipxstack::address::{Host, IpxAddress};
use ipxstack::gateway::{Advertised, Answer, Directory};
use ipxstack::{Instant, RateLimiter};

use super::dns::{NameServer, Resolve};
use crate::context::addresses::{AddressFormat, Addresses};
use crate::host::warnings::Warnings;

/// How many new peers may get a *lease* (an IPv4 stand-in from the pool) in one second by
/// contacting a gateway. All gateways share this limit. Each new lease is written to disk, so the
/// limit keeps a flood of new peers from stalling the event loop.
const LEASES_PER_SECOND: u32 = 100;

pub(super) struct NodeDirectory<'a> {
    pub addresses: &'a mut Addresses,
    pub lease_limiter: &'a mut RateLimiter,
    pub warnings: &'a mut Warnings,
    pub resolve: Resolve<'a>,
    pub now: Instant,
}

impl Directory for NodeDirectory<'_> {
    fn node(&mut self, stand_in: IpAddr) -> Option<IpxAddress> {
        let node = self.addresses.ipx_node(stand_in);
        if node.is_none() {
            self.warnings.warn(format_args!(
                "a gateway drops packets, because {stand_in} is not the stand-in of any node: use \
                 the node's .ipx name, or give it that address in [stand-ins]"
            ));
        }
        node
    }

    fn report_no_route(&mut self, node: IpxAddress) {
        self.warnings.warn(format_args!(
            "a gateway drops packets, because there is no route to {node}: see `ipx routes` and \
             `ipx status`"
        ));
    }

    fn stand_in(&mut self, peer: IpxAddress) -> Option<Ipv4Addr> {
        let address = self
            .addresses
            .program_address_if_leased(AddressFormat::Ipv4, Host::Ipx(peer).port(0));
        // `address` is `Native` (the IPX address itself, not a stand-in) if the peer has no lease
        // yet.
        if matches!(address, Address::Native(_))
            && !self.lease_limiter.take(self.now, 1, LEASES_PER_SECOND)
        {
            return None;
        }
        self.addresses.lease(peer, Role::Inbound).ok()
    }

    fn answer(&mut self, query: &[u8], advertised: Advertised, may_wait: bool) -> Answer {
        let mut server = NameServer {
            addresses: self.addresses,
            resolve: self.resolve,
        };
        server.answer(query, advertised, may_wait)
    }
}
