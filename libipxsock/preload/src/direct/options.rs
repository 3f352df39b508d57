//! The options at `SOL_IPX`, and what an `AF_IPX` socket says that it is.

use std::ffi::c_int;

use ipxaddress::Scope;
use ipxcontrol::{Address, Kind, Local};

use crate::blank::{Blank, Transport};
use crate::edge::{Result, Stop};
use crate::{descriptors, flags};

pub const SOL_IPX: c_int = 256;
const IPX_TYPE: c_int = 1;
/// Ours, from `ipxsock.h`.
const IPX_FRAGMENT: c_int = 1791;
pub const SPX_DATASTREAM: c_int = 1792;

/// The two above it are the disconnect and its answer.
const LAST_DATASTREAM: c_int = 0xfd;

/// The family and transport of an `AF_IPX` or `AF_UNSPEC` socket, blank or not.
pub fn identify(fd: c_int) -> Option<(c_int, Transport)> {
    let domain = |is_unspec| {
        if is_unspec {
            libc::AF_UNSPEC
        } else {
            libc::AF_IPX
        }
    };
    if let Some(blank) = Blank::of(fd) {
        return Some((domain(blank.is_unspec), blank.transport));
    }
    Some(match descriptors::label(fd)?.kind {
        Kind::Datagram(Local::Plain(_)) => (libc::AF_IPX, Transport::Plain),
        Kind::Listener(Local::Spx(_))
        | Kind::Stream {
            local: Address::Spx(_),
            ..
        } => (libc::AF_IPX, Transport::Spx),
        Kind::Datagram(Local::Direct(binding)) => {
            (domain(binding.scope == Scope::Unspec), Transport::Udp)
        }
        Kind::Listener(Local::Direct(binding)) => {
            (domain(binding.scope == Scope::Unspec), Transport::Tcp)
        }
        Kind::Stream {
            local: Address::Direct(local),
            ..
        } => (
            domain(local.host.family() != ipxaddress::Family::Ipx),
            Transport::Tcp,
        ),
        _ => return None,
    })
}

fn mask(fd: c_int, name: c_int) -> Result<c_int> {
    match (identify(fd).ok_or(Stop::NotOurs)?.1, name) {
        (Transport::Plain, IPX_TYPE) | (Transport::Spx, SPX_DATASTREAM) => Ok(flags::PACKET_TYPE),
        (Transport::Plain, IPX_FRAGMENT) => Ok(flags::MAY_FRAGMENT),
        _ => Err(Stop::Fail(libc::ENOPROTOOPT)),
    }
}

pub fn set(fd: c_int, name: c_int, value: &[u8]) -> Result<()> {
    let mask = mask(fd, name)?;
    let value = c_int::from_ne_bytes(*value.first_chunk().ok_or(Stop::Fail(libc::EINVAL))?);
    let value = match name {
        IPX_FRAGMENT => (value != 0).into(),
        SPX_DATASTREAM if !(0..=LAST_DATASTREAM).contains(&value) => {
            return Err(Stop::Fail(libc::EINVAL));
        }
        _ => value,
    };
    let bits = (value << mask.trailing_zeros()) & mask;
    if let Some(blank) = Blank::of(fd) {
        return Blank {
            options: blank.options & !mask | bits,
            ..blank
        }
        .save()
        .map(drop);
    }
    flags::set(fd, mask, false);
    flags::set(fd, bits, true);
    Ok(())
}

/// The value of an option that only such a socket has, or has differently.
pub fn get(fd: c_int, level: c_int, name: c_int) -> Result<c_int> {
    match (level, name) {
        (libc::SOL_SOCKET, libc::SO_DOMAIN) => Ok(identify(fd).ok_or(Stop::NotOurs)?.0),
        (libc::SOL_SOCKET, libc::SO_PROTOCOL)
            if matches!(identify(fd), Some((_, Transport::Plain | Transport::Spx))) =>
        {
            Ok(0)
        }
        (libc::SOL_SOCKET, libc::SO_TYPE) if matches!(identify(fd), Some((_, Transport::Spx))) => {
            Ok(libc::SOCK_SEQPACKET)
        }
        (SOL_IPX, _) => {
            let mask = mask(fd, name)?;
            let flags = Blank::of(fd).map_or_else(|| flags::of(fd), |blank| blank.options);
            Ok((flags & mask) >> mask.trailing_zeros())
        }
        _ => Err(Stop::NotOurs),
    }
}

/// `IPX_TYPE`, or 0 for a socket that has none.
pub fn packet_type(fd: c_int) -> u8 {
    get(fd, SOL_IPX, IPX_TYPE).unwrap_or(0) as u8
}

/// Linux's `connect` sets it from the address.
pub fn set_packet_type(fd: c_int, packet_type: u8) {
    let _ = set(fd, IPX_TYPE, &c_int::from(packet_type).to_ne_bytes());
}
