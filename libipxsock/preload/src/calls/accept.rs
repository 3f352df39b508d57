//! `accept` and `accept4`.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;

use ipxcontrol::{Address, SocketKind};
use libc::{sockaddr, socklen_t};

use super::on_socket;
use crate::process::policy;
use crate::process::table::{LocalFlags, Socket, State};
use crate::sockets::accept::{self, Accepted};
use crate::sockets::{identify, lifetime};
use crate::sys::result::{CallError, Result, checked, fail, keeping_errno};
use crate::sys::{self, real};

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn accept(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    unsafe { accept_with(fd, address, len, 0, |fd| real::accept(fd, address, len)) }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn accept4(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
    flags: c_int,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    unsafe {
        accept_with(fd, address, len, flags, |fd| {
            real::accept4(fd, address, len, flags)
        })
    }
}

/// The common part of `accept` and `accept4`. `kernel_accept` makes the program's original call on
/// the given descriptor.
///
/// # Safety
/// The arguments are as `accept4` requires.
unsafe fn accept_with(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
    flags: c_int,
    kernel_accept: impl Fn(c_int) -> c_int,
) -> c_int {
    // Wrap `kernel_accept` so that it also resets the new descriptor's slot in the library's table,
    // because the slot may still describe an earlier descriptor with the same number.
    let kernel_accept = |fd| {
        let connection = kernel_accept(fd);
        keeping_errno(|| {
            lifetime::init_slot(connection, State::Unmanaged, LocalFlags::UNKNOWN_HISTORY)
        });
        connection
    };
    let ours = |listener: Socket| {
        let (connection, remote) = match accept_next(listener, flags, |fd| {
            checked(kernel_accept(fd))
        })? {
            Accepted::Kernel(connection) => {
                // SAFETY: the descriptor is open, and the program cannot close it before this call
                // has returned it.
                let accepted = unsafe { BorrowedFd::borrow_raw(connection) };
                let name = || rustix::net::getpeername(accepted).ok()?;
                if let Some(remote) = policy::get().trace.and_then(|_| name()?.try_into().ok()) {
                    trace(fd, remote);
                }
                return Ok(connection);
            }
            Accepted::Node(connection, remote) => (connection, remote),
        };
        if let Address::Ip(remote) = remote {
            trace(fd, remote);
        }
        if !address.is_null() {
            // 0 is the packet type, which only a `sockaddr_ipx` has.
            // SAFETY: the caller meets this function's safety requirements.
            unsafe { sys::sockaddr::write(&sys::sockaddr::bytes(remote, 0), address, len) }?;
        }
        let state = match remote {
            Address::Spx(_) => State::MessagePair,
            _ => State::TcpPair,
        };
        let connection = connection.into_raw();
        lifetime::init_slot(
            connection,
            state,
            LocalFlags::ESTABLISHED | LocalFlags::UNKNOWN_HISTORY,
        );
        Ok(connection)
    };
    // SAFETY: the program passed `fd` to this call.
    unsafe { on_socket(fd, ours, || kernel_accept(fd)) }
}

fn trace(fd: c_int, remote: SocketAddr) {
    let route = policy::route(remote.ip());
    policy::trace(
        format_args!("accept({fd})"),
        Ok(format_args!("{remote}, {route}")),
    );
}

/// Takes the next connection, by the method that suits the kind of listener.
fn accept_next(
    listener: Socket,
    flags: c_int,
    kernel_accept: impl Fn(c_int) -> Result<c_int>,
) -> Result<Accepted> {
    match identify::state(listener) {
        // Let the kernel reject invalid flags.
        _ if flags & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) != 0 => {
            Err(CallError::PassThrough)
        }
        State::ListenerWithCompanion => accept::with_companion(listener, flags, kernel_accept),
        State::TcpPair | State::MessagePair => {
            let metadata = identify::metadata(listener)?;
            match metadata.kind {
                SocketKind::Listener(_) => accept::on_pair(listener, metadata.key, flags),
                SocketKind::Datagram(_) => fail(libc::EOPNOTSUPP),
                _ => fail(libc::EINVAL),
            }
        }
        _ => Err(CallError::PassThrough),
    }
}
