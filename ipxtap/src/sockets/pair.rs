//! The daemon's end of a program's socket, and what events have said of it.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd};

use ipxcontrol::{Address, Failure, Kind, Label, SocketKey};
use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Interest, Registry};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, Socket, Type};

use crate::context::Context;
use crate::headroom;
use crate::registry::Watching;
use crate::token::Watched;

/// Every write on a socket that a program can affect takes these.
pub(super) const NO_WAIT: i32 = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;

/// Holds about forty connections. Descriptors in flight count against one limit for all of a user's
/// processes, so the rest wait in the backlog.
const LISTENER_BYTES: usize = 16 << 10;

/// A datagram socket's receive buffer, as far as `net.core.wmem_max` allows.
const DATAGRAM_BYTES: usize = 1 << 20;

/// Returns the daemon's end, and the program's with its label.
pub(crate) fn labelled_pair(label: Label) -> io::Result<(Socket, Socket)> {
    let (shape, room) = match label.kind {
        Kind::Listener(_) => (Type::SEQPACKET, Some(LISTENER_BYTES)),
        Kind::Datagram(_) => (Type::SEQPACKET, Some(DATAGRAM_BYTES)),
        Kind::Stream {
            local: Address::Spx(_),
            ..
        } => (Type::SEQPACKET, None),
        _ => (Type::STREAM, None),
    };
    let (ours, theirs) = Socket::pair(Domain::UNIX, shape, None)?;
    label.attach(theirs.as_fd())?;
    room.map_or(Ok(()), |bytes| ours.set_send_buffer_size(bytes))?;
    Ok((ours, theirs))
}

pub(super) struct Pair {
    pub socket: Socket,
    pub key: SocketKey,
    pub index: usize,
    pub readable: bool,
    pub writable: bool,
    room: RoomWatch,
    /// The program will write no more.
    pub read_closed: bool,
    /// Nor read: it has closed its last descriptor, or both sides have shut down.
    pub hung_up: bool,
    /// It closed with data unread.
    pub left_unread: bool,
}

impl Pair {
    /// A new pair. Returns the daemon's end, and the program's with its label.
    pub fn open(
        cx: &mut Context,
        (index, key): (usize, SocketKey),
        kind: Kind,
    ) -> Result<(Self, Socket), Failure> {
        let open = || {
            let (socket, theirs) = labelled_pair(Label { key, kind })?;
            headroom::check(&socket, headroom::AFTER_SOCKET)?;
            Ok((Self::watch(&cx.registry, socket, index, key)?, theirs))
        };
        open().inspect_err(|failure: &Failure| {
            cx.warnings.warn(format_args!(
                "callers must wait, and programs get no new socket: {failure}"
            ))
        })
    }

    pub fn watch(
        registry: &Registry,
        socket: Socket,
        index: usize,
        key: SocketKey,
    ) -> io::Result<Self> {
        let token = Watched::Pair(index);
        registry.watch(&socket, token)?;
        Ok(Self {
            socket,
            key,
            index,
            readable: false,
            writable: true,
            room: RoomWatch::default(),
            read_closed: false,
            hung_up: false,
            left_unread: false,
        })
    }

    /// The kernel closes a descriptor that comes with data on the daemon's time, and one that lingers
    /// takes long. Linux 6.16 can refuse them at the sender.
    pub fn refuse_descriptors(&self) {
        const SO_PASSRIGHTS: libc::c_int = if cfg!(target_arch = "sparc64") {
            0x5c
        } else {
            83
        };
        let off: libc::c_int = 0;
        // SAFETY: it reads one int.
        unsafe {
            libc::setsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_SOCKET,
                SO_PASSRIGHTS,
                (&raw const off).cast(),
                size_of_val(&off) as _,
            )
        };
    }

    /// Closing is not enough while a keeper has a copy.
    pub fn unwatch(&self, registry: &Registry) {
        registry.unwatch(&self.socket);
    }

    pub fn note(&mut self, event: &Event) {
        self.readable |= event.is_readable();
        self.writable |= event.is_writable();
        self.read_closed |= event.is_read_closed();
        self.hung_up |= event.is_write_closed();
        self.left_unread |= event.is_error();
    }

    /// Learns of a hang-up now, without waiting for its event.
    pub fn refresh(&mut self) {
        let mut polled = [PollFd::new(self.socket.as_fd(), PollFlags::empty())];
        let flags = poll(&mut polled, PollTimeout::ZERO)
            .ok()
            .and(polled[0].revents());
        if let Some(flags) = flags.filter(|flags| flags.contains(PollFlags::POLLHUP)) {
            (self.readable, self.read_closed, self.hung_up) = (true, true, true);
            self.left_unread |= flags.contains(PollFlags::POLLERR);
        }
    }

    pub fn is_closed(&mut self) -> bool {
        self.refresh();
        self.hung_up
    }

    /// Whether the program's end is still open, which a hang-up leaves in doubt. Its label is free
    /// for another socket from the moment that it closes.
    pub fn is_held(&self) -> bool {
        let take_label =
            || Socket::new(Domain::UNIX, Type::STREAM, None)?.bind(&self.socket.peer_addr()?);
        take_label().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
    }

    pub fn send(&self, parts: [&[u8]; 2]) -> io::Result<usize> {
        self.socket
            .send_vectored_with_flags(&parts.map(IoSlice::new), NO_WAIT)
    }

    /// Asks for an event when there is room again, if and only if there is none now.
    pub fn watch_room(&mut self, registry: &Registry) -> io::Result<()> {
        self.room.watch(
            registry,
            &self.socket,
            Watched::Pair(self.index),
            !self.writable,
        )
    }
}

/// Room is watched for only while it is awaited, or each read at the other end would wake us.
#[derive(Default)]
pub(super) struct RoomWatch {
    is_on: bool,
}

impl RoomWatch {
    pub fn watch(
        &mut self,
        registry: &Registry,
        socket: &Socket,
        watched: Watched,
        lacks_room: bool,
    ) -> io::Result<()> {
        let interest = match (std::mem::replace(&mut self.is_on, lacks_room), lacks_room) {
            (false, true) => Interest::READABLE | Interest::WRITABLE,
            (true, false) => Interest::READABLE,
            _ => return Ok(()),
        };
        registry.reregister(&mut SourceFd(&socket.as_raw_fd()), watched.into(), interest)
    }
}
