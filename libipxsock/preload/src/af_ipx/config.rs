//! Finds the node's links, and answers the ioctls with which `AF_IPX` programs query them.

use std::ffi::{c_int, c_ulong};

use ipxaddress::{Host, Scope};
use ipxcontrol::{Address, Interface, Local, Reply, Request};

use crate::process::daemon;
use crate::sys::result::{CallError, Result, fail};
use crate::sys::sockaddr_ipx::SockaddrIpx;

/// From `<netipx/ipx.h>`.
const SIOCIPXCFGDATA: c_ulong = 0x89e2;
const IPX_FRAME_NONE: u8 = 0;

/// Returns the first link for which `matches` is true, with its index. Index 0 is what Linux called
/// the primary interface.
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

/// The address of a bound socket. Programs use this to learn the node's IPX address, so a wildcard
/// reports the first link's.
pub fn local_address(local: Local) -> Result<Address> {
    let (scope, port) = match local {
        Local::AfIpx(binding) => (binding.scope, binding.port),
        Local::Raw(socket) | Local::Spx(socket) => (Scope::Unspec, socket),
        _ => return Err(CallError::PassThrough),
    };
    let host = match scope {
        Scope::Host(host) => host,
        _ => Host::Ipx(
            find_link(|_, _| true)?
                .map(|(_, link)| link.address)
                .unwrap_or_default(),
        ),
    };
    Ok(Address::AfIpx(host.port(port)))
}

pub fn is_request(request: c_ulong) -> bool {
    [libc::SIOCGIFADDR, SIOCIPXCFGDATA].contains(&request)
}

/// Answers `SIOCGIFADDR` or `SIOCIPXCFGDATA` on an `AF_IPX` socket.
///
/// # Safety
/// `argument` points to what the request takes.
pub unsafe fn answer(request: c_ulong, argument: usize) -> Result<c_int> {
    #[repr(C)]
    struct InterfaceRequest([u8; libc::IFNAMSIZ], SockaddrIpx);

    if argument == 0 {
        return Err(CallError::Errno(libc::EFAULT));
    }
    if request == SIOCIPXCFGDATA {
        // Report that the primary interface is selected automatically, and that interfaces are not
        // created automatically.
        // SAFETY: the caller guarantees an `ipx_config_data`, which is two bytes.
        unsafe { (argument as *mut [u8; 2]).write([1, 0]) };
        return Ok(0);
    }
    // SAFETY: the caller's promise: an `ifreq` starts with a name and an address.
    let InterfaceRequest(name, address) = unsafe { &mut *(argument as *mut InterfaceRequest) };
    let name = name.split(|&byte| byte == 0).next();
    let (_, link) = find_link(|_, link| Some(link.device.as_bytes()) == name)?
        .ok_or(CallError::Errno(libc::ENODEV))?;
    // In this ioctl, the packet type field selects the framing.
    let is_used = link
        .frames
        .get(usize::from(address.packet_type.wrapping_sub(1)));
    if address.packet_type != IPX_FRAME_NONE && is_used != Some(&true) {
        return Err(CallError::Errno(libc::EADDRNOTAVAIL));
    }
    *address = SockaddrIpx::new(link.address, 0, address.packet_type);
    Ok(0)
}
