//! The Unix socket pair that joins a program's socket to the daemon.
//!
//! A socket that is connecting must not be writable. So before the daemon gets its end, the client
//! fills its own with a [`write_filler`]. The daemon reads the plug when the handshake is done, which wakes
//! whoever waits to write.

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

/// The `SO_SNDBUF` of a connection's program end, unless the program sets another.
///
/// The byte that the daemon leaves unread keeps the whole of its write charged to the program, up to
/// 66 KB after `sendfile`. A socket stops being writable at half of this.
pub const SEND_BUFFER: usize = 212_992;

/// The `SO_SNDBUF` with which the library plugs an end, until it [`set_send_buffer`]s it. That takes a short
/// plug, and shows any holder that the socket is connecting, since no other end has exactly this.
pub const CONNECTING_SEND_BUFFER: usize = 4096;

/// The two ends of a new pair.
pub struct Pair {
    /// The end that has the label.
    pub program_end: Descriptor,
    /// The end for the daemon.
    pub daemon_end: Descriptor,
}

impl Pair {
    /// Makes the pair for a socket with this label. Both ends get `flags`.
    pub fn new(metadata: &SocketMetadata, flags: SocketFlags) -> Result<Self> {
        let [program_end, daemon_end] = unnamed(socket_type(metadata.kind), flags)?;
        metadata.attach(program_end.as_fd())?;
        Ok(Self {
            program_end,
            daemon_end,
        })
    }
}

/// The type of the pair for a kind of socket.
pub fn socket_type(kind: SocketKind) -> SocketType {
    match kind.remote() {
        None | Some(Address::Spx(_)) => SocketType::SEQPACKET,
        Some(_) => SocketType::STREAM,
    }
}

/// The [`FdKind::NamespaceProbe`](crate::FdKind) that is to go with these options, if they need one.
pub fn probe_for(settings: &[SocketOption]) -> Option<Descriptor> {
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
    Some(settings.iter().any(resets).then(new)?.ok()?.into())
}

/// `socketpair`.
pub fn unnamed(kind: SocketType, flags: SocketFlags) -> Result<[Descriptor; 2]> {
    let (first, second) = rustix::net::socketpair(AddressFamily::UNIX, kind, flags, None)?;
    Ok([first.into(), second.into()])
}

/// Gives the program's end of a new connection this `SO_SNDBUF`, and makes it unwritable. Returns the
/// length of the plug.
///
/// One byte follows in a write of its own, for the daemon to leave unread: closing a Unix socket with
/// data unread resets its peer, so a daemon that is killed cannot seem to have finished.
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
        2 => Ok(writes[0].bytes_sent() as u32),
        _ => Err(rustix::io::Errno::NOBUFS),
    }
}

/// A socket is writable while it holds no more than a quarter of twice its `SO_SNDBUF`, overhead included.
pub fn filler_len(send_buffer: usize) -> usize {
    send_buffer.min(SEND_BUFFER) / 2
}

/// Takes the next connection from a listener's end, with its addresses. `flags` say whether to wait,
/// and whether it is to close on `exec`. Returns `None` if the daemon has closed the listener.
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
    // While this byte is unread, closing the connection resets its peer.
    rustix::net::recv(&connection, &mut [0], RecvFlags::DONTWAIT)?;
    Ok(Some((connection, header)))
}

/// Whether a program's end has yet to be [`set_send_buffer`]ed.
pub fn has_connecting_buffer(program_end: BorrowedFd) -> Result<bool> {
    // The kernel doubles what it is given.
    Ok(socket_send_buffer_size(program_end)? == 2 * CONNECTING_SEND_BUFFER)
}

/// Gives an established connection its send buffer: the program's `SO_SNDBUF`, or else the usual.
pub fn set_send_buffer(program_end: BorrowedFd, chosen: Option<usize>) -> Result<()> {
    let size = match chosen {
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
