//! Adds IP addresses and routes for the gateway, the TUN device through which the kernel reaches
//! IPX.

use std::ffi::{CStr, CString};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;

use ipnet::{Ipv4Net, Ipv6Net};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;
use socket2::{Domain, Socket, Type};

use super::Interface;

impl Interface<'_> {
    pub fn has_address(&self, wanted: IpAddr) -> bool {
        let own = getifaddrs()
            .into_iter()
            .flatten()
            .filter(|entry| entry.interface_name == self.name);
        own.filter_map(|entry| entry.address)
            .any(|address| match wanted {
                IpAddr::V4(wanted) => address.as_sockaddr_in().is_some_and(|v4| v4.ip() == wanted),
                IpAddr::V6(wanted) => address
                    .as_sockaddr_in6()
                    .is_some_and(|v6| v6.ip() == wanted),
            })
    }

    /// Sets the IPv4 addresses of both ends of a point-to-point device, such as TUN.
    pub fn set_ipv4(&self, address: Ipv4Addr, peer: Ipv4Addr) -> io::Result<()> {
        let inet = Interface {
            name: self.name,
            socket: Socket::new(Domain::IPV4, Type::DGRAM, None)?,
        };
        inet.ioctl(libc::SIOCSIFADDR, |request| {
            request.ifru_addr = sockaddr(address)
        })?;
        inet.ioctl(libc::SIOCSIFDSTADDR, |request| {
            request.ifru_dstaddr = sockaddr(peer)
        })?;
        Ok(())
    }

    pub fn add_route(&self, range: Ipv4Net) -> io::Result<()> {
        let name = CString::new(self.name)?;
        change_ipv4_route(libc::SIOCADDRT, range, Target::Device(&name))
    }

    /// Adds an IPv6 address. The kernel also adds a route to its prefix.
    pub fn add_ipv6(&self, address: Ipv6Addr, prefix_len: u8) -> io::Result<()> {
        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
        let request = libc::in6_ifreq {
            ifr6_addr: libc::in6_addr {
                s6_addr: address.octets(),
            },
            ifr6_prefixlen: prefix_len.into(),
            ifr6_ifindex: if_nametoindex(self.name)? as libc::c_int,
        };
        // SAFETY: on an IPv6 socket, `SIOCSIFADDR` reads one `in6_ifreq`, and `request` is one.
        ignore_eexist(unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFADDR, &raw const request)
        })
    }
}

/// Where an IPv4 route leads.
enum Target<'a> {
    Device(&'a CStr),
    Unreachable { metric: u16 },
}

/// Adds a route that makes sending to `range` fail with `EHOSTUNREACH`.
pub(crate) fn add_unreachable_ipv4(range: Ipv4Net, metric: u16) -> io::Result<()> {
    change_ipv4_route(libc::SIOCADDRT, range, Target::Unreachable { metric })
}

/// Undoes [`add_unreachable_ipv4`].
pub(crate) fn remove_unreachable_ipv4(range: Ipv4Net, metric: u16) -> io::Result<()> {
    change_ipv4_route(libc::SIOCDELRT, range, Target::Unreachable { metric })
}

fn change_ipv4_route(request: libc::c_ulong, range: Ipv4Net, target: Target) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: all zeros is a valid `rtentry`.
    let mut route: libc::rtentry = unsafe { std::mem::zeroed() };
    route.rt_dst = sockaddr(range.network());
    route.rt_genmask = sockaddr(range.netmask());
    route.rt_flags = libc::RTF_UP;
    match target {
        Target::Device(name) => route.rt_dev = name.as_ptr().cast_mut(),
        Target::Unreachable { metric } => {
            route.rt_flags |= libc::RTF_REJECT;
            // `rt_metric` holds the metric plus one, so that 0 can mean "no metric".
            route.rt_metric = metric as libc::c_short + 1;
        }
    }
    // SAFETY: `request` is `SIOCADDRT` or `SIOCDELRT`. Both only read `route` and the device name
    // that it points at, which outlive the call.
    ignore_eexist(unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw const route) })
}

/// Like [`add_unreachable_ipv4`], for IPv6.
pub(crate) fn add_unreachable_ipv6(range: Ipv6Net, metric: u16) -> io::Result<()> {
    /// `struct in6_rtmsg`, from `linux/ipv6_route.h`. The `libc` crate hides its fields.
    #[derive(Default)]
    #[repr(C)]
    struct Route {
        destination: [u8; 16],
        source: [u8; 16],
        gateway: [u8; 16],
        kind: u32,
        destination_len: u16,
        source_len: u16,
        metric: u32,
        info: libc::c_ulong,
        flags: u32,
        device: libc::c_int,
    }
    let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    let route = Route {
        destination: range.network().octets(),
        destination_len: range.prefix_len().into(),
        kind: libc::RTN_UNREACHABLE.into(),
        metric: metric.into(),
        flags: (libc::RTF_UP | libc::RTF_REJECT).into(),
        ..Route::default()
    };
    // SAFETY: on an IPv6 socket, `SIOCADDRT` reads one `in6_rtmsg`, and `Route` has that layout.
    ignore_eexist(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCADDRT, &raw const route) })
}

/// Converts the result of an ioctl. An address or route that already exists counts as success.
fn ignore_eexist(result: libc::c_int) -> io::Result<()> {
    match nix::errno::Errno::result(result) {
        Ok(_) | Err(nix::errno::Errno::EEXIST) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// A `sockaddr_in` with port 0.
fn sockaddr(address: Ipv4Addr) -> libc::sockaddr {
    // The data starts with two bytes for the port, and the address follows.
    let mut sa_data = [0; 14];
    sa_data[2..6].copy_from_slice(&address.octets().map(|octet| octet as libc::c_char));
    libc::sockaddr {
        sa_family: libc::AF_INET as libc::sa_family_t,
        sa_data,
    }
}
