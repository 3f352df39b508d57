//! `setsockopt` and `getsockopt`.
//!
//! The [crate root](crate) defines *pair*, *companion* and *holder*.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};

use ipxcontrol::{SocketKind, SocketMetadata};
use libc::{IPPROTO_IPV6, IPPROTO_UDP, SOL_SOCKET, socklen_t};

use super::on_socket;
use crate::af_ipx;
use crate::process::table::{LocalFlags, Socket, State};
use crate::sockets::companion::{Companion, ancillary};
use crate::sockets::pair::spx::SOL_IPX;
use crate::sockets::pair::{daemon_options, datagram, replace};
use crate::sockets::{identify, options, udp};
use crate::sys::message::Outgoing;
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked, fail};
use crate::sys::sockaddr::write_value;

/// Whether an option is set and read on the pair itself, and not through the daemon.
fn applies_to_pair(level: c_int, name: c_int) -> bool {
    replace::is_pair_option(level, name) || (level, name) == (SOL_SOCKET, libc::SO_COOKIE)
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn setsockopt(
    fd: c_int,
    level: c_int,
    name: c_int,
    value: *const c_void,
    len: socklen_t,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    let set_on = |fd| unsafe { real::setsockopt(fd, level, name, value, len) };
    let ours = |socket: Socket| {
        let bytes = match value.is_null() {
            true => &[],
            // SAFETY: the program guarantees `len` readable bytes at `value`. The library never
            // needs more than 16, the size of a congestion control algorithm's name.
            false => unsafe {
                std::slice::from_raw_parts(value.cast::<u8>(), (len as usize).min(16))
            },
        };
        let set_on = |fd: BorrowedFd| checked(set_on(fd.as_raw_fd())).map(drop);
        record_option(socket, level, name);
        let is_tcp_boolean =
            level == libc::IPPROTO_TCP && [libc::TCP_NODELAY, libc::TCP_CORK].contains(&name);
        if let (State::TcpPair, true, Some(&value)) =
            (identify::state(socket), is_tcp_boolean, bytes.first_chunk())
        {
            return options::set_tcp_boolean(socket, name, value).map(|()| 0);
        }
        match socket.slot.state() {
            _ if level == SOL_IPX => af_ipx::options::set(socket, name, bytes),
            State::TcpPair | State::MessagePair if !applies_to_pair(level, name) => options::set(
                socket,
                identify::metadata(socket)?,
                (level, name),
                bytes,
                set_on,
            ),
            State::MessagePair if replace::is_pair_option(level, name) => {
                let SocketMetadata { key, kind } = identify::metadata(socket)?;
                set_on(socket.fd).inspect(|()| {
                    if let SocketKind::Listener(_) = kind {
                        options::send_pair_options(socket, key);
                    }
                })
            }
            // The library stores an unbound `AF_IPX` socket's state in this option, so the program
            // must not overwrite it.
            State::UnboundIpx if (level, name) == (libc::IPPROTO_TCP, libc::TCP_FASTOPEN_KEY) => {
                fail(libc::ENOPROTOOPT)
            }
            State::ListenerWithCompanion | State::UdpWithCompanion => {
                set_on(socket.fd).map(|()| update_companion(socket, level, name))
            }
            // Another holder may have given the socket a companion. `state_for_input` finds that
            // companion or opens one, so that the option can be applied to the companion too.
            State::KernelUdp
                if !socket.slot.is_private()
                    && (ancillary::is_request_option(level, name)
                        || daemon_options::is_sharing(level, name)) =>
            {
                identify::state_for_input(socket);
                set_on(socket.fd).map(|()| update_companion(socket, level, name))
            }
            _ => Err(CallError::PassThrough),
        }
        .map(|()| 0)
    };
    // SAFETY: the program passed `fd` to this call.
    unsafe { on_socket(fd, ours, || set_on(fd)) }
}

/// Records that the program has set this option. If the socket later gets a pair or a companion,
/// the library then knows which options to read back from the kernel socket.
fn record_option(socket: Socket, level: c_int, name: c_int) {
    daemon_options::record_option(
        socket.slot,
        level,
        daemon_options::unprivileged_name(level, name),
    );
    let local_flags = match (level, name) {
        (IPPROTO_IPV6, libc::IPV6_V6ONLY) => LocalFlags::V6_ONLY_SET,
        _ if level == IPPROTO_UDP || ancillary::is_request_option(level, name) => {
            LocalFlags::UDP_OPTIONS
        }
        _ if replace::is_pair_option(level, name) => LocalFlags::PAIR_OPTIONS,
        _ => return,
    };
    socket.slot.set_flags(local_flags, true);
}

/// Applies to the companion an option that has just been set on its kernel socket, if the option
/// affects the companion.
fn update_companion(socket: Socket, level: c_int, name: c_int) {
    let (name, Some(companion)) = (
        daemon_options::unprivileged_name(level, name),
        Companion::checked(socket),
    ) else {
        return;
    };
    let is_listener = socket.slot.state() == State::ListenerWithCompanion;
    if !is_listener && ancillary::is_request_option(level, name) {
        ancillary::save_requested(socket, companion.fd());
    } else if is_listener && replace::is_pair_option(level, name) {
        options::send_pair_options(socket, companion.key());
    } else if (level, name) == (IPPROTO_UDP, udp::UDP_CORK) && socket.slot.has(LocalFlags::CORKED) {
        // An empty send completes the pending datagram, if the program has cleared `UDP_CORK`.
        let _ = udp::send_to_peer(socket, &Outgoing::empty(), 0);
    } else if (daemon_options::is_sharing(level, name)
        || daemon_options::is_buffer(level, name)
        || is_listener && daemon_options::is_supported(level, name))
        && let Ok(option) = daemon_options::read(socket.fd, level, name)
    {
        options::send_to_daemon(companion.key(), option);
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn getsockopt(
    fd: c_int,
    level: c_int,
    name: c_int,
    value: *mut c_void,
    len: *mut socklen_t,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    let get_from = |fd| unsafe { real::getsockopt(fd, level, name, value, len) };
    // SAFETY: `value` and `len` are the program's own buffer and its length.
    let give = |bytes: &[u8]| unsafe { write_value(bytes, value, len) }.map(|()| 0);
    let ours = |socket: Socket| -> Result<c_int> {
        // The options that are specific to `AF_IPX` sockets come first. All of them are integers.
        match af_ipx::options::get(socket, level, name) {
            Err(CallError::PassThrough) => {}
            int => return give(&int?.to_ne_bytes()),
        }
        match identify::state(socket) {
            State::TcpPair | State::MessagePair if !applies_to_pair(level, name) => {
                let metadata = identify::metadata(socket)?;
                match options::get(socket, metadata, level, name) {
                    Some(bytes) => give(&bytes),
                    // Read any other option from a temporary kernel socket of the same kind.
                    None => checked(get_from(options::template_socket(metadata)?.as_raw_fd())),
                }
            }
            State::UdpWithCompanion if (level, name) == (SOL_SOCKET, libc::SO_ERROR) => {
                let companion = Companion::checked(socket).ok_or(CallError::PassThrough)?;
                let errno = datagram::take_error(companion.fd(), companion.key());
                give(&errno.ok_or(CallError::PassThrough)?.to_ne_bytes())
            }
            _ => Err(CallError::PassThrough),
        }
    };
    // SAFETY: the program passed `fd` to this call.
    unsafe { on_socket(fd, ours, || get_from(fd)) }
}
