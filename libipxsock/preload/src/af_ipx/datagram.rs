//! A datagram socket of the family `AF_IPX` or `AF_UNSPEC`. It uses either UDP or *raw IPX*, which
//! is IPX with no transport above it.
//!
//! Such a socket is a pair from its creation: it is one end of a Unix socket pair whose other end
//! the daemon holds. A `bind` therefore takes effect at once in every process that has a descriptor
//! for the socket. Wine needs that: its `wineserver` process binds the socket, while the Windows
//! program sends on a duplicate that it received earlier. The pair's metadata has only the socket's
//! protocol and family, as a wildcard address with port 0. The daemon has the address that the
//! socket is bound to.
//!
//! The [crate root](crate) defines *holder* and *metadata*.

use std::ffi::c_int;
use std::num::NonZero;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxaddress::{Endpoint, Family, Host, IpxAddress, Node, Scope};
use ipxcontrol::pair::Pair;
use ipxcontrol::{
    Address, Attachments, Descriptor, FdKind, Header, Local, Open, Request, SocketKey, SocketKind,
    SocketMetadata, Spec,
};
use rustix::io::FdFlags;
use rustix::net::SocketFlags;

use super::{config, options};
use crate::process::daemon::{self, ReplyWait, UNANSWERED};
use crate::process::forks::ForkGuard;
use crate::process::policy;
use crate::process::table::Socket;
use crate::sockets::pair::{datagram, flags};
use crate::sys::message::{Incoming, Outgoing};
use crate::sys::result::{CallError, Result, fail};

/// The socket numbers (IPX's ports) of SAP, RIP and diagnostics, which are IPX's protocols for
/// naming, routing and probing. In Linux's former IPX, a socket that was bound to one of these on
/// the primary interface (link 0) received from every interface.
const ROUTING_SOCKETS: [u16; 3] = [0x452, 0x453, 0x456];

/// Creates a socket from the arguments of `socket`, whose type is `SOCK_DGRAM`.
pub fn create(domain: c_int, kind: c_int, protocol: c_int) -> Result<Descriptor> {
    let unbound = match (domain, protocol) {
        (libc::AF_IPX, libc::IPPROTO_UDP) => Local::AfIpx(Scope::Family(Family::Ipx).port(0)),
        // Any other protocol number gives raw IPX. Linux's IPX ignored the number, and Wine passes
        // Winsock's number for IPX.
        (libc::AF_IPX, _) => Local::Raw(0),
        (_, 0 | libc::IPPROTO_UDP) => Local::AfIpx(Scope::Unspec.port(0)),
        _ => return fail(libc::EPROTONOSUPPORT),
    };
    let metadata = SocketMetadata {
        key: SocketKey::random(),
        kind: SocketKind::Datagram(unbound),
    };
    let mut pair_flags = SocketFlags::CLOEXEC;
    pair_flags.set(SocketFlags::NONBLOCK, kind & libc::SOCK_NONBLOCK != 0);
    let _fork_guard = ForkGuard::new();
    let pair = Pair::new(&metadata, pair_flags)?;
    let request = Request::Open(Open::new(metadata.key, Spec::Idle));
    let attachments = Attachments::of(FdKind::DaemonEnd, pair.daemon_end.as_fd());
    match daemon::exchange(&request, attachments, ReplyWait::Long) {
        Err(UNANSWERED) => return fail(libc::ENETDOWN),
        answer => answer?,
    };
    if kind & libc::SOCK_CLOEXEC == 0 {
        rustix::io::fcntl_setfd(&pair.program_end, FdFlags::empty())?;
    }
    Ok(pair.program_end)
}

/// Binds the socket. Here and below, `unbound` is the wildcard address in the socket's metadata,
/// which gives its protocol and family.
pub fn bind(socket: Socket, key: SocketKey, unbound: Local, wanted: Endpoint) -> Result<()> {
    if is_bound(socket) {
        return fail(libc::EINVAL);
    }
    let (address, port) = match wanted.host {
        Host::Ipx(address) => (address, wanted.port),
        Host::Inet(_) => (IpxAddress::default(), wanted.port),
    };
    let local = match unbound {
        // As in Linux, the network selects an interface, and the node address is ignored.
        Local::Raw(_) => match config::link_to_bind(IpxAddress {
            node: Node::default(),
            ..address
        })? {
            Some((0, _)) if ROUTING_SOCKETS.contains(&port) => Local::Raw(port),
            Some(_) => Local::RawOn(address.network, port),
            None => Local::Raw(port),
        },
        // A UDP socket is restricted to one link only if `wanted` has a node address. A network
        // number alone does not restrict it.
        _ => match config::link_to_bind(address)? {
            Some((_, link)) if address.node != Node::default() => {
                Local::AfIpx(Scope::Host(link.address.into()).port(port))
            }
            _ => unbound.with_port(port),
        },
    };
    bind_to(socket, key, local)
}

fn is_bound(socket: Socket) -> bool {
    flags::load(socket.fd) & flags::ON_NODE != 0
}

/// Asks the daemon to bind the socket to `local`, and records in the pair's flags that it is bound.
fn bind_to(socket: Socket, key: SocketKey, local: Local) -> Result<()> {
    let spec = Spec::Datagram {
        local,
        is_published: policy::get().publishes(local.port()),
        is_shared: false,
        peer: None,
    };
    match daemon::request(&Request::Change { socket: key, spec }) {
        // The socket belongs to a daemon that has stopped.
        Err(CallError::Errno(libc::ENOTCONN)) => return fail(libc::ENETDOWN),
        answer => answer?,
    };
    flags::set(socket.fd, flags::ON_NODE, true);
    Ok(())
}

/// Binds a socket to a free port, because it is about to send or connect without a `bind`.
fn autobind(socket: Socket, key: SocketKey, unbound: Local) -> Result<()> {
    match bind_to(socket, key, unbound) {
        // Another holder has just bound it.
        Err(CallError::Errno(libc::EINVAL)) => Ok(()),
        result => result,
    }
}

/// The address for `getsockname`. It is all zeros until the socket is bound.
pub fn local_address(socket: Socket, key: SocketKey) -> Result<Address> {
    if !is_bound(socket) {
        return Ok(Address::AfIpx(Host::Ipx(Default::default()).port(0)));
    }
    let found = daemon::description(daemon::request(&Request::Describe { socket: key })?)?;
    match (found.source, found.spec.local()) {
        (Some(source), _) => Ok(source),
        (None, Some(local)) => config::local_address(local),
        (None, None) => fail(libc::ENETDOWN),
    }
}

/// Connects the socket. `to` holds both the peer and the packet type for the IPX headers that the
/// socket sends. `None` disconnects the socket.
pub fn connect(
    socket: Socket,
    key: SocketKey,
    unbound: Local,
    to: Option<(Endpoint, u8)>,
) -> Result<()> {
    match (is_bound(socket), to) {
        (true, _) => {}
        (false, Some(_)) => autobind(socket, key, unbound)?,
        (false, None) => return Ok(()),
    }
    let mut spec = daemon::description(daemon::request(&Request::Describe { socket: key })?)?.spec;
    if let Spec::Datagram { peer, .. } = &mut spec {
        *peer = to.map(|(remote, _)| Address::AfIpx(remote));
    }
    daemon::request(&Request::Change { socket: key, spec })?;
    flags::set(socket.fd, flags::CONNECTED, to.is_some());
    if let Some((_, packet_type)) = to {
        options::set_packet_type(socket, packet_type);
    }
    Ok(())
}

pub fn send(
    socket: Socket,
    key: SocketKey,
    unbound: Local,
    message: &Outgoing,
    call_flags: c_int,
) -> Result<isize> {
    let flags = flags::load(socket.fd);
    let (remote, packet_type) = match message.name() {
        None if flags & flags::CONNECTED == 0 => return fail(libc::ENOTCONN),
        None => (None, flags::field(flags, flags::PACKET_TYPE) as u8),
        Some(name) => name.af_ipx().map(|(remote, kind)| (Some(remote), kind))?,
    };
    let is_broadcast = matches!(remote, Some(Endpoint { host: Host::Ipx(address), .. }) if address.node == Node::BROADCAST);
    let (len, may_fragment) = (message.len()?, flags & flags::MAY_FRAGMENT != 0);
    match unbound {
        // The first arm imitates the length limit of Linux's IPX, which gave `EINVAL`. The second
        // is for a socket with our own option `IPX_FRAGMENT`, which may send one byte more. Linux
        // sent raw broadcasts without `SO_BROADCAST`, so only UDP is checked for that option below.
        Local::Raw(_) if !may_fragment && len >= Header::MAX_RAW_DATA => return fail(libc::EINVAL),
        Local::Raw(_) if len > Header::MAX_RAW_DATA => return fail(libc::EMSGSIZE),
        Local::Raw(_) => {}
        _ if is_broadcast && flags & flags::BROADCAST == 0 => return fail(libc::EACCES),
        _ if len > Header::MAX_DATA => return fail(libc::EMSGSIZE),
        _ => {}
    }
    if flags & flags::ON_NODE == 0 {
        autobind(socket, key, unbound)?;
    }
    let header = Header {
        remote: remote.map(Address::AfIpx),
        packet_type,
        may_fragment,
        type_of_service: flags::field(flags, flags::TYPE_OF_SERVICE) as u8,
        time_to_live: NonZero::new(flags::field(flags, flags::TIME_TO_LIVE) as u8),
        dont_fragment: flags & flags::DONT_FRAGMENT != 0,
        ..Header::default()
    };
    let call_flags = call_flags & libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    match message.send_with_header(socket.fd, &header.to_bytes(key), 0..len, call_flags) {
        // The program has not shut down writing, so the daemon has closed its end of the pair.
        Err(CallError::Errno(libc::EPIPE | libc::ECONNRESET)) if flags & flags::WRITE_SHUT == 0 => {
            fail(libc::ENETDOWN)
        }
        sent => sent.map(|()| len as isize),
    }
}

pub fn receive(
    socket: Socket,
    key: SocketKey,
    message: &mut Incoming,
    call_flags: c_int,
) -> Result<isize> {
    match datagram::receive(socket.fd, key, message, call_flags)? {
        Some((header, len)) => {
            let remote = header.remote.ok_or(CallError::Errno(libc::EPROTO))?;
            socket.slot.arrived_at.store(header.arrived_at, Relaxed);
            message.set_name(remote, header.packet_type).map(|()| len)
        }
        None if flags::load(socket.fd) & flags::READ_SHUT != 0 => Ok(0),
        None => fail(libc::ENETDOWN),
    }
}
