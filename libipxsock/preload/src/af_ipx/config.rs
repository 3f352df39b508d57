//! Finds the node's links (its network interfaces), and the IPX address that a bound socket has on
//! them.
//!
//! The [crate root](crate) defines *node*.

use ipxaddress::{Host, IpxAddress, NetworkNumber, Node, Scope};
use ipxcontrol::{Address, Interface, Local, Reply, Request};

use crate::process::daemon;
use crate::sys::result::{CallError, Result, fail};

pub const NOT_AVAILABLE: CallError = CallError::Errno(libc::EADDRNOTAVAIL);

/// Returns the first link for which `matches` is true, with its index. Index 0 is what Linux's IPX
/// called the primary interface: the default for a socket that selects no network. On a router,
/// that is its internal network, which the daemon lists as if it were a link.
pub fn find_link(matches: impl Fn(u8, &Interface) -> bool) -> Result<Option<(u8, Interface)>> {
    for index in 0..u8::MAX {
        match daemon::request(&Request::Interface { index })? {
            Reply::Interface(Some(link)) if matches(index, &link) => {
                return Ok(Some((index, link)));
            }
            Reply::Interface(Some(_)) => {}
            Reply::Interface(None) => break,
            _ => return fail(libc::EPROTO),
        }
    }
    Ok(None)
}

/// The link that an address given to `bind` selects, with its index. A network number of 0 matches
/// any network, and a node address of 0 matches any node address. If both are 0, the result is
/// `None`. Fails with `EADDRNOTAVAIL` if no link matches.
pub fn link_to_bind(address: IpxAddress) -> Result<Option<(u8, Interface)>> {
    if address == IpxAddress::default() {
        return Ok(None);
    }
    let matches = |_, link: &Interface| {
        [link.address.network, NetworkNumber::LOCAL].contains(&address.network)
            && [link.address.node, Node::default()].contains(&address.node)
    };
    find_link(matches)?.ok_or(NOT_AVAILABLE).map(Some)
}

/// The address of a bound socket. Programs use this to learn the node's IPX address, so a socket on
/// the wildcard address reports the primary interface's address.
pub fn local_address(local: Local) -> Result<Address> {
    let network = match local {
        Local::AfIpx(binding) => match binding.scope {
            Scope::Host(host) => return Ok(Address::AfIpx(host.port(binding.port))),
            _ => NetworkNumber::LOCAL,
        },
        Local::Raw(_) | Local::Spx(_) => NetworkNumber::LOCAL,
        Local::RawOn(network, _) => network,
        _ => return Err(CallError::PassThrough),
    };
    let matches =
        |_, link: &Interface| [link.address.network, NetworkNumber::LOCAL].contains(&network);
    let node = Node::default();
    let address = find_link(matches)?.map_or(IpxAddress { network, node }, |(_, it)| it.address);
    Ok(Address::AfIpx(Host::Ipx(address).port(local.port())))
}
