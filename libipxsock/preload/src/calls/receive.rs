//! Every way to read from a socket.
//!
//! Those that take `MSG_WAITALL` may unwind, since a thread can be cancelled while it holds memory.

use std::ffi::{c_int, c_uint, c_void};
use std::ptr::null_mut;

use ipxcontrol::passing::descriptors_in;
use libc::{iovec, mmsghdr, msghdr, sockaddr, socklen_t, timespec};

use super::message::{header, one_by_one, total_len};
use super::{datagram, stream};
use crate::descriptors::{self, may_be_datagram};
use crate::edge::{Result, Stop, answer, checked, guarded, patiently};
use crate::real;

/// Receives, if `fd` is one of our UDP sockets. For any other it makes no system call.
unsafe fn receive_datagram(fd: c_int, message: &mut msghdr, flags: c_int) -> Result<isize> {
    match may_be_datagram(fd) {
        false => Err(Stop::NotOurs),
        // Errors come in line, and none is ever queued.
        true if flags & libc::MSG_ERRQUEUE != 0 => {
            guarded(|| descriptors::datagram(fd).ok_or(Stop::NotOurs))
                .and(Err(Stop::Fail(libc::EAGAIN)))
        }
        // SAFETY: the caller's message is as `recvmsg` requires.
        true => patiently(fd, flags, || unsafe {
            datagram::receive(fd, message, flags)
        }),
    }
}

/// Receives into `message` if that is our business, and otherwise has `c_library` do it.
unsafe fn receive_message(
    fd: c_int,
    message: &mut msghdr,
    flags: c_int,
    c_library: impl FnOnce(&mut msghdr) -> isize,
) -> isize {
    let waits_for_all =
        flags & (libc::MSG_WAITALL | libc::MSG_PEEK | libc::MSG_DONTWAIT) == libc::MSG_WAITALL;
    // SAFETY: the caller's message is as `recvmsg` requires.
    let received = match unsafe { receive_datagram(fd, message, flags) } {
        // SAFETY: likewise.
        Err(Stop::NotOurs) if waits_for_all && stream::is_ours(fd) => unsafe {
            stream::receive_all(fd, message, flags)
        },
        Err(Stop::NotOurs) => checked(c_library(message)),
        received => received,
    };
    // SAFETY: likewise.
    let received =
        received.and_then(|len| stream::unless_broken(fd, len, || unsafe { total_len(message) }));
    let received = received.map_err(|stop| match stop {
        Stop::Fail(errno) => Stop::Fail(stream::true_cause(fd, errno)),
        stop => stop,
    });
    answer(received, || -1)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn read(fd: c_int, iov_base: *mut c_void, iov_len: usize) -> isize {
    let mut parts = [iovec { iov_base, iov_len }];
    let mut message = header(&mut parts);
    // SAFETY: the program's arguments, as it gave them.
    unsafe { read_message(fd, &mut message, || real::read(fd, iov_base, iov_len)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn readv(fd: c_int, parts: *const iovec, count: c_int) -> isize {
    let mut message = header(&mut []);
    (message.msg_iov, message.msg_iovlen) = (parts.cast_mut(), count as usize);
    // SAFETY: the program's arguments, as it gave them.
    unsafe { read_message(fd, &mut message, || real::readv(fd, parts, count)) }
}

/// Reads a datagram into `message` if that is our business, and otherwise has `c_library` read.
unsafe fn read_message(
    fd: c_int,
    message: &mut msghdr,
    c_library: impl FnOnce() -> isize,
) -> isize {
    // SAFETY: the caller's message is as `recvmsg` requires.
    unsafe {
        // Unlike `recv`, a read with no room takes no datagram, and waits for none.
        let received = match may_be_datagram(fd) && total_len(message) > 0 {
            true => receive_datagram(fd, message, 0),
            false => Err(Stop::NotOurs),
        };
        answer(received, || {
            let read = stream::unless_broken(fd, c_library(), || total_len(message));
            answer(read, || -1)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn recv(
    fd: c_int,
    buffer: *mut c_void,
    len: usize,
    flags: c_int,
) -> isize {
    // SAFETY: the program's arguments, and no address.
    unsafe { recvfrom(fd, buffer, len, flags, null_mut(), null_mut()) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn recvfrom(
    fd: c_int,
    iov_base: *mut c_void,
    iov_len: usize,
    flags: c_int,
    address: *mut sockaddr,
    address_len: *mut socklen_t,
) -> isize {
    let mut parts = [iovec { iov_base, iov_len }];
    let mut message = header(&mut parts);
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        let address_len = address_len.as_mut().filter(|_| !address.is_null());
        if let Some(len) = &address_len {
            (message.msg_name, message.msg_namelen) = (address.cast(), **len);
        }
        let received = receive_message(fd, &mut message, flags, |message| {
            real::recvfrom(
                fd,
                iov_base,
                iov_len,
                flags,
                message.msg_name.cast(),
                &mut message.msg_namelen,
            )
        });
        if let Some(len) = address_len {
            *len = message.msg_namelen;
        }
        received
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> isize {
    // SAFETY: the program's arguments, as it gave them. The kernel has filled in a message that
    // is searched for descriptors.
    unsafe {
        let Some(given) = message.as_mut() else {
            return real::recvmsg(fd, message, flags);
        };
        receive_message(fd, given, flags, |message| {
            let received = real::recvmsg(fd, message, flags);
            if received >= 0 {
                note_descriptors(message);
            }
            received
        })
    }
}

/// One of them may be a UDP socket of ours.
unsafe fn note_descriptors(message: &msghdr) {
    // SAFETY: the caller's message has just been received.
    for fd in unsafe { descriptors_in(message) } {
        descriptors::note_foreign(fd);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn recvmmsg(
    fd: c_int,
    messages: *mut mmsghdr,
    count: c_uint,
    flags: c_int,
    timeout: *mut timespec,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them: `count` messages, and a time or null.
    unsafe {
        let each = |count: usize| (0..count).map(|n| &mut *messages.add(n));
        if messages.is_null() || !may_be_datagram(fd) {
            let received = real::recvmmsg(fd, messages, count, flags, timeout);
            each(received.max(0) as usize).for_each(|message| note_descriptors(&message.msg_hdr));
            return received;
        }
        // Like the kernel, look at the time only between datagrams.
        let started = std::time::Instant::now();
        let limit = timeout
            .as_ref()
            .map(|time| nix::sys::time::TimeSpec::from(*time).into());
        one_by_one(each(count as usize), |message, done| {
            let is_late = limit.is_some_and(|limit| started.elapsed() >= limit);
            let hurry = done > 0 && (flags & libc::MSG_WAITFORONE != 0 || is_late);
            recvmsg(
                fd,
                message,
                flags & !libc::MSG_WAITFORONE | if hurry { libc::MSG_DONTWAIT } else { 0 },
            )
        })
    }
}

/// What `_FORTIFY_SOURCE` makes of the calls above. The C library's would bypass ours.
macro_rules! fortified {
    ($($name:ident => $plain:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(fd: c_int, buffer: *mut c_void, len: usize, size: usize, $($argument: $type),*) -> isize {
            if len > size {
                __chk_fail();
            }
            // SAFETY: the program's arguments, as it gave them.
            unsafe { $plain(fd, buffer, len, $($argument),*) }
        }
    )*};
}

unsafe extern "C" {
    safe fn __chk_fail() -> !;
}

fortified! {
    __read_chk => read();
    __recv_chk => recv(flags: c_int);
    __recvfrom_chk => recvfrom(flags: c_int, address: *mut sockaddr, address_len: *mut socklen_t);
}
