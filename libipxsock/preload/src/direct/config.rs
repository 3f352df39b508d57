//! The node's links, and the ioctls by which old programs ask for them.

use std::ffi::{c_int, c_ulong};

use ipxaddress::{Host, IpxAddress, Scope};
use ipxcontrol::{Address, Local, Reply, Request};

use crate::edge::{Result, Stop};
use crate::session;
use crate::sockaddr_ipx::SockaddrIpx;

/// From `<netipx/ipx.h>`.
const SIOCIPXCFGDATA: c_ulong = 0x89e2;
const IPX_FRAME_NONE: u8 = 0;

/// The framings, from `IPX_FRAME_SNAP`, which is 1, to `IPX_FRAME_8023`.
const FRAMES: [&str; 4] = ["snap", "802.2", "ethernet-ii", "802.3"];

pub struct Link {
    device: String,
    frames: Vec<String>,
    pub address: IpxAddress,
}

/// The links that carry IPX. The first is what Linux called the primary interface.
pub fn links() -> Result<Vec<Link>> {
    let Reply::Status(status) = session::ask(&Request::Status)? else {
        return Err(Stop::Fail(libc::EPROTO));
    };
    let link = |link: ipxcontrol::LinkStatus| {
        Some(Link {
            address: link.address?.parse().ok()?,
            device: link.target,
            frames: link.frames,
        })
    };
    let mut links: Vec<_> = status.links.into_iter().filter_map(link).collect();
    // A router's own address is on its internal network, which has no device.
    let own = status.address.and_then(|address| address.parse().ok());
    if let Some(address) = own.filter(|own| links.iter().all(|link| link.address != *own)) {
        links.insert(
            0,
            Link {
                device: String::new(),
                frames: Vec::new(),
                address,
            },
        );
    }
    Ok(links)
}

/// The address of a bound socket. Programs learn the node's own this way, so a wildcard has the first link's.
pub fn name_of(local: Local) -> Result<Address> {
    let (scope, port) = match local {
        Local::Direct(binding) => (binding.scope, binding.port),
        Local::Plain(socket) | Local::Spx(socket) => (Scope::Unspec, socket),
        _ => return Err(Stop::NotOurs),
    };
    let host = match scope {
        Scope::Host(host) => host,
        _ => Host::Ipx(
            links()?
                .first()
                .map(|link| link.address)
                .unwrap_or_default(),
        ),
    };
    Ok(Address::Direct(host.port(port)))
}

pub fn is_request(request: c_ulong) -> bool {
    [libc::SIOCGIFADDR, SIOCIPXCFGDATA].contains(&request)
}

/// Answers one of those on an `AF_IPX` socket.
///
/// # Safety
/// `argument` points to what the request takes.
pub unsafe fn answer(request: c_ulong, argument: usize) -> Result<c_int> {
    #[repr(C)]
    struct InterfaceRequest([u8; libc::IFNAMSIZ], SockaddrIpx);

    if argument == 0 {
        return Err(Stop::Fail(libc::EFAULT));
    }
    if request == SIOCIPXCFGDATA {
        // The primary interface is chosen by itself, and none is created by itself.
        // SAFETY: the caller's promise: `ipx_config_data` is two bytes.
        unsafe { (argument as *mut [u8; 2]).write([1, 0]) };
        return Ok(0);
    }
    // SAFETY: the caller's promise: an `ifreq` starts with a name and an address.
    let InterfaceRequest(name, address) = unsafe { &mut *(argument as *mut InterfaceRequest) };
    let name = name.split(|&byte| byte == 0).next();
    let link = links()?
        .into_iter()
        .find(|link| Some(link.device.as_bytes()) == name)
        .ok_or(Stop::Fail(libc::ENODEV))?;
    // Here the type names the framing.
    let frame = FRAMES.get(usize::from(address.packet_type.wrapping_sub(1)));
    if address.packet_type != IPX_FRAME_NONE
        && !frame.is_some_and(|frame| link.frames.iter().any(|used| used == frame))
    {
        return Err(Stop::Fail(libc::EADDRNOTAVAIL));
    }
    *address = SockaddrIpx::new(link.address, 0, address.packet_type);
    Ok(0)
}
