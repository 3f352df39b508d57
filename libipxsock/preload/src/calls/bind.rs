//! `bind`, `listen` and `shutdown`.

use std::ffi::c_int;

use ipxcontrol::Kind;
use libc::{sockaddr, socklen_t};
use rustix::net::Shutdown;

use super::on_socket;
use crate::base::edge::{Result, Stop, checked, fail};
use crate::base::real;
use crate::base::sockaddr::Name;
use crate::direct;
use crate::process::policy;
use crate::process::table::{Socket, State};
use crate::sockets::companion::Companion;
use crate::sockets::{flags, join, resolve, stream};

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn bind(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    let (name, kernel_bind) = unsafe { (Name::new(address, len), || real::bind(fd, address, len)) };
    let ours = |socket: Socket| {
        let result = match resolve::state(socket) {
            State::Blank => direct::blank(socket)?.bind(socket, name.direct()?.0),
            State::Stream | State::Labelled => resolve::label(socket).and(fail(libc::EINVAL)),
            _ => join::bind(socket, name.ip().ok_or(Stop::NotOurs)?, || {
                checked(kernel_bind()).map(drop)
            }),
        };
        if let Some(address) = name.ip() {
            policy::trace(
                format_args!("bind({fd}, {address})"),
                result.map(|()| served_by(socket)),
            );
        }
        result.map(|()| 0)
    };
    // SAFETY: it is the program's descriptor.
    unsafe { on_socket(fd, ours, kernel_bind) }
}

fn served_by(socket: Socket) -> &'static str {
    match socket.slot.state() {
        State::Listener | State::Udp => "node and kernel",
        State::Labelled => "node",
        _ => "kernel",
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn listen(fd: c_int, backlog: c_int) -> c_int {
    let ours = |socket: Socket| {
        let result = match resolve::state(socket) {
            State::Blank => direct::blank(socket)?.listen(socket, backlog),
            State::Stream | State::Labelled => match resolve::label(socket)?.kind {
                Kind::Listener(_) => Ok(()),
                Kind::Datagram(_) => fail(libc::EOPNOTSUPP),
                _ => fail(libc::EINVAL),
            },
            _ => join::listen(socket, backlog),
        };
        policy::trace(
            format_args!("listen({fd})"),
            result.map(|()| served_by(socket)),
        );
        result.map(|()| 0)
    };
    // SAFETY: it is the program's descriptor, and the call follows no pointer.
    unsafe { on_socket(fd, ours, || real::listen(fd, backlog)) }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn shutdown(fd: c_int, how: c_int) -> c_int {
    let ours = |socket: Socket| {
        let how = match how {
            libc::SHUT_RD => Shutdown::Read,
            libc::SHUT_WR => Shutdown::Write,
            libc::SHUT_RDWR => Shutdown::Both,
            _ => return Err(Stop::NotOurs),
        };
        shut_down(socket, how).map(|()| 0)
    };
    // SAFETY: it is the program's descriptor, and the call follows no pointer.
    unsafe { on_socket(fd, ours, || real::shutdown(fd, how)) }
}

fn shut_down(socket: Socket, how: Shutdown) -> Result<()> {
    let kernel_shutdown = |how| Ok(rustix::net::shutdown(socket.fd, how)?);
    let shut = match how {
        Shutdown::Read => flags::READ_SHUT,
        Shutdown::Write => flags::WRITE_SHUT,
        Shutdown::Both => flags::READ_SHUT | flags::WRITE_SHUT,
    };
    // Its companion has to know, if it ever gets one.
    if resolve::state(socket) == State::KernelUdp && how != Shutdown::Read {
        join::catch_up_udp(socket);
    }
    match socket.slot.state() {
        State::Stream => stream::shutdown(socket, how),
        State::Listener if how != Shutdown::Write => {
            kernel_shutdown(how).inspect(|()| join::stop_listening(socket))
        }
        State::Udp => {
            let companion = Companion::checked(socket).ok_or(Stop::NotOurs)?;
            if how != Shutdown::Read {
                rustix::net::shutdown(companion.queue(), Shutdown::Write)?;
            }
            // The kernel's socket has no peer, so it fails, and takes effect all the same.
            kernel_shutdown(how).or_else(|stop| {
                match flags::of(companion.queue()) & flags::CONNECTED {
                    0 => Err(stop),
                    _ => Ok(()),
                }
            })
        }
        State::Labelled => match resolve::label(socket)?.kind {
            Kind::Listener(_) if how == Shutdown::Write => Ok(()),
            kind @ (Kind::Listener(_) | Kind::Datagram(_)) => {
                flags::set(socket.fd, shut, true);
                // A listener stops for good, and the daemon hears only of a full shutdown.
                kernel_shutdown(if matches!(kind, Kind::Listener(_)) {
                    Shutdown::Both
                } else {
                    how
                })
            }
            _ => stream::shutdown(socket, how),
        },
        _ => Err(Stop::NotOurs),
    }
}
