//! The ioctls that `AF_IPX` sockets had in Linux.
//!
//! The ioctls that would configure IPX go to the daemon, but never change anything. Such a request
//! succeeds only if the node is already configured as it asks.
//!
//! The [crate root](crate) defines *node*.

use std::ffi::{c_int, c_long, c_ulong, c_ushort};
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayString;
use ipxcontrol::Request;
use ipxcontrol::af_ipx::{Change, DeviceFrame};

use super::{config, options};
use crate::process::daemon;
use crate::process::table::Socket;
use crate::sys::result::{CallError, Result, fail};
use crate::sys::sockaddr_ipx::SockaddrIpx;

// These requests are from `<netipx/ipx.h>`.
/// Turns the automatic creation of IPX interfaces on or off. In Linux, an IPX interface attached a
/// device, with one framing, to an IPX network.
const SIOCAIPXITFCRT: c_ulong = 0x89e0;
/// Turns the automatic selection of the primary (default) interface on or off.
const SIOCAIPXPRISLT: c_ulong = 0x89e1;
/// Reads those two settings.
const SIOCIPXCFGDATA: c_ulong = 0x89e2;
/// Assigns a connection of NCP, NetWare's file protocol, to a socket.
const SIOCIPXNCPCONN: c_ulong = 0x89e3;
// A framing is one of the ways to put an IPX packet in an Ethernet frame. This value matches any
// framing.
const IPX_FRAME_NONE: u8 = 0;
// Kinds of interface: the primary one, and a router's internal (virtual) network.
const IPX_PRIMARY: u16 = 1;
const IPX_INTERNAL: u16 = 2;
// The action that deletes an interface.
const IPX_DLTITF: u8 = 0;

// From `<linux/sockios.h>`. These requests return the arrival time of the last datagram that was
// read. The old forms return it as two `long`s, and the new ones as two 64-bit integers.
const SIOCGSTAMP_OLD: c_ulong = 0x8906;
const SIOCGSTAMPNS_OLD: c_ulong = 0x8907;
const SIOCGSTAMP_NEW: c_ulong = 0x8010_8906;
const SIOCGSTAMPNS_NEW: c_ulong = 0x8010_8907;

/// The start of a `struct ifreq`.
#[repr(C)]
struct InterfaceRequest {
    name: [u8; libc::IFNAMSIZ],
    address: SockaddrIpx,
}

/// The start of a `struct rtentry`.
#[repr(C)]
struct RouteRequest {
    unused: c_ulong,
    destination: SockaddrIpx,
    router: SockaddrIpx,
    mask: SockaddrIpx,
    flags: c_ushort,
}

/// Whether [`answer`] knows `request`.
pub fn is_request(request: c_ulong) -> bool {
    matches!(
        request,
        libc::SIOCGIFADDR | libc::SIOCSIFADDR | libc::SIOCADDRT | libc::SIOCDELRT | SIOCAIPXITFCRT
            ..=SIOCIPXNCPCONN
                | SIOCGSTAMP_OLD
                | SIOCGSTAMPNS_OLD
                | SIOCGSTAMP_NEW
                | SIOCGSTAMPNS_NEW
    )
}

/// Answers an ioctl, if `socket` is an `AF_IPX` or `AF_UNSPEC` socket. (The latter serves both IPX
/// and the stack's own IPv4.)
///
/// # Safety
/// `argument` is null, or points to what the request takes.
pub unsafe fn answer(socket: Socket, request: c_ulong, argument: usize) -> Result<c_int> {
    options::identify(socket).ok_or(CallError::PassThrough)?;
    if argument == 0 {
        return fail(libc::EFAULT);
    }
    // SAFETY: the caller guarantees that `argument` points to what the request takes, and it is not
    // null. Each cast below is to that type, or to a prefix of it.
    unsafe {
        let is_on = || *(argument as *const u8) != 0;
        match request {
            libc::SIOCGIFADDR => get_address(&mut *(argument as *mut InterfaceRequest))?,
            libc::SIOCSIFADDR => configure(interface_change(&*(argument as *const _))?)?,
            libc::SIOCADDRT | libc::SIOCDELRT => {
                configure(route_change(request, &*(argument as *const _))?)?
            }
            SIOCAIPXITFCRT => configure(Change::CreateInterfaces(is_on()))?,
            SIOCAIPXPRISLT => configure(Change::SelectPrimary(is_on()))?,
            // Reports that the primary interface is selected automatically, and that interfaces are
            // not created automatically.
            SIOCIPXCFGDATA => (argument as *mut [u8; 2]).write([1, 0]),
            // A NetWare server uses this to have one NCP connection's packets delivered straight to
            // this socket. We accept and ignore it, as did a Linux kernel that was built with
            // `CONFIG_IPX_INTERN`.
            SIOCIPXNCPCONN => {}
            SIOCGSTAMP_OLD | SIOCGSTAMPNS_OLD => {
                let time = arrival_time(socket, request == SIOCGSTAMPNS_OLD)?;
                (argument as *mut [c_long; 2]).write_unaligned(time.map(|part| part as c_long))
            }
            SIOCGSTAMP_NEW | SIOCGSTAMPNS_NEW => {
                let time = arrival_time(socket, request == SIOCGSTAMPNS_NEW)?;
                (argument as *mut [u64; 2]).write_unaligned(time)
            }
            _ => return Err(CallError::PassThrough),
        }
    }
    Ok(0)
}

fn configure(change: Change) -> Result<()> {
    daemon::request(&Request::Configure(change)).map(drop)
}

impl InterfaceRequest {
    /// The device and the framing. These ioctls pass the framing in the address's field for the
    /// packet type.
    fn device_frame(&self) -> DeviceFrame {
        let name = self.name.split(|&byte| byte == 0).next();
        let name = name.and_then(|name| str::from_utf8(name).ok());
        DeviceFrame {
            device: ArrayString::from(name.unwrap_or_default()).unwrap_or_default(),
            frame: self.address.packet_type,
        }
    }
}

/// `SIOCGIFADDR`: fills in the IPX address of the link that has the given device and framing.
fn get_address(request: &mut InterfaceRequest) -> Result<()> {
    let DeviceFrame { device, frame } = request.device_frame();
    let found = config::find_link(|_, link| {
        link.device == device && (frame == IPX_FRAME_NONE || link.uses(frame))
    })?;
    match found {
        Some((_, link)) => request.address = SockaddrIpx::new(link.address, 0, frame),
        None if config::find_link(|_, link| link.device == device)?.is_some() => {
            return Err(config::NOT_AVAILABLE);
        }
        None => return fail(libc::ENODEV),
    }
    Ok(())
}

/// Decodes the argument of `SIOCSIFADDR`.
fn interface_change(request: &InterfaceRequest) -> Result<Change> {
    let (given, on) = (request.address, request.device_frame());
    if !given.is_af_ipx() {
        return fail(libc::EINVAL);
    }
    let address = given.address();
    Ok(match (given.action, given.special()) {
        (IPX_DLTITF, IPX_INTERNAL) => Change::RemoveInternalNetwork,
        (IPX_DLTITF, _) => Change::RemoveInterface(on),
        (_, IPX_INTERNAL) => Change::AddInternalNetwork(address),
        (_, special) => Change::AddInterface {
            on,
            address,
            is_primary: special == IPX_PRIMARY,
        },
    })
}

/// Decodes the argument of `SIOCADDRT` or `SIOCDELRT`.
fn route_change(request: c_ulong, route: &RouteRequest) -> Result<Change> {
    let is_af_ipx = route.destination.is_af_ipx() && route.router.is_af_ipx();
    if route.flags & libc::RTF_GATEWAY == 0 || !is_af_ipx {
        return fail(libc::EINVAL);
    }
    let (network, router) = (route.destination.address().network, route.router.address());
    Ok(match request {
        libc::SIOCADDRT => Change::AddRoute { network, router },
        _ => Change::RemoveRoute(network),
    })
}

/// Returns the arrival time of the last datagram that was read from this descriptor: the seconds,
/// and the microseconds or nanoseconds.
fn arrival_time(socket: Socket, in_nanoseconds: bool) -> Result<[u64; 2]> {
    let scale = if in_nanoseconds { 1000 } else { 1 };
    match socket.slot.arrived_at.load(Relaxed) {
        0 => fail(libc::ENOENT),
        micros => Ok([micros / 1_000_000, micros % 1_000_000 * scale]),
    }
}
