//! The daemon's end of a *pair*, and its readiness as reported by epoll. A pair is the two
//! connected Unix sockets that carry one socket's data between a program and the daemon.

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

/// The flags of every write, so that a program can neither block the daemon nor cause a `SIGPIPE`
/// in it.
const NO_WAIT: i32 = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;

/// The events that are always watched: data, and urgent data.
const INPUT: Interest = Interest::READABLE.add(Interest::PRIORITY);

/// The bits of an event's token that hold the socket's index. They allow sixteen million sockets.
const INDEX_BITS: u32 = 24;

/// Whether `end` belongs to a pair that was created for the request `open`. Without this check, a
/// program could pass off its connection to any local service as a pair, and have the daemon write
/// to that service with the daemon's credentials.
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

/// The daemon's end of a pair. Events are edge-triggered, so `readable` and `writable` remember
/// them until a read or write would block.
pub(crate) struct DaemonEnd {
    pub socket: Socket,
    /// The random id by which requests name the socket.
    pub key: SocketKey,
    /// The socket's index in the daemon's table of sockets.
    pub index: usize,
    pub readable: bool,
    pub writable: bool,
    /// Whether epoll watches this end for writability. It does so only while the pair is full,
    /// because otherwise every read by the program would wake the daemon.
    has_write_interest: bool,
    /// The program will write no more.
    pub is_done_writing: bool,
    /// The program will neither write nor read. It has closed its last descriptor, or both
    /// directions are shut down.
    pub hung_up: bool,
    /// The program closed its end with data unread.
    pub left_unread: bool,
    /// The program has sent urgent data. Reads stop at the urgent mark, so a short read does not
    /// prove that the pair is empty.
    pub has_urgent_data: bool,
    /// An unbound Unix socket from the program's network namespace, which may differ from the
    /// daemon's. [`DaemonEnd::is_program_end_open`] uses it to test an address in that namespace.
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
            is_done_writing: false,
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

    /// The number in the token of this end's events: its index, and some bits of its key. Another
    /// process, such as a [keeper](crate::keeper) or the program, may hold a duplicate of this end.
    /// The duplicate keeps producing events after the index has been reused for another socket, and
    /// the key's bits identify those events as stale.
    pub fn tag(&self) -> usize {
        (self.index | (self.key.0 as usize) << INDEX_BITS) & usize::MAX >> KIND_BITS
    }

    /// The index that a [tag](DaemonEnd::tag) contains.
    pub fn index_in(tag: usize) -> usize {
        tag % (1 << INDEX_BITS)
    }

    /// Records why the connection ended, by binding this end to an abstract address that encodes
    /// the reason. The program's library can read that address with `getpeername`, even after this
    /// end is closed. Only the first call has an effect.
    pub fn set_close_reason(&self, local: Option<Address>, reason: CloseReason) {
        let metadata = SocketMetadata {
            // Use a new key. Every user can see the socket's own key in `/proc/net/unix`, and so
            // could predict the address and bind it first.
            key: SocketKey::random(),
            kind: SocketKind::Closed { local, reason },
        };
        // If this fails, the program still gets an error, only a less specific one.
        let _ = metadata.attach(self.socket.as_fd());
    }

    /// Makes the kernel refuse `SCM_RIGHTS` on this pair, which Linux supports since 6.16. A
    /// descriptor sent with data would be closed inside the daemon's `read`, and closing a socket
    /// that has `SO_LINGER` can block.
    pub fn refuse_descriptors(&self) {
        const SO_PASSRIGHTS: libc::c_int = if cfg!(target_arch = "sparc64") {
            0x5c
        } else {
            83
        };
        let off: libc::c_int = 0;
        // SAFETY: the pointer and the length describe `off`, which the kernel only reads.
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

    /// Removes this end from epoll. Closing it is not enough while a keeper (the process that
    /// stores a program's sockets across a restart) holds a duplicate.
    pub fn unwatch(&self, registry: &Registry) {
        registry.deregister_fd(&self.socket);
    }

    pub fn record_event(&mut self, event: &Event) {
        self.readable |= event.is_readable();
        self.writable |= event.is_writable();
        self.is_done_writing |= event.is_read_closed();
        self.hung_up |= event.is_write_closed();
        self.left_unread |= event.is_error();
        if event.is_priority() {
            self.keep_urgent_data_in_line();
        }
    }

    /// Makes urgent data arrive as ordinary data. Otherwise a read would skip the urgent byte. Only
    /// a write that bypasses the preload library, libipxsock, can send urgent data to the daemon.
    fn keep_urgent_data_in_line(&mut self) {
        let _ = self.socket.set_out_of_band_inline(true);
        self.has_urgent_data = true;
    }

    /// Checks for a hang-up now, without waiting for its event.
    pub fn poll_hang_up(&mut self) {
        let mut polled = [PollFd::new(self.socket.as_fd(), PollFlags::POLLPRI)];
        let flags = poll(&mut polled, PollTimeout::ZERO)
            .ok()
            .and(polled[0].revents());
        if let Some(flags) = flags.filter(|flags| flags.contains(PollFlags::POLLHUP)) {
            (self.readable, self.is_done_writing, self.hung_up) = (true, true, true);
            self.left_unread |= flags.contains(PollFlags::POLLERR);
            if flags.contains(PollFlags::POLLPRI) {
                self.keep_urgent_data_in_line();
            }
        }
    }

    /// Polls for a hang-up, and returns whether there has been one.
    pub fn has_hung_up(&mut self) -> bool {
        self.poll_hang_up();
        self.hung_up
    }

    /// Stores the [`FdKind::NamespaceProbe`] of a request, if it has one, in the field `probe`.
    /// Only a Unix socket is accepted, because closing another kind of file could block.
    pub fn take_probe(&mut self, attachments: &mut Attachments) {
        let probe = attachments
            .take(FdKind::NamespaceProbe)
            .map(OwnedFd::from)
            .map(Socket::from);
        if let Some(probe) = probe.filter(|probe| probe.domain().ok() == Some(Domain::UNIX)) {
            self.probe = Some(probe);
        }
    }

    /// Whether the program's end is still open. A hang-up does not tell, because `shutdown` causes
    /// one too. So this tries to bind the abstract address of the program's end, which becomes free
    /// only after a `close`.
    pub fn is_program_end_open(&self) -> bool {
        let bind_address = || match &self.probe {
            Some(probe) => probe.bind(&self.socket.peer_addr()?),
            None => Socket::new(Domain::UNIX, Type::STREAM, None)?.bind(&self.socket.peer_addr()?),
        };
        bind_address().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
    }

    /// Writes both `parts`, such as a header and its data, in one system call that never blocks.
    pub fn send(&self, parts: [&[u8]; 2]) -> io::Result<usize> {
        self.socket
            .send_vectored_with_flags(&parts.map(IoSlice::new), NO_WAIT)
    }

    /// The bytes of kernel memory, overhead included, that hold data which the program has not yet
    /// read.
    pub fn unread_by_program(&self) -> usize {
        let mut bytes: libc::c_int = 0;
        // SAFETY: `TIOCOUTQ` writes one `int`, and `bytes` is one.
        unsafe { libc::ioctl(self.socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes as usize
    }

    /// Writes `data` with `MSG_OOB`, which Unix sockets support since Linux 5.15.
    pub fn send_urgent(&self, data: &[u8]) -> io::Result<usize> {
        self.socket.send_with_flags(data, NO_WAIT | libc::MSG_OOB)
    }

    /// Watches for writability while the pair is full, and stops watching once it is not.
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
