//! A UDP or raw IPX socket of the family `AF_IPX` or `AF_UNSPEC`.

use std::ffi::c_int;

use ipxaddress::{Endpoint, Host, Node};
use ipxcontrol::{Address, Header, Local, Request, SocketKey, Spec};

use super::options;
use crate::process::daemon;
use crate::process::table::Socket;
use crate::sockets::identify;
use crate::sockets::pair::{datagram, flags};
use crate::sys::message::{Incoming, Outgoing};
use crate::sys::result::{CallError, Result, fail};

/// Sets the socket's peer and packet type, or with `None` disconnects it.
pub fn connect(socket: Socket, to: Option<(Endpoint, u8)>) -> Result<()> {
    let key = identify::metadata(socket)?.key;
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
    local: Local,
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
    if is_broadcast && flags & flags::BROADCAST == 0 {
        return fail(libc::EACCES);
    }
    let (len, max_len) = match local {
        Local::Raw(_) => (message.len()?, Header::MAX_RAW_DATA),
        _ => (message.len()?, Header::MAX_DATA),
    };
    if len > max_len {
        return fail(libc::EMSGSIZE);
    }
    let header = Header {
        remote: remote.map(Address::AfIpx),
        packet_type,
        may_fragment: flags & flags::MAY_FRAGMENT != 0,
        ..Header::default()
    };
    let call_flags = call_flags & libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    match message.send_with_header(socket.fd, &header.to_bytes(key), 0..len, call_flags) {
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
            message.set_name(remote, header.packet_type).map(|()| len)
        }
        None if flags::load(socket.fd) & flags::READ_SHUT != 0 => Ok(0),
        None => fail(libc::ENETDOWN),
    }
}
