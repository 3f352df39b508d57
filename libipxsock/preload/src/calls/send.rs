//! The calls that send: `write`, `send`, `sendmsg` and their relatives.
//!
//! The [crate root](crate) defines *node* and *stand-in*.

use std::ffi::{c_int, c_uint, c_void};
use std::net::SocketAddr;

use ipxcontrol::SocketKind;
use libc::{iovec, mmsghdr, msghdr, off_t, off64_t, sockaddr, socklen_t};

use super::on_socket;
use super::positioned::positioned;
use crate::af_ipx;
use crate::names::{dns, netlink};
use crate::process::table::{self, Socket, State};
use crate::process::{daemon, policy};
use crate::sockets::pair::{spx, stream};
use crate::sockets::{identify, udp};
use crate::sys::kernel::KernelSocket;
use crate::sys::message::{self, Outgoing, iovec_of, msghdr_of};
use crate::sys::real;
use crate::sys::result::{CallError, Result, fail, keeping_errno};

/// Sends a message on any kind of socket that the library manages.
fn send_message(socket: Socket, state: State, message: &Outgoing, flags: c_int) -> Result<isize> {
    let remote = message.name().and_then(|name| name.ip());
    // A DNS query about an IPX host goes to the daemon instead of to the name server.
    if let Some(server) = dns::destination(socket, state, remote)
        && let Some(sent) = dns::send(socket, server, message)
    {
        return sent;
    }
    match (state, remote) {
        (State::TcpPair, _) => stream::send(socket, message, flags),
        (State::Netlink, _) => netlink::send(socket, message, flags),
        (State::UnboundIpx, _) => Err(CallError::PassThrough),
        (State::MessagePair, _) => {
            let metadata = identify::metadata(socket)?;
            match metadata.kind {
                SocketKind::Datagram(local) => {
                    af_ipx::datagram::send(socket, metadata.key, local, message, flags)
                }
                SocketKind::Listener(_) => fail(libc::ENOTCONN),
                _ => spx::send(socket, metadata.key, message, flags),
            }
        }
        (_, Some(remote)) => {
            let sent = send_to_ip(socket, state, remote, message, flags);
            let fd = socket.number();
            policy::trace(
                format_args!("sendto({fd}, {remote})"),
                sent.map(|_| policy::route(remote.ip())),
            );
            sent
        }
        (State::UdpWithCompanion | State::KernelUdp, None)
            if message.name().is_none()
                && identify::state_for_peer(socket) == State::UdpWithCompanion =>
        {
            udp::send_to_peer(socket, message, flags)
        }
        _ => Err(CallError::PassThrough),
    }
}

/// Sends a message that names an IP address as its destination. Fails if `ipx run --only-ipx`
/// forbids that address. Otherwise, if the address is not reached through the node, the call is
/// passed on to libc.
fn send_to_ip(
    socket: Socket,
    state: State,
    remote: SocketAddr,
    message: &Outgoing,
    flags: c_int,
) -> Result<isize> {
    policy::check(remote.ip())?;
    if !daemon::is_routed_through_node(remote.ip()) {
        return Err(CallError::PassThrough);
    }
    let protocol = match state {
        State::UdpWithCompanion | State::KernelUdp => libc::IPPROTO_UDP,
        _ => KernelSocket::of(socket.fd)?.protocol,
    };
    match protocol {
        libc::IPPROTO_UDP => udp::send_to(socket, remote, message, flags),
        // TCP Fast Open would make the kernel connect to the stand-in. Programs fall back to
        // `connect` on this error.
        libc::IPPROTO_TCP if flags & libc::MSG_FASTOPEN != 0 => fail(libc::EOPNOTSUPP),
        libc::IPPROTO_TCP => Err(CallError::PassThrough),
        // Another protocol, such as ICMP, may use the kernel to reach a subnet on which the node
        // runs IPv4 (a link's `ipv4=`). Only TCP and UDP can reach a stand-in.
        _ if daemon::is_stand_in(remote.ip()) => fail(libc::ENETUNREACH),
        _ => Err(CallError::PassThrough),
    }
}

/// Whether a call on `fd` may need the library.
///
/// # Safety
/// The program passed `fd` to the current call.
pub(super) unsafe fn may_be_ours(fd: c_int) -> bool {
    // SAFETY: the caller meets this function's safety requirements.
    let socket = unsafe { Socket::borrow(fd) };
    socket.is_ok_and(|socket| {
        keeping_errno(|| identify::state_unless_sandboxed(socket, identify::state))
            != State::Unmanaged
    })
}

/// The common part of `write`, `writev` and `pwritev2`, which are also used on files.
///
/// # Safety
/// The program passed `fd` to the current call, and `iovecs` and `count` are as `writev` requires.
#[inline]
unsafe fn write_parts(
    fd: c_int,
    iovecs: *const iovec,
    count: c_int,
    flags: c_int,
    c_library: impl FnOnce() -> isize,
) -> isize {
    let ours = |socket: Socket| match identify::state_unless_sandboxed(socket, identify::state) {
        State::Unmanaged => Err(CallError::PassThrough),
        // SAFETY: the caller meets this function's safety requirements.
        state => send_message(
            socket,
            state,
            &unsafe { Outgoing::new(msghdr_of(iovecs, count as usize)) },
            flags,
        ),
    };
    // SAFETY: the caller meets this function's safety requirements.
    unsafe { on_socket(fd, ours, c_library) }
}

/// Like [`write_parts`], except that a call whose `iovecs` hold no bytes goes to the kernel. Unlike
/// a `write` of 0 bytes, a `writev` of 0 bytes must not send an empty datagram.
///
/// # Safety
/// As for [`write_parts`].
unsafe fn write_vector(
    fd: c_int,
    iovecs: *const iovec,
    count: c_int,
    flags: c_int,
    c_library: impl FnOnce() -> isize,
) -> isize {
    // SAFETY: the caller meets this function's safety requirements.
    unsafe {
        match may_be_ours(fd)
            && Outgoing::new(msghdr_of(iovecs, count as usize))
                .len()
                .is_ok_and(|len| len > 0)
        {
            true => write_parts(fd, iovecs, count, flags, c_library),
            false => c_library(),
        }
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn write(fd: c_int, data: *const c_void, len: usize) -> isize {
    // SAFETY: these are the program's own arguments.
    unsafe {
        write_parts(fd, &iovec_of(data, len), 1, 0, || {
            real::write(fd, data, len)
        })
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn writev(
    fd: c_int,
    iovecs: *const iovec,
    count: c_int,
) -> isize {
    // SAFETY: these are the program's own arguments.
    unsafe { write_vector(fd, iovecs, count, 0, || real::writev(fd, iovecs, count)) }
}

positioned! {
    write_vector:
    pwritev2(off_t);
    pwritev64v2(off64_t);
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn send(
    fd: c_int,
    data: *const c_void,
    len: usize,
    flags: c_int,
) -> isize {
    // SAFETY: these are the program's own arguments.
    unsafe { send_one(fd, data, len, flags, std::ptr::null(), 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn sendto(
    fd: c_int,
    data: *const c_void,
    len: usize,
    flags: c_int,
    address: *const sockaddr,
    address_len: socklen_t,
) -> isize {
    // SAFETY: these are the program's own arguments.
    unsafe { send_one(fd, data, len, flags, address, address_len) }
}

/// The common part of `send` and `sendto`.
///
/// # Safety
/// The arguments are as `sendto` requires.
pub(super) unsafe fn send_one(
    fd: c_int,
    data: *const c_void,
    len: usize,
    flags: c_int,
    address: *const sockaddr,
    address_len: socklen_t,
) -> isize {
    let part = iovec_of(data, len);
    let mut message = msghdr_of(&part, 1);
    (message.msg_name, message.msg_namelen) = (address.cast_mut().cast(), address_len);
    // SAFETY: the caller meets this function's safety requirements.
    unsafe {
        let ours = |socket: Socket| {
            send_message(
                socket,
                identify::state_for_transfer(socket, identify::state),
                &Outgoing::new(message),
                flags,
            )
        };
        on_socket(fd, ours, || {
            real::sendto(fd, data, len, flags, address, address_len)
        })
    }
}

/// Records that the descriptors in an `SCM_RIGHTS` message are about to have duplicates in the
/// receiving process.
fn mark_passed_as_shared(message: &Outgoing) {
    let passed = message::passed_descriptors(message.control_messages());
    passed
        .filter_map(table::slot)
        .for_each(table::Slot::clear_private);
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn sendmsg(
    fd: c_int,
    message: *const msghdr,
    flags: c_int,
) -> isize {
    // SAFETY: these are the program's own arguments.
    unsafe {
        let ours = |socket: Socket| {
            let message = Outgoing::new(*message.as_ref().ok_or(CallError::PassThrough)?);
            mark_passed_as_shared(&message);
            send_message(
                socket,
                identify::state_for_transfer(socket, identify::state),
                &message,
                flags,
            )
        };
        on_socket(fd, ours, || real::sendmsg(fd, message, flags))
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn sendmmsg(
    fd: c_int,
    messages: *mut mmsghdr,
    count: c_uint,
    flags: c_int,
) -> c_int {
    let ours = |socket: Socket| {
        let all = match messages.is_null() {
            true => return Err(CallError::PassThrough),
            // SAFETY: the program's array has `count` entries. Like the kernel, we send at most
            // `UIO_MAXIOV` of them.
            false => unsafe {
                std::slice::from_raw_parts_mut(messages, count.min(libc::UIO_MAXIOV as _) as usize)
            },
        };
        // SAFETY: the program guarantees that each entry is as `sendmsg` requires.
        let outgoing = |entry: &mmsghdr| unsafe { Outgoing::new(entry.msg_hdr) };
        all.iter()
            .for_each(|entry| mark_passed_as_shared(&outgoing(entry)));
        if all
            .iter()
            .all(|entry| is_for_the_kernel(socket, &outgoing(entry)))
        {
            return Err(CallError::PassThrough);
        }
        for (sent, entry) in all.iter_mut().enumerate() {
            let message = outgoing(entry);
            let result = match send_message(
                socket,
                identify::state_for_transfer(socket, identify::state),
                &message,
                flags,
            ) {
                Err(CallError::PassThrough) => message.send(socket.fd, flags),
                result => result,
            };
            match result {
                Ok(len) => entry.msg_len = len as c_uint,
                Err(error) if sent == 0 => return Err(error),
                Err(_) => return Ok(sent as c_int),
            }
        }
        Ok(all.len() as c_int)
    };
    // SAFETY: these are the program's own arguments.
    unsafe { on_socket(fd, ours, || real::sendmmsg(fd, messages, count, flags)) }
}

/// Whether a message certainly goes to the kernel, and needs no line in the log of `ipx run
/// --trace`.
fn is_for_the_kernel(socket: Socket, message: &Outgoing) -> bool {
    match (
        identify::state_for_transfer(socket, identify::state),
        message.name().and_then(|name| name.ip()),
    ) {
        (State::TcpPair | State::UnboundIpx | State::MessagePair | State::Netlink, _)
        | (State::UdpWithCompanion | State::KernelUdp, None) => false,
        (_, None) => true,
        (_, Some(remote)) => {
            !daemon::is_routed_through_node(remote.ip())
                && remote.port() != ipxcontrol::dns::DnsQuery::PORT
                && !policy::forbids(remote.ip())
                && policy::get().trace.is_none()
        }
    }
}
