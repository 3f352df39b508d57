//! `bind`, `listen` and `shutdown`.
//!
//! The [crate root](crate) defines *node*, *pair* and *companion*.

use std::ffi::c_int;

use ipxcontrol::SocketKind;
use libc::{sockaddr, socklen_t};
use rustix::net::Shutdown;

use super::on_socket;
use crate::af_ipx;
use crate::process::policy;
use crate::process::table::{Socket, State};
use crate::sockets::companion::{Companion, server};
use crate::sockets::pair::{flags, stream};
use crate::sockets::{connect, identify};
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked, fail};
use crate::sys::sockaddr::Sockaddr;

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn bind(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int {
    // SAFETY: these are the program's own arguments.
    let (name, kernel_bind) =
        unsafe { (Sockaddr::new(address, len), || real::bind(fd, address, len)) };
    let ours = |socket: Socket| {
        let result = match state_for_server(socket)? {
            State::UnboundIpx => af_ipx::unbound(socket)?.bind(socket, name.af_ipx()?.0),
            State::TcpPair | State::MessagePair => {
                let metadata = identify::metadata(socket)?;
                match metadata.kind {
                    SocketKind::Datagram(local) => {
                        af_ipx::datagram::bind(socket, metadata.key, local, name.af_ipx()?.0)
                    }
                    _ => fail(libc::EINVAL),
                }
            }
            _ => server::bind(socket, name.ip().ok_or(CallError::PassThrough)?, || {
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
    // SAFETY: the program passed `fd` to this call.
    unsafe { on_socket(fd, ours, kernel_bind) }
}

/// The state of a socket that is about to bind or listen. This first updates the recorded state,
/// in case the socket was changed through another descriptor. In particular, a failed `connect` may
/// have left a pair under all of the socket's descriptors. If another of them has since gone back
/// to a kernel socket, this one gets a kernel socket too.
fn state_for_server(socket: Socket) -> Result<State> {
    identify::state(socket);
    connect::renew(socket)?;
    Ok(socket.slot.state())
}

/// Names the networks on which the socket serves, for the log of `ipx run --trace`.
fn served_by(socket: Socket) -> &'static str {
    match socket.slot.state() {
        State::ListenerWithCompanion | State::UdpWithCompanion => "node and kernel",
        State::MessagePair => "node",
        _ => "kernel",
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn listen(fd: c_int, backlog: c_int) -> c_int {
    let ours = |socket: Socket| {
        let result = match state_for_server(socket)? {
            State::UnboundIpx => af_ipx::unbound(socket)?.listen(socket, backlog),
            State::TcpPair | State::MessagePair => match identify::metadata(socket)?.kind {
                SocketKind::Listener(_) => Ok(()),
                SocketKind::Datagram(_) => fail(libc::EOPNOTSUPP),
                _ => fail(libc::EINVAL),
            },
            _ => server::listen(socket, backlog),
        };
        policy::trace(
            format_args!("listen({fd})"),
            result.map(|()| served_by(socket)),
        );
        result.map(|()| 0)
    };
    // SAFETY: the program passed `fd` to this call, which takes no pointer.
    unsafe { on_socket(fd, ours, || real::listen(fd, backlog)) }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn shutdown(fd: c_int, how: c_int) -> c_int {
    let ours = |socket: Socket| {
        let how = match how {
            libc::SHUT_RD => Shutdown::Read,
            libc::SHUT_WR => Shutdown::Write,
            libc::SHUT_RDWR => Shutdown::Both,
            _ => return Err(CallError::PassThrough),
        };
        shut_down(socket, how).map(|()| 0)
    };
    // SAFETY: the program passed `fd` to this call, which takes no pointer.
    unsafe { on_socket(fd, ours, || real::shutdown(fd, how)) }
}

fn shut_down(socket: Socket, how: Shutdown) -> Result<()> {
    let kernel_shutdown = |how| Ok(rustix::net::shutdown(socket.fd, how)?);
    let shut = match how {
        Shutdown::Read => flags::READ_SHUT,
        Shutdown::Write => flags::WRITE_SHUT,
        Shutdown::Both => flags::READ_SHUT | flags::WRITE_SHUT,
    };
    let state = identify::state_for_transfer(socket, identify::state);
    // Create the companion now, so that the shutdown below applies to it too.
    if state == State::KernelUdp && how != Shutdown::Read {
        server::synchronize_udp(socket);
    }
    match socket.slot.state() {
        State::TcpPair => stream::shutdown(socket, how),
        State::ListenerWithCompanion if how != Shutdown::Write => {
            kernel_shutdown(how).inspect(|()| server::stop_listening(socket))
        }
        State::UdpWithCompanion => {
            let companion = Companion::checked(socket).ok_or(CallError::PassThrough)?;
            if how != Shutdown::Read {
                rustix::net::shutdown(companion.fd(), Shutdown::Write)?;
            }
            // If the socket's peer is reached through the node, the kernel socket is not connected,
            // so its `shutdown` fails with `ENOTCONN`, though it takes effect.
            kernel_shutdown(how).or_else(|error| {
                match flags::load(companion.fd()) & flags::CONNECTED {
                    0 => Err(error),
                    _ => Ok(()),
                }
            })
        }
        State::MessagePair => match identify::metadata(socket)?.kind {
            SocketKind::Listener(_) if how == Shutdown::Write => Ok(()),
            kind @ (SocketKind::Listener(_) | SocketKind::Datagram(_)) => {
                flags::set(socket.fd, shut, true);
                // The daemon must stop the listener, but notices only a shutdown of both
                // directions. So a listener is shut down in both, even for `SHUT_RD`.
                kernel_shutdown(if matches!(kind, SocketKind::Listener(_)) {
                    Shutdown::Both
                } else {
                    how
                })
            }
            // An SPX connection.
            _ => stream::shutdown(socket, how),
        },
        _ => Err(CallError::PassThrough),
    }
}
