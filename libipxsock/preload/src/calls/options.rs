//! `setsockopt` and `getsockopt`.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{IPPROTO_IPV6, IPPROTO_UDP, SOL_SOCKET, socklen_t};

use super::on_socket;
use crate::base::edge::{Result, Stop, checked};
use crate::base::message::Outgoing;
use crate::base::real;
use crate::base::sockaddr::write_value;
use crate::direct;
use crate::process::table::{Marks, Socket, State};
use crate::sockets::companion::Companion;
use crate::sockets::spx::SOL_IPX;
use crate::sockets::{ancillary, datagram, options, resolve, settings, swap, udp};

/// Whether an option of a socket that is a pair is the pair's own.
fn is_the_pairs(level: c_int, name: c_int) -> bool {
    swap::is_about_waiting(level, name) || (level, name) == (SOL_SOCKET, libc::SO_COOKIE)
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn setsockopt(
    fd: c_int,
    level: c_int,
    name: c_int,
    value: *const c_void,
    len: socklen_t,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    let set_on = |fd| unsafe { real::setsockopt(fd, level, name, value, len) };
    let ours = |socket: Socket| {
        let bytes = match value.is_null() {
            true => &[],
            // SAFETY: the program's value and its length. Only the first bytes are ever needed.
            false => unsafe {
                std::slice::from_raw_parts(value.cast::<u8>(), (len as usize).min(16))
            },
        };
        let set_on = |fd: BorrowedFd| checked(set_on(fd.as_raw_fd())).map(drop);
        note(socket, level, name);
        let is_switch =
            level == libc::IPPROTO_TCP && [libc::TCP_NODELAY, libc::TCP_CORK].contains(&name);
        if let (State::Stream, true, Some(&value)) =
            (resolve::state(socket), is_switch, bytes.first_chunk())
        {
            return options::set_switch(socket, name, value).map(|()| 0);
        }
        match socket.slot.state() {
            _ if level == SOL_IPX => direct::options::set(socket, name, bytes),
            State::Stream | State::Labelled if !is_the_pairs(level, name) => options::set(
                socket,
                resolve::label(socket)?,
                (level, name),
                bytes,
                set_on,
            ),
            State::Listener | State::Udp => {
                set_on(socket.fd).map(|()| tell_companion(socket, level, name))
            }
            // Another holder may have given it a companion.
            State::KernelUdp if !socket.slot.is_private() && ancillary::is_a_wish(level, name) => {
                resolve::state_for_input(socket);
                set_on(socket.fd).map(|()| tell_companion(socket, level, name))
            }
            _ => Err(Stop::NotOurs),
        }
        .map(|()| 0)
    };
    // SAFETY: it is the program's descriptor.
    unsafe { on_socket(fd, ours, || set_on(fd)) }
}

/// Notes what will have to be read back if the socket comes to the node.
fn note(socket: Socket, level: c_int, name: c_int) {
    settings::note(socket.slot, level, settings::plain_name(level, name));
    let marks = match (level, name) {
        (IPPROTO_IPV6, libc::IPV6_V6ONLY) => Marks::BOUND,
        _ if level == IPPROTO_UDP || ancillary::is_a_wish(level, name) => Marks::UDP_OPTIONS,
        _ if swap::is_about_waiting(level, name) => Marks::TIMEOUTS,
        _ => return,
    };
    socket.slot.mark(marks, true);
}

fn tell_companion(socket: Socket, level: c_int, name: c_int) {
    let (name, Some(companion)) = (
        settings::plain_name(level, name),
        Companion::checked(socket),
    ) else {
        return;
    };
    let is_listener = socket.slot.state() == State::Listener;
    if !is_listener && ancillary::is_a_wish(level, name) {
        ancillary::note_wishes(socket, companion.queue());
    } else if (level, name) == (IPPROTO_UDP, udp::UDP_CORK) && socket.slot.has(Marks::CORKED) {
        let _ = udp::send_to_peer(socket, &Outgoing::empty(), 0);
    } else if (settings::is_buffer(level, name) || is_listener && settings::is_kept(level, name))
        && let Ok(setting) = settings::read(socket.fd, level, name)
    {
        options::keep(companion.key(), setting);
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
    // SAFETY: the program's arguments, as it gave them.
    let get_from = |fd| unsafe { real::getsockopt(fd, level, name, value, len) };
    // SAFETY: the program's buffer and its length.
    let give = |bytes: &[u8]| unsafe { write_value(bytes, value, len) }.map(|()| 0);
    let ours = |socket: Socket| -> Result<c_int> {
        match direct::options::get(socket, level, name) {
            Err(Stop::NotOurs) => {}
            int => return give(&int?.to_ne_bytes()),
        }
        match resolve::state(socket) {
            State::Stream | State::Labelled if !is_the_pairs(level, name) => {
                let label = resolve::label(socket)?;
                match options::get(socket, label, level, name) {
                    Some(bytes) => give(&bytes),
                    None => checked(get_from(options::model(label)?.as_raw_fd())),
                }
            }
            State::Udp if (level, name) == (SOL_SOCKET, libc::SO_ERROR) => {
                let companion = Companion::checked(socket).ok_or(Stop::NotOurs)?;
                let errno = datagram::take_error(companion.queue(), companion.key());
                give(&errno.ok_or(Stop::NotOurs)?.to_ne_bytes())
            }
            _ => Err(Stop::NotOurs),
        }
    };
    // SAFETY: it is the program's descriptor.
    unsafe { on_socket(fd, ours, || get_from(fd)) }
}
