//! `sendfile` and `splice`. The kernel moves the data through the pair, so on a TCP connection the
//! library only waits for the handshake and translates errors.
//!
//! The [crate root](crate) defines *pair* and *companion*.

use std::ffi::{c_int, c_uint};

use libc::{loff_t, off_t, off64_t};

use super::on_socket;
use crate::process::table::{Socket, State};
use crate::sockets::companion::Companion;
use crate::sockets::identify;
use crate::sockets::pair::{flags, stream};
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked, fail};

/// Runs `transfer`, which writes to the descriptor that it is given. On a TCP connection, the
/// library treats the transfer as a `send` whose flags, such as `MSG_MORE`, are `call_flags`.
fn write_to(
    socket: Socket,
    call_flags: c_int,
    transfer: impl FnOnce(c_int) -> isize,
) -> Result<isize> {
    match identify::state_unless_sandboxed(socket, identify::state) {
        State::TcpPair => {
            stream::write_with(socket, call_flags, || checked(transfer(socket.number())))
        }
        // The data reaches the companion without the header that the library normally puts before
        // each datagram. The daemon sends such data to the socket's peer, so the companion is used
        // only if the socket is connected to a peer through the node.
        State::UdpWithCompanion => {
            let companion = Companion::checked(socket)
                .filter(|companion| flags::load(companion.fd()) & flags::CONNECTED != 0);
            checked(transfer(
                companion.as_ref().ok_or(CallError::PassThrough)?.number(),
            ))
        }
        _ => Err(CallError::PassThrough),
    }
}

macro_rules! sendfile {
    ($($name:ident($offset:ty);)*) => {$(
        #[unsafe(no_mangle)]
        pub(super) unsafe extern "C-unwind" fn $name(to: c_int, from: c_int, offset: *mut $offset, len: usize) -> isize {
            // SAFETY: these are the program's own arguments.
            unsafe {
                let transfer = |to| real::$name(to, from, offset, len);
                // The 0 is the call's `MSG_` flags, of which `sendfile` has none.
                on_socket(to, |socket| write_to(socket, 0, transfer), || transfer(to))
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
    // SAFETY: these are the program's own arguments.
    unsafe {
        let transfer = |to| real::splice(from, from_offset, to, to_offset, len, flags);
        let read_from =
            |socket: Socket| match identify::state_unless_sandboxed(socket, identify::state) {
                State::TcpPair => stream::after_read(socket, len, checked(transfer(to))),
                // The header that precedes each message on the pair would be spliced along with the
                // data.
                State::MessagePair => fail(libc::EINVAL),
                _ => Err(CallError::PassThrough),
            };
        let call_flags = match flags & libc::SPLICE_F_MORE {
            0 => 0,
            _ => libc::MSG_MORE,
        };
        // One end of a `splice` is a pipe, so at most one end is a socket. Try the source first.
        on_socket(from, read_from, || {
            on_socket(
                to,
                |socket| write_to(socket, call_flags, transfer),
                || transfer(to),
            )
        })
    }
}
