//! Addresses and other values in a program's buffers.

use std::ffi::c_void;
use std::net::SocketAddr;

use ipxaddress::{Endpoint, Host};
use ipxcontrol::{Address, Reply, Request, Role};
use libc::{sockaddr, sockaddr_in, sockaddr_in6, socklen_t};
use nix::sys::socket::{SockaddrIn, SockaddrIn6};
use socket2::SockAddr;

use crate::edge::{Result, Stop};
use crate::session;
use crate::sockaddr_ipx::SockaddrIpx;

/// The family of the address that a program gave.
///
/// # Safety
/// `address` is null, or `len` bytes can be read there.
pub unsafe fn family(address: *const sockaddr, len: socklen_t) -> Option<i32> {
    let is_there = !address.is_null() && len as usize >= size_of::<libc::sa_family_t>();
    // SAFETY: the caller's promise; the family comes first.
    is_there.then(|| unsafe { address.cast::<libc::sa_family_t>().read_unaligned() }.into())
}

/// The IP address that a program gave, if it is one.
///
/// # Safety
/// `address` is null, or `len` bytes can be read there.
pub unsafe fn read(address: *const sockaddr, len: socklen_t) -> Option<SocketAddr> {
    /// RFC 2133's `sockaddr_in6` has no scope, and Linux still takes it.
    const SHORT_IN6: usize = 24;
    // SAFETY: the caller's promise, and no more than `len` bytes are read.
    unsafe {
        match (family(address, len)?, len as usize) {
            (libc::AF_INET, len) if len >= size_of::<sockaddr_in>() => {
                Some(SockaddrIn::from(address.cast::<sockaddr_in>().read_unaligned()).into())
            }
            (libc::AF_INET6, len @ SHORT_IN6..) => {
                let mut whole: sockaddr_in6 = std::mem::zeroed();
                address
                    .cast::<u8>()
                    .copy_to_nonoverlapping((&raw mut whole).cast(), len.min(size_of_val(&whole)));
                Some(SockaddrIn6::from(whole).into())
            }
            _ => None,
        }
    }
}

/// The endpoint and packet type that a program gave to an `AF_IPX` or `AF_UNSPEC` socket.
///
/// # Safety
/// `address` is null, or `len` bytes can be read there.
pub unsafe fn read_direct(address: *const sockaddr, len: socklen_t) -> Result<(Endpoint, u8)> {
    // SAFETY: the caller's promise, and no more than `len` bytes are read.
    unsafe {
        match (family(address, len), read(address, len)) {
            (_, Some(SocketAddr::V4(address))) => {
                Ok((Host::Inet(*address.ip()).port(address.port()), 0))
            }
            (Some(libc::AF_IPX | libc::AF_UNSPEC), _)
                if len as usize >= size_of::<SockaddrIpx>() =>
            {
                let given = address.cast::<SockaddrIpx>().read_unaligned();
                let endpoint = Host::Ipx(given.address()).port(given.port());
                Ok((endpoint, given.packet_type))
            }
            _ => Err(Stop::Fail(libc::EINVAL)),
        }
    }
}

/// Gives a program an address as the kernel does: cut to its buffer, with the full length.
///
/// # Safety
/// `to` is null, or `len` says how many bytes can be written there.
pub unsafe fn write(
    address: Address,
    packet_type: u8,
    to: *mut sockaddr,
    len: *mut socklen_t,
) -> Result<()> {
    // SAFETY: the caller's promise.
    let write = |bytes: &[u8]| unsafe {
        write_value(bytes, to.cast(), len).map(|()| len.write_unaligned(bytes.len() as _))
    };
    let address = match address {
        Address::Ip(address) => SockAddr::from(address),
        Address::Native(Endpoint { host, port })
        | Address::Direct(Endpoint { host, port })
        | Address::Spx(Endpoint { host, port }) => match host {
            Host::Ipx(address) => {
                return write(&SockaddrIpx::new(address, port, packet_type).bytes());
            }
            Host::Inet(address) => SocketAddr::from((address, port)).into(),
        },
    };
    // SAFETY: a `SockAddr` holds as many bytes as it says.
    write(unsafe { std::slice::from_raw_parts(address.as_ptr().cast(), address.len() as usize) })
}

/// Gives a program an option's value: cut to its buffer, with the length that was written.
///
/// # Safety
/// `to` is null, or `len` says how many bytes can be written there.
pub unsafe fn write_value(value: &[u8], to: *mut c_void, len: *mut socklen_t) -> Result<()> {
    // SAFETY: the caller's promise, and null is refused first.
    unsafe {
        let room = (!len.is_null())
            .then(|| len.read_unaligned() as i32)
            .ok_or(Stop::Fail(libc::EFAULT))?;
        let count = usize::try_from(room)
            .map_err(|_| Stop::Fail(libc::EINVAL))?
            .min(value.len());
        if count > 0 && to.is_null() {
            return Err(Stop::Fail(libc::EFAULT));
        }
        to.cast::<u8>()
            .copy_from_nonoverlapping(value.as_ptr(), count);
        len.write_unaligned(count as socklen_t);
    }
    Ok(())
}

/// The IP form of an address from the daemon, for a socket of that family. A native one gets a loan.
pub fn as_ip(address: Address, is_ipv6: bool, role: Role) -> Result<SocketAddr> {
    let endpoint = match address {
        Address::Ip(address) => return Ok(address),
        Address::Native(endpoint) | Address::Direct(endpoint) | Address::Spx(endpoint) => endpoint,
    };
    let ipv4 = match endpoint.host {
        Host::Inet(address) => address,
        Host::Ipx(address) => match session::ask(&Request::Lend { address, role })? {
            Reply::StandIn(stand_in) => stand_in,
            _ => return Err(Stop::Fail(libc::EPROTO)),
        },
    };
    Ok(match is_ipv6 {
        true => (ipv4.to_ipv6_mapped(), endpoint.port).into(),
        false => (ipv4, endpoint.port).into(),
    })
}
