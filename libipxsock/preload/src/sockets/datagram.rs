//! Puts datagrams into envelopes, and takes them out.

use std::ffi::c_int;
use std::net::IpAddr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use ipxaddress::{Endpoint, Host, Node};
use ipxcontrol::{Address, Envelope, Kind, Local, Request, Role, SocketKey, passing};
use libc::msghdr;

use super::join::join;
use super::message::{behind_envelope, header, read_sealed, total_len};
use super::{pktinfo, spx};
use crate::blank::Blank;
use crate::edge::{Result, Stop, checked};
use crate::kernel::{borrow, int_option};
use crate::{descriptors, flags, policy, real, session, sockaddr, swap};

/// The most that the kernel's UDP takes over IPv4.
const MAX_KERNEL_DATA: usize = 65_507;

/// Stand-ins that are known to be lent, so that not every datagram has to ask.
static LENT: [AtomicU32; 64] = [const { AtomicU32::new(0) }; 64];

/// A datagram whose socket and way are settled.
struct Addressed {
    key: SocketKey,
    local: Local,
    envelope: Envelope,
    /// The daemon will send it on the kernel's socket.
    is_for_kernel: bool,
}

impl Addressed {
    fn max_data(&self) -> usize {
        match self.local {
            Local::Plain(_) => Envelope::MAX_PLAIN_DATA,
            _ if self.is_for_kernel => MAX_KERNEL_DATA,
            _ => Envelope::MAX_DATA,
        }
    }
}

/// Sends on one of our sockets, or on a kernel one if the destination is the node's.
///
/// # Safety
/// `message` is as `sendmsg` requires.
pub(super) unsafe fn send(fd: c_int, message: &msghdr, call_flags: c_int) -> Result<isize> {
    if !descriptors::may_be_datagram(fd) {
        Blank::of(fd)
            .filter(|blank| blank.transport.is_datagram())
            .map_or(Ok(()), |blank| blank.open_datagram())?;
    }
    // SAFETY: the caller's promise.
    let datagram = unsafe {
        match descriptors::datagram(fd) {
            Some((key, Local::Spx(_))) => return spx::send(fd, key, message, call_flags),
            Some((key, local @ (Local::Direct(_) | Local::Plain(_)))) => Addressed {
                key,
                local,
                envelope: address_direct(fd, message)?,
                is_for_kernel: false,
            },
            ours => address_ip(fd, ours, message, call_flags)?,
        }
    };
    let mut sealed = datagram.envelope.seal(datagram.key);
    // SAFETY: the caller's promise.
    let mut parts = unsafe { behind_envelope(&mut sealed, message) }?;
    // SAFETY: likewise.
    let len = unsafe { total_len(message) };
    if len > datagram.max_data() {
        return Err(Stop::Fail(libc::EMSGSIZE));
    }
    let call_flags = call_flags & libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    // SAFETY: the parts are the envelope and the program's own.
    match checked(unsafe { real::sendmsg(fd, &header(&mut parts), call_flags) }) {
        Err(Stop::Fail(libc::EPIPE | libc::ECONNRESET))
            if flags::of(fd) & flags::SHUT_DOWN == 0 =>
        {
            swap::back_to_kernel(fd, Kind::Datagram(datagram.local))?;
            Err(match datagram.is_for_kernel {
                true => Stop::NotOurs,
                false => Stop::Fail(libc::ENETDOWN),
            })
        }
        sent => sent.map(|_| len as isize),
    }
}

/// The envelope for a message on an `AF_IPX` or `AF_UNSPEC` socket.
unsafe fn address_direct(fd: c_int, message: &msghdr) -> Result<Envelope> {
    let flags = flags::of(fd);
    let (remote, packet_type) = match message.msg_name.is_null() {
        true if flags & flags::CONNECTED == 0 => return Err(Stop::Fail(libc::ENOTCONN)),
        true => (None, flags::packet_type(flags)),
        // SAFETY: the caller's message is as `sendmsg` requires.
        false => unsafe { sockaddr::read_direct(message.msg_name.cast(), message.msg_namelen) }
            .map(|(remote, kind)| (Some(remote), kind))?,
    };
    let is_broadcast = matches!(remote, Some(Endpoint { host: Host::Ipx(address), .. }) if address.node == Node::BROADCAST);
    if is_broadcast && flags & flags::BROADCAST == 0 {
        return Err(Stop::Fail(libc::EACCES));
    }
    Ok(Envelope {
        remote: remote.map(Address::Direct),
        packet_type,
        may_fragment: flags & flags::MAY_FRAGMENT != 0,
        ..Envelope::default()
    })
}

/// Addresses a message on an IP socket, which joins the node if it is not `ours` yet and has to.
unsafe fn address_ip(
    fd: c_int,
    ours: Option<(SocketKey, Local)>,
    message: &msghdr,
    call_flags: c_int,
) -> Result<Addressed> {
    // SAFETY: the caller's promise.
    let remote = unsafe { sockaddr::read(message.msg_name.cast(), message.msg_namelen) };
    remote.map_or(Ok(()), |remote| policy::check(remote.ip()))?;
    let for_the_node = remote.filter(|remote| session::is_the_nodes(remote.ip()));
    if ours.is_none() {
        let remote = for_the_node.ok_or(Stop::NotOurs)?;
        // By its type, which stays `SOCK_STREAM` or not even while another thread swaps it.
        match int_option(fd, libc::SOL_SOCKET, libc::SO_TYPE) {
            Ok(kind) if kind != libc::SOCK_STREAM => join(fd, remote)?,
            // TCP Fast Open would take the address to the kernel. Programs fall back to `connect`.
            Ok(_) if call_flags & libc::MSG_FASTOPEN != 0 => {
                return Err(Stop::Fail(libc::EOPNOTSUPP));
            }
            _ => return Err(Stop::NotOurs),
        };
    }
    let (key, local) = ours
        .or_else(|| descriptors::datagram(fd))
        .ok_or(Stop::NotOurs)?;
    let is_for_kernel = match (remote, for_the_node) {
        (_, Some(remote)) => ensure_lent(remote.ip()).map(|()| false)?,
        (Some(_), None) => true,
        (None, _) if !message.msg_name.is_null() && message.msg_namelen > 0 => {
            return Err(Stop::Fail(libc::EINVAL));
        }
        (None, _) => match flags::of(fd) {
            flags if flags & flags::CONNECTED == 0 => return Err(Stop::Fail(libc::EDESTADDRREQ)),
            flags => flags & flags::KERNEL_PEER != 0,
        },
    };
    let mut envelope = remote
        .map(Address::Ip)
        .map(Envelope::with_remote)
        .unwrap_or_default();
    // SAFETY: the caller's promise.
    unsafe { passing::ancillary(message) }
        .for_each(|(kind, data)| pktinfo::read(kind, data, &mut envelope));
    Ok(Addressed {
        key,
        local,
        envelope,
        is_for_kernel,
    })
}

fn ensure_lent(address: IpAddr) -> Result<()> {
    if let IpAddr::V4(ipv4) = address.to_canonical() {
        let slot = &LENT[ipv4.to_bits() as usize % LENT.len()];
        if slot.load(Relaxed) != ipv4.to_bits() {
            session::ask(&Request::Identify { address })?;
            slot.store(ipv4.to_bits(), Relaxed);
        }
    }
    Ok(())
}

/// Receives on one of our sockets, without waiting.
///
/// # Safety
/// `message` is as `recvmsg` requires.
pub(super) unsafe fn receive(fd: c_int, message: &mut msghdr, call_flags: c_int) -> Result<isize> {
    let (key, local) = descriptors::datagram(fd).ok_or(Stop::NotOurs)?;
    if let Local::Spx(_) = local {
        // SAFETY: the caller's promise.
        return unsafe { spx::receive(fd, key, message, call_flags) };
    }
    let mut sealed = [0; Envelope::LEN];
    // SAFETY: the caller's promise.
    let (len, truncated) = match unsafe { read_sealed(fd, &mut sealed, message, call_flags) } {
        Ok((0, _)) if flags::of(fd) & flags::SHUT_DOWN != 0 => return Ok(0),
        Ok((0, _)) => {
            return swap::back_to_kernel(fd, Kind::Datagram(local)).and(Err(Stop::NotOurs));
        }
        // The daemon has gone, but what it delivered is still to be read.
        Err(Stop::Fail(libc::ECONNRESET)) => return Err(Stop::Fail(libc::EAGAIN)),
        read => read?,
    };
    let (envelope, _) = Envelope::open(key, &sealed).ok_or(Stop::Fail(libc::EPROTO))?;
    let Some(remote) = envelope.remote else {
        if call_flags & libc::MSG_PEEK != 0 {
            // An error is reported once, even to a peek.
            let _ = passing::receive(borrow(fd), &mut sealed, libc::MSG_DONTWAIT);
        }
        return Err(Stop::Fail(envelope.errno.into()));
    };
    let is_ipv6 = matches!(local, Local::Ip { address, .. } if address.is_ipv6());
    if !message.msg_name.is_null() {
        let remote = match remote {
            Address::Direct(_) => remote,
            _ => Address::Ip(sockaddr::as_ip(remote, is_ipv6, Role::Caller)?),
        };
        // SAFETY: the caller's promise.
        unsafe {
            sockaddr::write(
                remote,
                envelope.packet_type,
                message.msg_name.cast(),
                &mut message.msg_namelen,
            )
        }?;
    }
    message.msg_flags = truncated;
    let room = std::mem::take(&mut message.msg_controllen);
    if let Some(local) = envelope.local.filter(|local| {
        !matches!(local, Address::Direct(_)) && room > 0 && !message.msg_control.is_null()
    }) {
        let local = sockaddr::as_ip(local, is_ipv6, Role::Callee)?.ip();
        // SAFETY: the caller's promise.
        unsafe { pktinfo::write(message, room, flags::of(fd), local, envelope.interface) };
    }
    Ok(len - Envelope::LEN as isize)
}
