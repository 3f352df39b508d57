//! The Unix socket pair that carries one socket's data between a program and the daemon.
//!
//! A socket that is still connecting must not be writable. So the connecting process first fills
//! the send buffer of the program's end with [filler](write_filler). The daemon reads the filler
//! when the handshake completes, which wakes any `poll` or `write` that is waiting.

use std::io::IoSlice;
use std::os::fd::{AsFd, BorrowedFd};

use arrayvec::ArrayVec;
use rustix::io::Result;
use rustix::net::sockopt::{set_socket_send_buffer_size, socket_send_buffer_size};
use rustix::net::{
    AddressFamily, MMsgHdr, RecvFlags, SendAncillaryBuffer, SendFlags, SocketFlags, SocketType,
    sendmmsg,
};

use crate::{
    Address, Descriptor, Header, SocketKey, SocketKind, SocketMetadata, SocketOption, passing,
};

/// The default `SO_SNDBUF` of the program's end of a connection.
///
/// The daemon leaves the last byte of the program's data in the pair (see [`write_filler`] for the
/// reason). The kernel counts the whole write that contained that byte against this buffer, and
/// with `sendfile` one write can be 66 KB. A socket stops being writable when half of its
/// `SO_SNDBUF` is in use, so the value must be more than twice 66 KB.
pub const SEND_BUFFER: usize = 212_992;

/// The `SO_SNDBUF` of a program's end while the preload library (which `ipx run` loads into
/// programs) connects it. A small buffer needs little filler. Only a connecting end has exactly
/// this size, so any process that holds the end can tell that the socket is connecting.
pub const CONNECTING_SEND_BUFFER: usize = 4096;

/// The two ends of a new pair.
pub struct Pair {
    /// The end that the program keeps. It is bound to the abstract address that encodes the
    /// metadata.
    pub program_end: Descriptor,
    /// The end for the daemon.
    pub daemon_end: Descriptor,
}

impl Pair {
    /// Creates a pair for a socket with this metadata. Both ends get `flags`.
    pub fn new(metadata: &SocketMetadata, flags: SocketFlags) -> Result<Self> {
        let [program_end, daemon_end] = unnamed(socket_type(metadata.kind), flags)?;
        metadata.attach(program_end.as_fd())?;
        Ok(Self {
            program_end,
            daemon_end,
        })
    }
}

/// Creates an unconnected, non-blocking Unix socket whose address encodes `metadata`.
pub fn lone_end(metadata: &SocketMetadata) -> Result<Descriptor> {
    let (kind, flags) = (
        socket_type(metadata.kind),
        SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
    );
    let end: Descriptor = rustix::net::socket_with(AddressFamily::UNIX, kind, flags, None)?.into();
    metadata.attach(end.as_fd())?;
    Ok(end)
}

/// Like [`lone_end`], but the socket listens. Any process can connect to an abstract address, but
/// the backlog of 0 admits only one connection. So if the caller's `connect` to it succeeds, no
/// other process has connected before.
pub fn listening_end(metadata: &SocketMetadata) -> Result<Descriptor> {
    let listener = lone_end(metadata)?;
    rustix::net::listen(&listener, 0)?;
    Ok(listener)
}

/// Connects `program_end`, a [`lone_end`], to a new socket, and returns that socket as the daemon's
/// end. The resulting pair is a *companion*: it carries the IPX traffic of a kernel socket.
/// `socketpair` would need two free descriptors. With this function, a process that has only one
/// can create the program's end, and leave the rest to a child process.
pub fn complete_companion(program_end: BorrowedFd) -> Result<Descriptor> {
    let metadata = SocketMetadata {
        key: SocketKey::random(),
        kind: SocketKind::Companion,
    };
    let listener = listening_end(&metadata)?;
    rustix::net::connect(program_end, &metadata.address()?)?;
    rustix::io::ioctl_fionbio(program_end, false)?;
    Ok(rustix::net::accept_with(&listener, SocketFlags::CLOEXEC)?.into())
}

/// The type of the pair for a kind of socket. Only a TCP connection is a byte stream. The other
/// kinds need message boundaries.
pub fn socket_type(kind: SocketKind) -> SocketType {
    match kind.remote() {
        None | Some(Address::Spx(_)) => SocketType::SEQPACKET,
        Some(_) => SocketType::STREAM,
    }
}

/// Creates the [`FdKind::NamespaceProbe`](crate::FdKind) that must be sent with these options if
/// they set `SO_LINGER` to 0. Returns `None` if they do not, or if the socket cannot be created.
/// With that option `close` must send a reset and `shutdown` must not. The daemon needs the probe,
/// a spare Unix socket in the program's network namespace, to tell the two calls apart. It tries to
/// bind the probe to the address of the program's end, which becomes free only after a `close`.
pub fn probe_for(options: &[SocketOption]) -> Option<Descriptor> {
    let resets = |option: &SocketOption| {
        (option.level, option.name, option.value) == (libc::SOL_SOCKET, libc::SO_LINGER, 0)
    };
    let new = || {
        rustix::net::socket_with(
            AddressFamily::UNIX,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )
    };
    Some(options.iter().any(resets).then(new)?.ok()?.into())
}

/// Creates a pair whose ends have no address.
pub fn unnamed(kind: SocketType, flags: SocketFlags) -> Result<[Descriptor; 2]> {
    let (first, second) = rustix::net::socketpair(AddressFamily::UNIX, kind, flags, None)?;
    Ok([first.into(), second.into()])
}

/// Sets `SO_SNDBUF` on the program's end of a new connection, and writes enough zeros to make it
/// unwritable. These zeros are the *filler*. Returns the length of the filler.
///
/// One more byte follows, and for TCP the daemon leaves that byte unread. Closing a Unix socket
/// with unread data resets its peer, so if the daemon is killed the program sees an error and not
/// end-of-file. The byte is a separate write, because the kernel counts a write against the send
/// buffer until all of it has been read.
pub fn write_filler(program_end: BorrowedFd, send_buffer: usize) -> Result<u32> {
    static ZEROS: [u8; CONNECTING_SEND_BUFFER] = [0; CONNECTING_SEND_BUFFER];
    set_socket_send_buffer_size(program_end, send_buffer)?;
    let len = filler_len(send_buffer);
    let filler: ArrayVec<_, { SEND_BUFFER / CONNECTING_SEND_BUFFER }> = (0..len)
        .step_by(ZEROS.len())
        .map(|start| IoSlice::new(&ZEROS[..ZEROS.len().min(len - start)]))
        .collect();
    let byte = [IoSlice::new(&[0])];
    let [mut first, mut second] = [(); 2].map(|()| SendAncillaryBuffer::default());
    let mut writes = [
        MMsgHdr::new(&filler, &mut first),
        MMsgHdr::new(&byte, &mut second),
    ];
    let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
    match sendmmsg(program_end, &mut writes, flags)? {
        // Both writes were made.
        2 => Ok(writes[0].bytes_sent() as u32),
        _ => Err(rustix::io::Errno::NOBUFS),
    }
}

/// The length of the filler. Linux doubles `SO_SNDBUF`, and reports a Unix socket as writable while
/// at most a quarter of the result is in use, overhead included. That quarter is half of
/// `send_buffer`, so this length plus the overhead exceeds it.
pub fn filler_len(send_buffer: usize) -> usize {
    send_buffer.min(SEND_BUFFER) / 2
}

/// Receives the next connection and its addresses from a listener's pair. `key` is the listener's
/// key, and `flags` control blocking and close-on-exec. Returns `None` if the daemon has closed the
/// listener.
pub fn accept(
    listener: BorrowedFd,
    key: SocketKey,
    flags: RecvFlags,
) -> Result<Option<(Descriptor, Header)>> {
    let mut bytes = [0; Header::LEN];
    let mut received = passing::receive_with(listener, &mut bytes, flags)?;
    let Some((header, _)) = Header::parse(key, &bytes[..received.len]) else {
        return Ok(None);
    };
    let connection = received.descriptors.pop().ok_or(rustix::io::Errno::MFILE)?;
    // The daemon writes one byte to the program on each new connection's pair. If the listener is
    // closed before it accepts the connection, the unread byte makes the daemon see a reset, which
    // it passes on to the TCP peer. The connection is accepted now, so consume that byte.
    rustix::net::recv(&connection, &mut [0], RecvFlags::DONTWAIT)?;
    Ok(Some((connection, header)))
}

/// Whether a program's end still has the send buffer of a connecting socket.
pub fn has_connecting_buffer(program_end: BorrowedFd) -> Result<bool> {
    // The kernel doubles what it is given.
    Ok(socket_send_buffer_size(program_end)? == 2 * CONNECTING_SEND_BUFFER)
}

/// The `SO_SNDBUF` among a connection's options, or `None` for the default.
pub fn chosen_send_buffer(options: &[SocketOption]) -> Option<usize> {
    let is_size =
        |option: &&SocketOption| (option.level, option.name) == (libc::SOL_SOCKET, libc::SO_SNDBUF);
    options.iter().find(is_size)?.value.try_into().ok()
}

/// Gives an established connection its [`chosen_send_buffer`], or else the default.
pub fn set_send_buffer(program_end: BorrowedFd, chosen: Option<usize>) -> Result<()> {
    let size = match chosen {
        // That exact size would mark the socket as still connecting.
        Some(CONNECTING_SEND_BUFFER) => CONNECTING_SEND_BUFFER + 1,
        chosen => chosen.unwrap_or(SEND_BUFFER),
    };
    set_socket_send_buffer_size(program_end, size)
}

#[cfg(test)]
mod tests {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};

    use super::*;

    fn write_events(program_end: BorrowedFd) -> Result<PollFlags> {
        let mut polled = [PollFd::new(&program_end, PollFlags::OUT)];
        poll(&mut polled, Some(&Timespec::default()))?;
        Ok(polled[0].revents())
    }

    #[test]
    fn a_connecting_end_becomes_writable_when_its_filler_is_read() {
        let [program_end, daemon_end] = unnamed(SocketType::STREAM, SocketFlags::CLOEXEC).unwrap();
        let len = write_filler(program_end.as_fd(), CONNECTING_SEND_BUFFER).unwrap() as usize;
        assert_eq!(write_events(program_end.as_fd()), Ok(PollFlags::empty()));
        assert_eq!(
            rustix::io::read(&daemon_end, &mut vec![0; len][..]),
            Ok(len)
        );
        assert_eq!(write_events(program_end.as_fd()), Ok(PollFlags::OUT));

        assert_eq!(has_connecting_buffer(program_end.as_fd()), Ok(true));
        set_send_buffer(program_end.as_fd(), Some(CONNECTING_SEND_BUFFER)).unwrap();
        assert_eq!(has_connecting_buffer(program_end.as_fd()), Ok(false));
    }
}
