//! The pair of a TCP connection.
//!
//! Data passes through the pair unchanged. This module handles the start of a connection, and turns
//! the pair's end-of-file and errors into the ones that the kernel's TCP would give.
//!
//! The [crate root](crate) defines *pair* and *private*.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::{Attachments, CloseReason, Request, SocketKey, SocketMetadata, pair};
use rustix::event::PollFlags;
use rustix::net::sockopt::Timeout;
use rustix::net::{RecvFlags, Shutdown};

use super::{flags, original};
use crate::process::table::{LocalFlags, Socket, State};
use crate::process::wait::{Wait, watch};
use crate::process::{daemon, forks};
use crate::sys::kernel;
use crate::sys::message::{Incoming, Outgoing};
use crate::sys::result::{CallError, Result, fail};
use crate::sys::small_array::SmallArray;

/// Whether the handshake is still in progress. The first call of this function after the handshake
/// also enlarges the pair's send buffer, which was kept small and full so that the socket would not
/// be writable.
pub fn is_connecting(socket: Socket) -> bool {
    if socket.slot.has(LocalFlags::ESTABLISHED) {
        return false;
    }
    let events = kernel::events(socket.fd, PollFlags::OUT);
    let needs_default_buffer =
        socket.slot.is_private() && socket.slot.has(LocalFlags::NEEDS_DEFAULT_BUFFER);
    // A pair that has hung up keeps the small buffer, which later shows that it never connected.
    // On any other pair, the small buffer means that no call has seen the handshake complete.
    if !events.contains(PollFlags::HUP)
        && (needs_default_buffer || pair::has_connecting_buffer(socket.fd) == Ok(true))
    {
        if events.is_empty() {
            return true;
        }
        let send_buffer = match needs_default_buffer {
            true => 0, // 0 stands for the default size.
            false => flags::field(flags::load(socket.fd), flags::SEND_BUFFER) as usize,
        };
        let _ = pair::set_send_buffer(socket.fd, (send_buffer != 0).then_some(send_buffer));
    }
    let has_failed = events.contains(PollFlags::HUP) && connect_failure(socket.fd).is_some();
    if !has_failed {
        record_established(socket);
    }
    false
}

/// Records that the handshake has succeeded.
pub fn record_established(socket: Socket) {
    socket.slot.set_flags(LocalFlags::ESTABLISHED, true);
    original::release(socket.slot);
}

/// Whether the attempt to connect has failed, and another holder of the pair has already gone back
/// to a kernel socket, which can connect again.
pub fn may_reconnect(socket: Socket) -> bool {
    !is_connecting(socket)
        && !socket.slot.has(LocalFlags::ESTABLISHED)
        && flags::load(socket.fd) & flags::MAY_RECONNECT != 0
}

/// The state of a pair when its handshake has ended.
#[derive(PartialEq, Eq)]
pub enum PairStatus {
    /// The connection is established.
    Writable,
    /// The attempt failed, or the connection has already ended. [`connect_failure`] says which.
    HungUp,
}

/// Waits for the end of the handshake.
pub fn wait_for_handshake(socket: Socket, wait: &Wait) -> Result<PairStatus> {
    loop {
        // `until` takes two descriptors. The second is not needed here, and `poll` ignores -1.
        let [events, _] = wait.until([watch(socket.number(), libc::POLLOUT), watch(-1, 0)])?;
        socket.check_open()?;
        if events != 0 {
            return Ok(match events {
                libc::POLLOUT => PairStatus::Writable,
                _ => PairStatus::HungUp,
            });
        }
    }
}

/// The key that identifies the connection to the daemon.
pub fn key(socket: Socket) -> Result<SocketKey> {
    match socket.slot.key.load(Relaxed) {
        0 => Ok(SocketMetadata::of(socket.fd)
            .ok_or(CallError::PassThrough)?
            .key),
        key => Ok(SocketKey(key)),
    }
}

/// Before a write, waits for the handshake to end. A non-blocking call gets `EAGAIN` instead.
pub fn prepare_to_write(socket: Socket, call_flags: c_int) -> Result<()> {
    while is_connecting(socket) {
        if kernel::is_nonblocking(socket.fd, call_flags)? {
            return fail(libc::EAGAIN);
        }
        wait_for_handshake(socket, &Wait::new(socket.fd, Timeout::Send)?)?;
    }
    Ok(())
}

/// Runs `write`, which writes to a TCP connection's pair, as a write with `call_flags`.
pub fn write_with(
    socket: Socket,
    call_flags: c_int,
    write: impl FnOnce() -> Result<isize>,
) -> Result<isize> {
    prepare_to_write(socket, call_flags)?;
    if call_flags & libc::MSG_MORE != 0 && !socket.slot.has(LocalFlags::USES_MSG_MORE) {
        report_msg_more(socket);
    }
    let result = write();
    after_write(socket, result)
}

/// Sends a [`Request::UsesMsgMore`], once for each descriptor. The daemon then turns Nagle's
/// algorithm off.
#[cold]
fn report_msg_more(socket: Socket) {
    socket.slot.set_flags(LocalFlags::USES_MSG_MORE, true);
    // A seccomp filter might kill the program for the system calls of a request.
    if !forks::is_sandboxed()
        && let Ok(socket) = key(socket)
    {
        let _ = daemon::notify(&Request::UsesMsgMore { socket }, Attachments::default());
    }
}

/// Converts the `result` of writing to the pair into what TCP would return.
pub fn after_write(socket: Socket, result: Result<isize>) -> Result<isize> {
    match result {
        Err(CallError::Errno(libc::EPIPE | libc::ECONNRESET)) if kernel::has_hung_up(socket.fd) => {
            fail(report_once(socket.fd, end_of(socket.fd)).unwrap_or(libc::EPIPE))
        }
        result => result,
    }
}

/// How a connection ended, once its pair has hung up or returned end-of-file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Clean,
    /// The connection failed. As in the kernel, only one call reports the error.
    Failed(c_int),
    /// The daemon has exited. Every read reports the error, because an end-of-file could make a
    /// broken transfer look complete.
    Lost(c_int),
}

/// Finds out how the connection ended. Before the daemon closes its end of the pair, it records a
/// [`CloseReason`] there. So if there is no reason, the daemon has usually died.
fn end_of(fd: BorrowedFd) -> End {
    match CloseReason::of(fd).map(CloseReason::errno) {
        Some(None) => End::Clean,
        Some(Some(libc::ENETDOWN)) => End::Lost(libc::ENETDOWN),
        // The program itself shut the socket down for reading. If it shut down both directions, the
        // daemon treats that as a close, and records `ECONNABORTED` if it resets the connection.
        None | Some(Some(libc::ECONNABORTED)) if flags::load(fd) & flags::READ_SHUT != 0 => {
            match flags::load(fd) & flags::MAY_RECONNECT {
                0 => End::Clean,
                // That shutdown came from another holder's `connect` to `AF_UNSPEC`. As in Linux,
                // such a call resets the connection.
                _ => End::Failed(libc::ECONNRESET),
            }
        }
        Some(Some(errno)) => End::Failed(errno),
        // The daemon died during the handshake.
        None if pair::has_connecting_buffer(fd) == Ok(true) => End::Lost(libc::ENETDOWN),
        None => End::Lost(libc::ECONNRESET),
    }
}

/// Returns the error of `end`, unless an earlier call has reported it.
fn report_once(fd: BorrowedFd, end: End) -> Option<c_int> {
    let (End::Failed(errno) | End::Lost(errno)) = end else {
        return None;
    };
    let old = flags::load(fd);
    flags::store(fd, old | flags::ERROR_REPORTED);
    if let End::Failed(_) = end {
        // Clear the pair's own pending error, or `poll` would keep reporting `POLLERR`.
        let _ = kernel::int_option(fd, libc::SOL_SOCKET, libc::SO_ERROR);
    }
    (old & flags::ERROR_REPORTED == 0).then_some(errno)
}

/// The value of `SO_ERROR`. As in the kernel, reading the error clears it.
pub fn take_error(socket: Socket) -> c_int {
    if is_connecting(socket) || !kernel::has_hung_up(socket.fd) {
        return 0;
    }
    let errno = report_once(socket.fd, end_of(socket.fd));
    // Clear the pair's own pending error too, or `poll` would keep reporting `POLLERR`.
    let _ = kernel::int_option(socket.fd, libc::SOL_SOCKET, libc::SO_ERROR);
    errno.unwrap_or(0)
}

/// For a pair that has hung up, the error of its connection attempt. `None` if the daemon's
/// `CloseReason` shows that it did connect. Without a reason, the attempt is taken to have failed.
pub fn connect_failure(fd: BorrowedFd) -> Option<c_int> {
    match CloseReason::of(fd) {
        Some(CloseReason::ConnectFailed(errno)) => Some(errno),
        Some(_) => None,
        // The program aborted the attempt with `shutdown`.
        None if flags::load(fd) & flags::READ_SHUT != 0 => Some(libc::ECONNRESET),
        None => Some(libc::ENETDOWN),
    }
}

/// Whether the socket has a peer, as `getpeername` sees it.
pub fn is_connected(socket: Socket) -> bool {
    !is_connecting(socket) && !is_closed(socket.fd)
}

/// Whether the connection is closed. A hang-up alone does not prove it, because the program's own
/// `SHUT_RDWR` causes one too.
fn is_closed(fd: BorrowedFd) -> bool {
    kernel::has_hung_up(fd) && (end_of(fd) != End::Clean || flags::load(fd) & flags::READ_SHUT == 0)
}

/// Converts the `result` of reading up to `capacity` bytes from the pair into what TCP would
/// return.
pub fn after_read(socket: Socket, capacity: usize, result: Result<isize>) -> Result<isize> {
    match result {
        Ok(0) if capacity > 0 => {}
        Err(CallError::Errno(libc::ECONNRESET)) => {}
        result => return result,
    }
    match end_of(socket.fd) {
        // Another thread's `connect` to `AF_UNSPEC` has replaced the pair by a kernel socket.
        // `change` waits for a replacement that is still in progress.
        _ if socket.change(|| Ok(socket.slot.state() != State::TcpPair)) == Ok(true) => {
            fail(libc::ECONNRESET)
        }
        // The pair was closed by a call that bypassed the library, and its descriptor number now
        // refers to another file.
        End::Lost(_) if SocketMetadata::of(socket.fd).is_none() => {
            socket.slot.reset(State::Unknown, LocalFlags::empty());
            result
        }
        End::Lost(errno) => fail(errno),
        end => report_once(socket.fd, end).map_or(Ok(0), fail),
    }
}

pub fn receive(socket: Socket, message: &mut Incoming, call_flags: c_int) -> Result<isize> {
    match call_flags {
        _ if call_flags & libc::MSG_ERRQUEUE != 0 => return fail(libc::EAGAIN),
        _ if call_flags & libc::MSG_OOB != 0 => return receive_urgent(socket, message, call_flags),
        _ => {}
    }
    let result = match call_flags & libc::MSG_TRUNC {
        0 => message.receive_data(socket.fd, call_flags),
        _ => discard(socket.fd, message.capacity()?, call_flags),
    };
    // The pair was closed by a call that bypassed the library, and its descriptor number now
    // refers to another file.
    if result == Err(CallError::Errno(libc::ENOTSOCK)) {
        socket.slot.reset(State::Unknown, LocalFlags::empty());
        return Err(CallError::PassThrough);
    }
    after_read(socket, message.capacity()?, result).inspect(|_| message.clear())
}

/// Reads the urgent byte, which the daemon has written to the pair with `MSG_OOB`.
fn receive_urgent(socket: Socket, message: &mut Incoming, call_flags: c_int) -> Result<isize> {
    match message.receive_data(socket.fd, call_flags) {
        // This kernel's Unix sockets do not support `MSG_OOB`. Give TCP's error for "no urgent data
        // is pending".
        Err(CallError::Errno(libc::EOPNOTSUPP)) => fail(libc::EINVAL),
        result => result.inspect(|_| message.add_flags(libc::MSG_OOB)),
    }
}

/// Runs `write`, which writes up to `len` bytes, and makes the last byte that it writes urgent. The
/// daemon must know which byte is urgent before it sends that byte, so this tells it first, and
/// waits for the answer.
#[cold]
fn send_urgent(socket: Socket, len: usize, write: impl FnOnce() -> Result<isize>) -> Result<isize> {
    // A seccomp filter might kill the program for the system calls of a request.
    if forks::is_sandboxed() {
        return write();
    }
    let socket = key(socket)?;
    let request = |upcoming| Request::Urgent { socket, upcoming };
    let mark = |upcoming| {
        // If the daemon does not answer in time, it may handle the request after further writes. It
        // would then mark a later byte, and the peer's ordinary reads would skip that byte. So
        // withdraw the mark, and let the data go as ordinary data.
        if let Err(daemon::UNANSWERED) = daemon::request_optional(&request(upcoming)) {
            let _ = daemon::notify(&request(None), Attachments::default());
        }
    };
    mark(u32::try_from(len).ok().filter(|&len| len > 0));
    let result = write();
    // After a short write, `Some(0)` moves the mark to the last byte written. After an error,
    // `None` withdraws the mark.
    if result != Ok(len as isize) {
        mark(result.is_ok().then_some(0));
    }
    result
}

/// Implements `MSG_TRUNC`, which on TCP discards bytes without writing to the program's buffer.
#[cold]
fn discard(fd: BorrowedFd, len: usize, call_flags: c_int) -> Result<isize> {
    const MAX_LEN: usize = 16 << 20;
    let mut bytes = SmallArray::<u8, 512>::new(0, len.min(MAX_LEN))?;
    let flags = RecvFlags::from_bits_retain((call_flags & !libc::MSG_TRUNC) as u32);
    Ok(rustix::net::recv(fd, &mut bytes[..], flags)?.0 as isize)
}

/// Sends data. In the kernel's TCP, the first write after a failure returns that failure's error,
/// and only later writes raise `SIGPIPE`. So this suppresses the pair's signal, and raises its own.
pub fn send(socket: Socket, message: &Outgoing, call_flags: c_int) -> Result<isize> {
    let pair_flags = call_flags & libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    let write = || message.send_data(socket.fd, pair_flags);
    match write_with(socket, call_flags, || match call_flags & libc::MSG_OOB {
        0 => write(),
        _ => send_urgent(socket, message.len()?, write),
    }) {
        // The pair was closed by a call that bypassed the library, and its descriptor number now
        // refers to another file.
        Err(CallError::Errno(libc::ENOTSOCK)) => {
            socket.slot.reset(State::Unknown, LocalFlags::empty());
            Err(CallError::PassThrough)
        }
        Err(CallError::Errno(libc::EPIPE)) if call_flags & libc::MSG_NOSIGNAL == 0 => {
            // SAFETY: `raise` takes no pointer.
            unsafe { libc::raise(libc::SIGPIPE) };
            fail(libc::EPIPE)
        }
        result => result,
    }
}

pub fn shutdown(socket: Socket, how: Shutdown) -> Result<()> {
    let was_connecting = is_connecting(socket);
    if is_closed(socket.fd) {
        return fail(libc::ENOTCONN);
    }
    // As in Linux, shutting down either direction aborts a connection attempt.
    let how = if was_connecting { Shutdown::Both } else { how };
    let old = flags::load(socket.fd);
    // A later `connect` gives `EISCONN` if the socket was connected, and reports the failure if the
    // attempt was aborted.
    let new = flags::with_field(old, flags::CONNECT_REPORTED, (!was_connecting).into());
    let new = if how == Shutdown::Write {
        new
    } else {
        new | flags::READ_SHUT
    };
    if new != old {
        flags::store(socket.fd, new);
    }
    Ok(rustix::net::shutdown(socket.fd, how)?)
}
