//! The calls that receive: `read`, `recv`, `recvmsg` and their relatives.
//!
//! The [crate root](crate) defines *slot*.

use std::ffi::{c_int, c_uint, c_void};
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use ipxcontrol::SocketKind;
use libc::{iovec, mmsghdr, msghdr, off_t, off64_t, sockaddr, socklen_t, timespec};

use super::on_socket;
use super::positioned::positioned;
use crate::af_ipx;
use crate::names::netlink;
use crate::process::table::{LocalFlags, Socket, State};
use crate::sockets::pair::{spx, stream};
use crate::sockets::{identify, lifetime, udp};
use crate::sys::message::{self, Incoming, iovec_of, msghdr_of};
use crate::sys::real;
use crate::sys::result::{CallError, Result, fail, keeping_errno};

/// Whether the library handles a receive on a descriptor in this state.
fn is_ours(state: State) -> bool {
    matches!(
        state,
        State::TcpPair | State::UdpWithCompanion | State::MessagePair | State::Netlink
    )
}

/// Receives a message on any kind of socket that the library manages.
fn receive_message(
    socket: Socket,
    state: State,
    message: &mut Incoming,
    flags: c_int,
) -> Result<isize> {
    match state {
        State::TcpPair => stream::receive(socket, message, flags),
        State::Netlink => netlink::receive(socket, message, flags),
        State::UdpWithCompanion => udp::receive(socket, message, flags),
        State::MessagePair => {
            let metadata = identify::metadata(socket)?;
            match (metadata.kind, metadata.kind.remote()) {
                // A `MessagePair` is an SPX connection, or an `AF_IPX` listener or datagram socket.
                // Only the connection has a peer in its metadata.
                (_, Some(remote)) => spx::receive(socket, metadata.key, remote, message, flags),
                (SocketKind::Datagram(_), _) => {
                    af_ipx::datagram::receive(socket, metadata.key, message, flags)
                }
                _ => fail(libc::ENOTCONN),
            }
        }
        _ => Err(CallError::PassThrough),
    }
}

/// The common part of `read`, `readv` and `preadv2`, which are also used on files.
///
/// # Safety
/// The program passed `fd` to the current call, and `iovecs` and `count` are as `readv` requires.
#[inline]
unsafe fn read_parts(
    fd: c_int,
    iovecs: *const iovec,
    count: c_int,
    flags: c_int,
    c_library: impl FnOnce() -> isize,
) -> isize {
    let ours = |socket: Socket| {
        let state = identify::state_unless_sandboxed(socket, identify::state_for_input);
        if !is_ours(state) || !(0..=libc::UIO_MAXIOV).contains(&count) {
            return Err(CallError::PassThrough);
        }
        let mut message = msghdr_of(iovecs, count as usize);
        // SAFETY: the caller meets this function's safety requirements.
        let mut message = unsafe { Incoming::new(&mut message) };
        // Unlike `recv`, a `read` of 0 bytes neither blocks nor consumes a datagram. So leave it to
        // libc, because `receive_message` behaves like `recv`.
        match message.capacity()? {
            0 => Err(CallError::PassThrough),
            _ => receive_message(socket, state, &mut message, flags),
        }
    };
    // SAFETY: the caller meets this function's safety requirements.
    unsafe { on_socket(fd, ours, c_library) }
}

/// Implements `read`. If this library does not handle the descriptor, `c_library` is called
/// instead.
///
/// # Safety
/// The arguments are as `read` requires.
pub(super) unsafe fn read_one(
    fd: c_int,
    buffer: *mut c_void,
    len: usize,
    c_library: impl FnOnce() -> isize,
) -> isize {
    // SAFETY: the caller meets this function's safety requirements.
    unsafe { read_parts(fd, &iovec_of(buffer, len), 1, 0, c_library) }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn read(fd: c_int, buffer: *mut c_void, len: usize) -> isize {
    // SAFETY: these are the program's own arguments.
    unsafe { read_one(fd, buffer, len, || real::read(fd, buffer, len)) }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn readv(
    fd: c_int,
    iovecs: *const iovec,
    count: c_int,
) -> isize {
    // SAFETY: these are the program's own arguments.
    unsafe { read_parts(fd, iovecs, count, 0, || real::readv(fd, iovecs, count)) }
}

positioned! {
    read_parts:
    preadv2(off_t);
    preadv64v2(off64_t);
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn recv(
    fd: c_int,
    buffer: *mut c_void,
    len: usize,
    flags: c_int,
) -> isize {
    // SAFETY: these are the program's own arguments.
    unsafe { recvfrom(fd, buffer, len, flags, null_mut(), null_mut()) }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn recvfrom(
    fd: c_int,
    buffer: *mut c_void,
    len: usize,
    flags: c_int,
    address: *mut sockaddr,
    address_len: *mut socklen_t,
) -> isize {
    let ours = |socket: Socket| {
        let state = Some(identify::state_for_transfer(
            socket,
            identify::state_for_input,
        ))
        .filter(|&state| is_ours(state))
        .ok_or(CallError::PassThrough)?;
        let part = iovec_of(buffer, len);
        let mut message = msghdr_of(&part, 1);
        // SAFETY: these are the program's own arguments.
        unsafe {
            if !address.is_null() {
                let capacity = address_len.as_ref().ok_or(CallError::Errno(libc::EFAULT))?;
                (message.msg_name, message.msg_namelen) = (address.cast(), *capacity);
            }
            let received = receive_message(socket, state, &mut Incoming::new(&mut message), flags)?;
            if !address.is_null() {
                *address_len = message.msg_namelen;
            }
            Ok(received)
        }
    };
    // SAFETY: these are the program's own arguments.
    unsafe {
        on_socket(fd, ours, || {
            real::recvfrom(fd, buffer, len, flags, address, address_len)
        })
    }
}

/// Resets the table's slots for descriptors received with `SCM_RIGHTS`, since they may be of any
/// kind.
///
/// # Safety
/// The kernel has filled in `message`.
unsafe fn reset_slots_of_passed(message: &msghdr) {
    // SAFETY: the caller meets this function's safety requirements.
    for fd in message::passed_descriptors(unsafe { message::control_messages(message) }) {
        keeping_errno(|| lifetime::init_slot(fd, State::Unknown, LocalFlags::empty()));
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn recvmsg(
    fd: c_int,
    message: *mut msghdr,
    flags: c_int,
) -> isize {
    // SAFETY: these are the program's own arguments. Control messages are read only after a
    // successful call has filled them in.
    unsafe {
        let ours = |socket: Socket| {
            let state = Some(identify::state_for_transfer(
                socket,
                identify::state_for_input,
            ))
            .filter(|&state| is_ours(state))
            .ok_or(CallError::PassThrough)?;
            receive_message(
                socket,
                state,
                &mut Incoming::new(message.as_mut().ok_or(CallError::PassThrough)?),
                flags,
            )
        };
        on_socket(fd, ours, || {
            let len = real::recvmsg(fd, message, flags);
            if len >= 0 {
                reset_slots_of_passed(&*message);
            }
            len
        })
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn recvmmsg(
    fd: c_int,
    messages: *mut mmsghdr,
    count: c_uint,
    flags: c_int,
    timeout: *mut timespec,
) -> c_int {
    // SAFETY: these are the program's own arguments. Control messages are read only after a
    // successful call has filled them in.
    unsafe {
        let ours = |socket: Socket| match identify::state_for_transfer(
            socket,
            identify::state_for_input,
        ) {
            state if is_ours(state) && !messages.is_null() => {
                let all = std::slice::from_raw_parts_mut(messages, count as usize);
                receive_several(socket, all, flags, timeout.as_mut())
            }
            _ => Err(CallError::PassThrough),
        };
        on_socket(fd, ours, || {
            let count = real::recvmmsg(fd, messages, count, flags, timeout);
            (0..count)
                .for_each(|index| reset_slots_of_passed(&(*messages.add(index as usize)).msg_hdr));
            count
        })
    }
}

/// Implements `recvmmsg`. As in the kernel, the timeout is checked only after each message.
///
/// # Safety
/// Each of `all` is as `recvmsg` requires.
unsafe fn receive_several(
    socket: Socket,
    all: &mut [mmsghdr],
    mut flags: c_int,
    mut timeout: Option<&mut timespec>,
) -> Result<c_int> {
    let allowed = match timeout.as_deref() {
        Some(time) if time.tv_sec < 0 || !(0..1_000_000_000).contains(&time.tv_nsec) => {
            return fail(libc::EINVAL);
        }
        time => time.map(|time| {
            (
                Instant::now(),
                Duration::new(time.tv_sec as u64, time.tv_nsec as u32),
            )
        }),
    };
    let mut count = 0;
    for entry in all {
        // SAFETY: the caller meets this function's safety requirements.
        let message = &mut unsafe { Incoming::new(&mut entry.msg_hdr) };
        let (state, message_flags) = (socket.slot.state(), flags & !libc::MSG_WAITFORONE);
        let result = match receive_message(socket, state, message, message_flags) {
            // When a program asks netlink for all interface addresses, the library supplies the
            // first message, for its virtual interface `ipx0`. Read the rest of the batch from the
            // kernel here, because the call can no longer be passed to libc.
            Err(CallError::PassThrough) if state == State::Netlink && count > 0 => {
                message.receive(socket.fd, message_flags)
            }
            result => result,
        };
        match result {
            Ok(len) => entry.msg_len = len as c_uint,
            Err(error) if count == 0 => return Err(error),
            Err(_) => break,
        }
        count += 1;
        if flags & libc::MSG_WAITFORONE != 0 {
            flags |= libc::MSG_DONTWAIT;
        }
        if let Some(((start, allowed), time)) = allowed.zip(timeout.as_deref_mut()) {
            let left = allowed.saturating_sub(start.elapsed());
            (time.tv_sec, time.tv_nsec) = (left.as_secs() as _, left.subsec_nanos() as _);
            if left.is_zero() {
                break;
            }
        }
    }
    Ok(count)
}

unsafe extern "C" {
    pub(super) safe fn __chk_fail() -> !;
}

/// Defines the checked variants that `_FORTIFY_SOURCE` substitutes. libc's own versions would
/// bypass this library.
macro_rules! fortified {
    ($($name:ident => $call:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(fd: c_int, buffer: *mut c_void, len: usize, capacity: usize, $($argument: $type),*) -> isize {
            if len > capacity {
                __chk_fail();
            }
            // SAFETY: these are the program's own arguments.
            unsafe { $call(fd, buffer, len, $($argument),*) }
        }
    )*};
}

fortified! {
    __read_chk => read();
    __recv_chk => recv(flags: c_int);
    __recvfrom_chk => recvfrom(flags: c_int, address: *mut sockaddr, address_len: *mut socklen_t);
}
