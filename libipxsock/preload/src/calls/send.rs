//! Every way to write to a socket.

use std::ffi::{c_int, c_uint, c_void};

use libc::{iovec, mmsghdr, msghdr, sockaddr, socklen_t};

use super::message::{header, one_by_one, total_len};
use super::{datagram, stream};
use crate::descriptors::{self, may_be_datagram};
use crate::edge::{Result, Stop, answer, checked, guarded};
use crate::{policy, real, session};

/// Whether sending `message` may be our business. It makes no system call.
unsafe fn concerns_us(fd: c_int, message: &msghdr) -> bool {
    // SAFETY: the caller's message is as `sendmsg` requires.
    let remote = || unsafe { crate::sockaddr::read(message.msg_name.cast(), message.msg_namelen) };
    let is_watched =
        |address| session::is_the_nodes(address) || policy::forbids(address) || policy::get().trace;
    // SAFETY: likewise.
    let family = unsafe { crate::sockaddr::family(message.msg_name.cast(), message.msg_namelen) };
    may_be_datagram(fd)
        || family == Some(libc::AF_IPX)
        || remote().is_some_and(|remote| is_watched(remote.ip()))
}

unsafe fn send_datagram(fd: c_int, message: &msghdr, flags: c_int) -> Result<isize> {
    // SAFETY: the caller's message is as `sendmsg` requires.
    unsafe {
        descriptors::note_write(fd, || total_len(message));
        if !concerns_us(fd, message) {
            return Err(Stop::NotOurs);
        }
        let sent = guarded(|| datagram::send(fd, message, flags));
        if let Some(remote) = crate::sockaddr::read(message.msg_name.cast(), message.msg_namelen) {
            policy::trace(
                || format!("sendto({fd}, {remote})"),
                &sent,
                |_| policy::route(remote.ip()).into(),
            );
        }
        sent
    }
}

/// Sends a datagram if it is ours to send. Otherwise `c_library` sends the message, and is told
/// whether to leave out its address.
unsafe fn send_message(
    fd: c_int,
    message: &msghdr,
    flags: c_int,
    c_library: impl Fn(bool) -> isize,
) -> isize {
    // SAFETY: the caller's message is as `sendmsg` requires.
    let sent = match unsafe { send_datagram(fd, message, flags) } {
        Err(Stop::NotOurs) => match checked(c_library(false)) {
            // TCP ignores an address here.
            Err(Stop::Fail(libc::EISCONN)) if stream::is_ours(fd) => checked(c_library(true)),
            sent => sent,
        },
        sent => sent,
    };
    answer(sent, || -1)
}

fn part(data: *const c_void, iov_len: usize) -> [iovec; 1] {
    let iov_base = data.cast_mut();
    [iovec { iov_base, iov_len }]
}

#[unsafe(no_mangle)]
unsafe extern "C" fn write(fd: c_int, data: *const c_void, len: usize) -> isize {
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        answer(send_datagram(fd, &header(&mut part(data, len)), 0), || {
            real::write(fd, data, len)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn writev(fd: c_int, parts: *const iovec, count: c_int) -> isize {
    let mut message = header(&mut []);
    (message.msg_iov, message.msg_iovlen) = (parts.cast_mut(), count as usize);
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        answer(send_datagram(fd, &message, 0), || {
            real::writev(fd, parts, count)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn send(fd: c_int, data: *const c_void, len: usize, flags: c_int) -> isize {
    // SAFETY: the program's arguments, and no address.
    unsafe { send_to(fd, data, len, flags, std::ptr::null(), 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendto(
    fd: c_int,
    data: *const c_void,
    len: usize,
    flags: c_int,
    address: *const sockaddr,
    address_len: socklen_t,
) -> isize {
    // SAFETY: the program's arguments, as it gave them.
    unsafe { send_to(fd, data, len, flags, address, address_len) }
}

unsafe fn send_to(
    fd: c_int,
    data: *const c_void,
    len: usize,
    flags: c_int,
    address: *const sockaddr,
    address_len: socklen_t,
) -> isize {
    let mut parts = part(data, len);
    let mut message = header(&mut parts);
    (message.msg_name, message.msg_namelen) = (address.cast_mut().cast(), address_len);
    // SAFETY: the caller's arguments are as `sendto` requires.
    unsafe {
        send_message(fd, &message, flags, |unaddressed| match unaddressed {
            true => real::sendto(fd, data, len, flags, std::ptr::null(), 0),
            false => real::sendto(fd, data, len, flags, address, address_len),
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize {
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        let Some(given) = message.as_ref() else {
            return real::sendmsg(fd, message, flags);
        };
        send_message(fd, given, flags, |unaddressed| {
            let mut message = *given;
            if unaddressed {
                (message.msg_name, message.msg_namelen) = (std::ptr::null_mut(), 0);
            }
            real::sendmsg(fd, &message, flags)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendmmsg(
    fd: c_int,
    messages: *mut mmsghdr,
    count: c_uint,
    flags: c_int,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them: `count` messages.
    unsafe {
        let each = || (0..count as usize).map(|n| &mut *messages.add(n));
        if messages.is_null() || !each().any(|message| concerns_us(fd, &message.msg_hdr)) {
            return real::sendmmsg(fd, messages, count, flags);
        }
        one_by_one(each(), |message, _| sendmsg(fd, message, flags))
    }
}
