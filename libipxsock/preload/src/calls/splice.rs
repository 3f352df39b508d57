//! `sendfile` and `splice`. The kernel moves the data, so only the start and the end need care.

use std::ffi::{c_int, c_uint};

use libc::{loff_t, off_t, off64_t};

use super::on_socket;
use crate::base::edge::{Result, Stop, checked, fail};
use crate::base::real;
use crate::process::table::{Socket, State};
use crate::sockets::companion::Companion;
use crate::sockets::{flags, resolve, stream};

/// Runs `transfer`, which writes to the descriptor that it is given.
fn write_to(socket: Socket, transfer: impl FnOnce(c_int) -> isize) -> Result<isize> {
    match resolve::state_if_allowed(socket, resolve::state) {
        State::Stream => {
            stream::prepare_to_write(socket, 0)?;
            stream::after_write(socket, checked(transfer(socket.number())))
        }
        // The daemon sends data that has no header to the socket's peer.
        State::Udp => {
            let companion = Companion::checked(socket)
                .filter(|companion| flags::of(companion.queue()) & flags::CONNECTED != 0);
            checked(transfer(companion.as_ref().ok_or(Stop::NotOurs)?.number()))
        }
        _ => Err(Stop::NotOurs),
    }
}

macro_rules! sendfile {
    ($($name:ident($offset:ty);)*) => {$(
        #[unsafe(no_mangle)]
        pub(super) unsafe extern "C-unwind" fn $name(to: c_int, from: c_int, offset: *mut $offset, len: usize) -> isize {
            // SAFETY: the program's arguments, as it gave them.
            unsafe {
                let transfer = |to| real::$name(to, from, offset, len);
                on_socket(to, |socket| write_to(socket, transfer), || transfer(to))
            }
        }
    )*};
}

sendfile! {
    sendfile(off_t);
    sendfile64(off64_t);
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn splice(
    from: c_int,
    from_offset: *mut loff_t,
    to: c_int,
    to_offset: *mut loff_t,
    len: usize,
    flags: c_uint,
) -> isize {
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        let transfer = |to| real::splice(from, from_offset, to, to_offset, len, flags);
        let read_from = |socket: Socket| match resolve::state_if_allowed(socket, resolve::state) {
            State::Stream => stream::after_read(socket, len, checked(transfer(to))),
            // The headers would go with the data.
            State::Labelled => fail(libc::EINVAL),
            _ => Err(Stop::NotOurs),
        };
        on_socket(from, read_from, || {
            on_socket(to, |socket| write_to(socket, transfer), || transfer(to))
        })
    }
}
