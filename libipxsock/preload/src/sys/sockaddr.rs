//! Reads socket addresses from the program's buffers, and writes addresses and option values to
//! them.
//!
//! The [crate root](crate) defines *node*.

use std::ffi::{c_int, c_void};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use arrayvec::ArrayVec;
use ipxaddress::{Endpoint, Host};
use ipxcontrol::Address;
use libc::{sockaddr, sockaddr_in, sockaddr_in6, sockaddr_storage, socklen_t};

use super::result::{CallError, Result, fail};
use super::sockaddr_ipx::SockaddrIpx;

/// The bytes of an address that a program gave.
#[derive(Clone, Copy)]
pub struct Sockaddr<'a>(&'a [u8]);

impl Sockaddr<'_> {
    /// # Safety
    /// `address` is null, or `len` bytes can be read there for as long as this lives.
    pub unsafe fn new(address: *const sockaddr, len: socklen_t) -> Self {
        let len = size_of::<sockaddr_storage>().min(len as usize);
        match address.is_null() {
            true => Self(&[]),
            // SAFETY: the caller meets this function's safety requirements.
            false => Self(unsafe { std::slice::from_raw_parts(address.cast(), len) }),
        }
    }

    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn family(self) -> Option<c_int> {
        Some(libc::sa_family_t::from_ne_bytes(*self.0.first_chunk()?).into())
    }

    /// Parses an IPv4 or IPv6 address. The scope id is ignored, because no address on the node has
    /// one.
    pub fn ip(self) -> Option<SocketAddr> {
        // The port is at byte 2 in both families. The address is at byte 4 in IPv4, and 8 in IPv6.
        let port = u16::from_be_bytes(self.field(2)?);
        match self.family()? {
            libc::AF_INET if self.0.len() >= size_of::<sockaddr_in>() => {
                Some((Ipv4Addr::from(self.field::<4>(4)?), port).into())
            }
            libc::AF_INET6 => Some((Ipv6Addr::from(self.field::<16>(8)?), port).into()),
            _ => None,
        }
    }

    /// Parses an address that was given to an `AF_IPX` or `AF_UNSPEC` socket. (Unlike Linux, the
    /// library accepts `socket(AF_UNSPEC, ..)`, for a socket that serves both IPX and the node's
    /// own IPv4.) Returns the endpoint and the packet type for the IPX header.
    /// A `sockaddr_in` is accepted too, with the packet type 0.
    pub fn af_ipx(self) -> Result<(Endpoint, u8)> {
        match (self.family(), self.ip(), self.field(0)) {
            (_, Some(SocketAddr::V4(address)), _) => {
                Ok((Host::Inet(*address.ip()).port(address.port()), 0))
            }
            (Some(libc::AF_IPX | libc::AF_UNSPEC), _, Some(bytes)) => {
                let given = SockaddrIpx::from_bytes(bytes);
                let endpoint = Host::Ipx(given.address()).port(given.port());
                Ok((endpoint, given.packet_type))
            }
            _ => fail(libc::EINVAL),
        }
    }

    fn field<const N: usize>(self, offset: usize) -> Option<[u8; N]> {
        self.0.get(offset..)?.first_chunk().copied()
    }
}

/// An IP address as a `sockaddr_in` or a `sockaddr_in6`.
pub fn ip_bytes(address: SocketAddr) -> ArrayVec<u8, { size_of::<sockaddr_in6>() }> {
    let family = |family: c_int| (family as libc::sa_family_t).to_ne_bytes();
    let port = address.port().to_be_bytes();
    // The zeros are `sin_zero` in IPv4, and the flow label and the scope id in IPv6.
    let fields: [&[u8]; 5] = match address {
        SocketAddr::V4(address) => [
            &family(libc::AF_INET),
            &port,
            &address.ip().octets(),
            &[0; 8],
            &[],
        ],
        SocketAddr::V6(address) => [
            &family(libc::AF_INET6),
            &port,
            &[0; 4],
            &address.ip().octets(),
            &[0; 4],
        ],
    };
    fields.into_iter().flatten().copied().collect()
}

/// Any address as the `sockaddr` of its family. `packet_type` is used only in a `sockaddr_ipx`.
pub fn bytes(address: Address, packet_type: u8) -> ArrayVec<u8, { size_of::<sockaddr_in6>() }> {
    match address {
        Address::Ip(address) => ip_bytes(address),
        Address::Native(Endpoint { host, port })
        | Address::AfIpx(Endpoint { host, port })
        | Address::Spx(Endpoint { host, port }) => match host {
            Host::Ipx(address) => SockaddrIpx::new(address, port, packet_type)
                .bytes()
                .into_iter()
                .collect(),
            Host::Inet(address) => ip_bytes((address, port).into()),
        },
    }
}

/// Writes an address as the kernel does: truncated to the buffer, with its full length in `len`.
///
/// # Safety
/// `to` is null, or `len` says how many bytes can be written there.
pub unsafe fn write(address: &[u8], to: *mut sockaddr, len: *mut socklen_t) -> Result<()> {
    // SAFETY: the caller meets this function's safety requirements.
    unsafe {
        write_value(address, to.cast(), len).map(|()| len.write_unaligned(address.len() as _))
    }
}

/// Writes an option's value as the kernel does: truncated to the buffer, with the written length in
/// `len`.
///
/// # Safety
/// `to` is null, or `len` says how many bytes can be written there.
pub unsafe fn write_value(value: &[u8], to: *mut c_void, len: *mut socklen_t) -> Result<()> {
    // SAFETY: the caller meets this function's safety requirements, and each pointer is checked for
    // null before it is used.
    unsafe {
        let capacity = (!len.is_null())
            .then(|| len.read_unaligned() as i32)
            .ok_or(CallError::Errno(libc::EFAULT))?;
        let count = usize::try_from(capacity)
            .map_err(|_| CallError::Errno(libc::EINVAL))?
            .min(value.len());
        if count > 0 && to.is_null() {
            return Err(CallError::Errno(libc::EFAULT));
        }
        if count > 0 {
            to.cast::<u8>()
                .copy_from_nonoverlapping(value.as_ptr(), count);
        }
        len.write_unaligned(count as socklen_t);
    }
    Ok(())
}
