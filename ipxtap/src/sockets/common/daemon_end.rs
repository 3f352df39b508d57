//! The daemon's end of a program's socket, and what events have said of it.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use ipxcontrol::{
    Address, Attachments, CloseReason, FdKind, Open, SocketKey, SocketKind, SocketMetadata, Spec,
};
use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Interest, Registry};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, Socket, Type};

use crate::context::registry::RegistryExt;
use crate::context::token::{EventSource, KIND_BITS};

/// Every write on a socket that a program can affect takes these.
const NO_WAIT: i32 = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;

const INPUT: Interest = Interest::READABLE.add(Interest::PRIORITY);

/// Enough for sixteen million sockets.
const INDEX_BITS: u32 = 24;

/// Whether `end` is of a pair that was made for `open`. Otherwise a client could have the daemon
/// write, with the daemon's credentials, to any service that the client can connect to.
pub(crate) fn matches_request(end: &Socket, open: &Open) -> bool {
    SocketMetadata::of_peer(end.as_fd()).is_some_and(|SocketMetadata { key, kind }| {
        let remote = match open.spec {
            Spec::Connection { remote, .. } => Some(remote),
            _ => None,
        };
        key == open.key
            && kind.remote() == remote
            && rustix::net::sockopt::socket_type(end) == Ok(ipxcontrol::pair::socket_type(kind))
    })
}

pub(crate) struct DaemonEnd {
    pub socket: Socket,
    pub key: SocketKey,
    pub index: usize,
    pub readable: bool,
    pub writable: bool,
    /// Room is watched for only while it is awaited, or each read at the other end would wake us.
    has_write_interest: bool,
    /// The program will write no more.
    pub read_closed: bool,
    /// Nor read: it has closed its last descriptor, or both sides have shut down.
    pub hung_up: bool,
    /// It closed with data unread.
    pub left_unread: bool,
    /// It has sent urgent data, so a short read does not show that there is no more.
    pub has_urgent_data: bool,
    /// For [`DaemonEnd::is_held`], if the pair may be in another network namespace than the daemon.
    probe: Option<Socket>,
}

impl DaemonEnd {
    pub fn new(socket: Socket, index: usize, key: SocketKey) -> Self {
        Self {
            socket,
            key,
            index,
            readable: false,
            writable: true,
            has_write_interest: false,
            read_closed: false,
            hung_up: false,
            left_unread: false,
            has_urgent_data: false,
            probe: None,
        }
    }

    pub fn watch(&self, registry: &Registry) -> io::Result<()> {
        registry.register(
            &mut SourceFd(&self.socket.as_raw_fd()),
            EventSource::Pair(self.tag()).into(),
            INPUT,
        )
    }

    /// What its events carry: its index, and some of its key. A keeper or a client may have a copy of
    /// the daemon's end, whose events then go on after the index has passed to another socket.
    pub fn tag(&self) -> usize {
        (self.index | (self.key.0 as usize) << INDEX_BITS) & usize::MAX >> KIND_BITS
    }

    pub fn index_in(tag: usize) -> usize {
        tag % (1 << INDEX_BITS)
    }

    /// Tells the program how its connection has ended. Only the first call has an effect.
    pub fn set_close_reason(&self, local: Option<Address>, reason: CloseReason) {
        let metadata = SocketMetadata {
            // Anyone can read the socket's own key, and could take the name first.
            key: SocketKey::random(),
            kind: SocketKind::Closed { local, reason },
        };
        // Without the label the program still gets an error, only a vaguer one.
        let _ = metadata.attach(self.socket.as_fd());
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
        registry.deregister_fd(&self.socket);
    }

    pub fn record_event(&mut self, event: &Event) {
        self.readable |= event.is_readable();
        self.writable |= event.is_writable();
        self.read_closed |= event.is_read_closed();
        self.hung_up |= event.is_write_closed();
        self.left_unread |= event.is_error();
        if event.is_priority() {
            self.keep_urgent_data_in_line();
        }
    }

    /// Only a writer that the library does not see can send any. Reads stop at its mark.
    fn keep_urgent_data_in_line(&mut self) {
        let _ = self.socket.set_out_of_band_inline(true);
        self.has_urgent_data = true;
    }

    /// Learns of a hang-up now, without waiting for its event.
    pub fn refresh(&mut self) {
        let mut polled = [PollFd::new(self.socket.as_fd(), PollFlags::POLLPRI)];
        let flags = poll(&mut polled, PollTimeout::ZERO)
            .ok()
            .and(polled[0].revents());
        if let Some(flags) = flags.filter(|flags| flags.contains(PollFlags::POLLHUP)) {
            (self.readable, self.read_closed, self.hung_up) = (true, true, true);
            self.left_unread |= flags.contains(PollFlags::POLLERR);
            if flags.contains(PollFlags::POLLPRI) {
                self.keep_urgent_data_in_line();
            }
        }
    }

    pub fn is_closed(&mut self) -> bool {
        self.refresh();
        self.hung_up
    }

    /// Keeps the [`FdKind::NamespaceProbe`] of a request, if it has one. Any other file could block when it is closed.
    pub fn take_probe(&mut self, attachments: &mut Attachments) {
        let probe = attachments
            .take(FdKind::NamespaceProbe)
            .map(OwnedFd::from)
            .map(Socket::from);
        if let Some(probe) = probe.filter(|probe| probe.domain().ok() == Some(Domain::UNIX)) {
            self.probe = Some(probe);
        }
    }

    /// Whether the program's end is still open, which a hang-up leaves in doubt. Its label is free
    /// for another socket from the moment that it closes.
    pub fn is_held(&self) -> bool {
        let bind_address = || match &self.probe {
            Some(probe) => probe.bind(&self.socket.peer_addr()?),
            None => Socket::new(Domain::UNIX, Type::STREAM, None)?.bind(&self.socket.peer_addr()?),
        };
        bind_address().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
    }

    pub fn send(&self, parts: [&[u8]; 2]) -> io::Result<usize> {
        self.socket
            .send_vectored_with_flags(&parts.map(IoSlice::new), NO_WAIT)
    }

    /// Asks for an event when there is room again, if and only if there is none now.
    pub fn update_write_interest(&mut self, registry: &Registry) -> io::Result<()> {
        let is_full = !self.writable;
        let interest = match (
            std::mem::replace(&mut self.has_write_interest, is_full),
            is_full,
        ) {
            (false, true) => INPUT | Interest::WRITABLE,
            (true, false) => INPUT,
            _ => return Ok(()),
        };
        let token = EventSource::Pair(self.tag()).into();
        registry.reregister(&mut SourceFd(&self.socket.as_raw_fd()), token, interest)
    }
}
