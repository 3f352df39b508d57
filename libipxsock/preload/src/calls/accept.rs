//! `accept`: takes the next descriptor from a listener's queue.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd};

use ipxcontrol::{Address, Envelope, Kind, Label, passing};
use libc::{sockaddr, socklen_t};
use socket2::Socket;

use crate::edge::{Result, Stop, answer, guarded, patiently};
use crate::kernel::borrow;
use crate::{descriptors, flags, policy, real, swap};

#[unsafe(no_mangle)]
unsafe extern "C" fn accept(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        answer(accept_ours(fd, address, len, 0), || {
            real::accept(fd, address, len)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn accept4(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
    flags: c_int,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        answer(accept_ours(fd, address, len, flags), || {
            real::accept4(fd, address, len, flags)
        })
    }
}

unsafe fn accept_ours(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
    flags: c_int,
) -> Result<c_int> {
    let label = guarded(|| descriptors::label(fd).ok_or(Stop::NotOurs))?;
    match label.kind {
        Kind::Listener(_) if flags & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) == 0 => {}
        Kind::Datagram(_) => return Err(Stop::Fail(libc::EOPNOTSUPP)),
        _ => return Err(Stop::Fail(libc::EINVAL)),
    }
    patiently(fd, 0, || {
        let (socket, remote) = take(fd, label)?;
        if flags & libc::SOCK_NONBLOCK != 0 {
            socket.set_nonblocking(true)?;
        }
        if flags & libc::SOCK_CLOEXEC == 0 {
            socket.set_cloexec(false)?;
        }
        let remote = remote.ok_or(Stop::Fail(libc::EPROTO))?;
        if let Address::Ip(remote) = remote {
            policy::trace(
                || format!("accept({fd})"),
                &Ok(remote),
                |remote| format!("{remote}, {}", policy::route(remote.ip())),
            );
        }
        if !address.is_null() {
            // SAFETY: the program's buffer and its length.
            unsafe { crate::sockaddr::write(remote, 0, address, len) }?;
        }
        match remote {
            Address::Spx(_) => descriptors::note(socket.as_raw_fd()),
            _ => descriptors::note_stream(socket.as_raw_fd()),
        }
        Ok(socket.into_raw_fd())
    })
}

fn take(fd: c_int, label: Label) -> Result<(Socket, Option<Address>)> {
    // At the descriptor limit the kernel would drop the connection instead of leaving it queued.
    drop(borrow(fd).try_clone_to_owned()?);
    let mut envelope = [0; Envelope::LEN];
    let mut received = passing::receive(borrow(fd), &mut envelope, libc::MSG_DONTWAIT)?;
    match received.descriptors.pop() {
        Some(socket) => {
            let (envelope, _) =
                Envelope::open(label.key, &envelope).ok_or(Stop::Fail(libc::EPROTO))?;
            if let Some(receipt) = envelope.receipt {
                receipt.take(socket.as_fd())?;
            }
            Ok((socket.into(), envelope.remote))
        }
        None if received.len > 0 => Err(Stop::Fail(libc::EMFILE)),
        None if flags::of(fd) & flags::SHUT_DOWN != 0 => Err(Stop::Fail(libc::EINVAL)),
        None => swap::back_to_kernel(fd, label.kind).and(Err(Stop::NotOurs)),
    }
}
