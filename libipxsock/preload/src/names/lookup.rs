//! Resolves `.ipx` names to stand-ins, and stand-ins back to names. These look-ups never go to DNS.
//!
//! The [crate root](crate) defines *stand-in*.

use std::ffi::{CStr, CString, c_char, c_int};
use std::net::{IpAddr, Ipv6Addr};

use ipxaddress::{Host, IpxAddress, strip_ipx_suffix};
use ipxcontrol::{Reply, Request, Role, ipv6_stand_in, ipx_address_of};

use crate::process::{daemon, policy};
use crate::sys::result::{CallError, Result};

/// The error for a name that does not exist. Every other errno is treated as a temporary failure.
pub(super) const UNKNOWN: CallError = CallError::Errno(libc::ENOENT);

/// An IPX host's canonical name, `NETWORK.NODE.ipx`, and its stand-in.
pub(super) struct Found {
    pub name: CString,
    pub address: IpAddr,
    /// The host's IPv6 stand-in, even if `address` is IPv4.
    pub ipv6: Ipv6Addr,
}

/// Borrows a C string. A null pointer or invalid UTF-8 passes the call on to libc.
///
/// # Safety
/// `text` is null or a C string.
pub(super) unsafe fn text<'a>(text: *const c_char) -> Result<&'a str> {
    // SAFETY: the caller meets this function's safety requirements.
    let text = unsafe { text.as_ref().map(|start| CStr::from_ptr(start)) };
    text.and_then(|text| text.to_str().ok())
        .ok_or(CallError::PassThrough)
}

/// The stand-in for a `.ipx` name: IPv4, unless the caller wants IPv6.
pub(super) fn by_name(name: &str, family: c_int) -> Result<Found> {
    let found = resolve(
        strip_ipx_suffix(name).ok_or(CallError::PassThrough)?,
        family,
    );
    let address = found
        .as_ref()
        .map(|found| found.address)
        .map_err(|&error| error);
    policy::trace(format_args!("look up {name:?}"), address);
    found
}

/// Resolves a name without its `.ipx`. The name is either an IPX address in hex or a host name.
fn resolve(name: &str, family: c_int) -> Result<Found> {
    let node = match name.parse() {
        Ok(address) => address,
        Err(_) => node(daemon::request(&Request::Resolve { name: name.into() })?)?,
    };
    let lease = Request::LeaseStandIn {
        address: node,
        role: Role::Outbound,
    };
    match family {
        libc::AF_INET6 => found(node, ipv6_stand_in(node).into()),
        libc::AF_INET | libc::AF_UNSPEC => match daemon::request(&lease)? {
            Reply::StandIn(address) => found(node, address.into()),
            _ => Err(CallError::Errno(libc::EPROTO)),
        },
        _ => Err(UNKNOWN),
    }
}

/// The numeric `.ipx` name of the IPX host whose stand-in is `address`.
pub(super) fn by_address(address: IpAddr) -> Result<Found> {
    let node = match address.to_canonical() {
        address if !daemon::is_stand_in(address) => return Err(CallError::PassThrough),
        IpAddr::V6(address) => ipx_address_of(address).ok_or(UNKNOWN)?,
        IpAddr::V4(_) => {
            node(daemon::request(&Request::Identify { address }).map_err(|_| UNKNOWN)?)?
        }
    };
    found(node, address)
}

/// The IPX address in a reply from the daemon.
fn node(reply: Reply) -> Result<IpxAddress> {
    match reply {
        Reply::Host {
            host: Host::Ipx(address),
            ..
        } => Ok(address),
        _ => Err(UNKNOWN),
    }
}

fn found(node: IpxAddress, address: IpAddr) -> Result<Found> {
    let name = CString::new(format!("{node}.ipx")).map_err(|_| UNKNOWN)?;
    Ok(Found {
        name,
        address,
        ipv6: ipv6_stand_in(node),
    })
}
