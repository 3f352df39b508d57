//! The descriptor table: what this process knows about each of its descriptors.
//!
//! The table is a cache that saves system calls. The real state of a socket is in the kernel and
//! the daemon, where every holder (every descriptor for it, in any process) can see it. A slot can
//! therefore be reset to [`State::Unknown`] and rebuilt. The main exceptions are the record of
//! epoll registrations, and the states `Hidden` and `Netlink`, which cannot be rebuilt.
//!
//! All fields are atomics, because signal handlers use the table and must not block on a lock.
//!
//! The [crate root](crate) defines *node*, *pair*, *companion*, *hidden*, *private*, *metadata* and
//! *SPX*.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

use super::forks;
use crate::sys::result::{CallError, Result, fail};
use crate::sys::small_array;

const SLOTS_PER_CHUNK: usize = 1024;

/// The table covers sixteen million descriptors. Calls on higher ones go straight to the kernel.
const CHUNKS: usize = 16 << 10;

/// The most epoll registrations that are recorded for one descriptor.
pub const MAX_REGISTRATIONS: usize = 128;

/// This many registrations fit in the slot itself. Any further registrations go in separately
/// mapped pages. A listener needs those if each thread has its own epoll instance.
const FIRST_REGISTRATIONS: usize = 2;

type LaterRegistrations = [Registration; MAX_REGISTRATIONS - FIRST_REGISTRATIONS];

// SAFETY: a slot holds only atomic integers and pointers, for which zero is valid.
static FIRST_CHUNK: [Slot; SLOTS_PER_CHUNK] = unsafe { std::mem::zeroed() };

/// Each chunk is mapped when it is first needed, and never unmapped.
static LATER_CHUNKS: [AtomicPtr<Slot>; CHUNKS] =
    [const { AtomicPtr::new(std::ptr::null_mut()) }; CHUNKS];

/// What a descriptor is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// Not yet identified.
    Unknown,
    /// Of no concern to the library, such as a file or a connection over IP.
    Unmanaged,
    /// A kernel TCP socket that may still connect or listen on the node.
    KernelTcp,
    /// A kernel UDP socket that may still be used on the node.
    KernelUdp,
    /// A kernel listener that has a companion: a hidden pair for the node's traffic.
    ListenerWithCompanion,
    /// A kernel UDP socket that has a companion.
    UdpWithCompanion,
    /// The pair of a TCP connection on the node.
    TcpPair,
    /// An `AF_IPX` or `AF_UNSPEC` socket for TCP or SPX that has no pair yet.
    UnboundIpx,
    /// A pair that carries messages: an SPX connection, or an `AF_IPX` listener or datagram socket.
    /// Its metadata says which.
    MessagePair,
    /// A netlink routing socket. The library adds the addresses of its virtual interface, `ipx0`,
    /// to the kernel's answers.
    Netlink,
    /// One of the library's own descriptors.
    Hidden,
}

impl State {
    // In the order of the declaration, because a slot stores its state as an index into this array.
    const ALL: [Self; 11] = [
        Self::Unknown,
        Self::Unmanaged,
        Self::KernelTcp,
        Self::KernelUdp,
        Self::ListenerWithCompanion,
        Self::UdpWithCompanion,
        Self::TcpPair,
        Self::UnboundIpx,
        Self::MessagePair,
        Self::Netlink,
        Self::Hidden,
    ];

    pub fn has_companion(self) -> bool {
        matches!(self, Self::ListenerWithCompanion | Self::UdpWithCompanion)
    }
}

bitflags::bitflags! {
    /// What this process has observed about a socket. The flags that all holders share are in
    /// `sockets::pair::flags`.
    #[derive(Clone, Copy)]
    pub struct LocalFlags: u32 {
        const IPV6 = 1 << 0;
        /// The socket has `O_NONBLOCK` set.
        const NONBLOCK = 1 << 1;
        /// The descriptor has `FD_CLOEXEC`.
        const CLOEXEC = 1 << 2;
        /// `NONBLOCK` and `CLOEXEC` may be out of date, or the socket may have an owner for
        /// `SIGIO`.
        const FILE_FLAGS_CHANGED = 1 << 3;
        /// The socket may have been bound by `bind` or `listen`.
        const BOUND = 1 << 4;
        /// The handshake is known to have succeeded.
        const ESTABLISHED = 1 << 5;
        /// The socket is IPv6, and cannot talk to IPv4 addresses.
        const NO_IPV4 = 1 << 6;
        /// The next receive or `accept` tries the companion before the kernel socket.
        const NODE_FIRST = 1 << 7;
        /// The last send to the node failed with `EAGAIN`, because the companion's send buffer was
        /// full.
        const SEND_BLOCKED = 1 << 8;
        /// A datagram for the node was started with `MSG_MORE` or `UDP_CORK`, and is not finished.
        const CORKED = 1 << 9;
        /// The socket may have `UDP_CORK` or `UDP_SEGMENT`, or an option that asks for ancillary
        /// data from `recvmsg`.
        const UDP_OPTIONS = 1 << 10;
        /// The socket may have `SO_RCVTIMEO`, `SO_SNDTIMEO`, `SO_RCVLOWAT` or `SO_OOBINLINE`.
        const PAIR_OPTIONS = 1 << 11;
        /// The UDP socket's port is bound on the node. This is a cached copy of the companion's
        /// `ON_NODE` flag, valid while the socket [is private](Slot::is_private).
        const ON_NODE = 1 << 12;
        /// This process started the connection, and the program has not set `SO_SNDBUF`. During the
        /// handshake the pair's send buffer is kept small and full, so that the socket is not
        /// writable. Afterwards that buffer must be enlarged to the default size.
        const NEEDS_DEFAULT_BUFFER = 1 << 13;
        /// The UDP socket is connected to one of the node's peers, so its kernel socket has a BPF
        /// filter that drops all IP datagrams.
        const FILTERED = 1 << 14;
        /// The program has bound the socket to a particular address, and not to a wildcard.
        const ADDRESS_BOUND = 1 << 15;
        /// The descriptor is not the program's. The library made this duplicate for a thread that
        /// was blocked on the socket when another thread closed it.
        const FOR_WAITER = 1 << 16;
        /// The daemon may hold a duplicate of this pair, to give to the socket's other holders.
        const DAEMON_HAS_COPY = 1 << 17;
        /// The daemon has been told that the program writes to this connection with `MSG_MORE`.
        const USES_MSG_MORE = 1 << 18;
        /// The program may have set `IPV6_V6ONLY`.
        const V6_ONLY_SET = 1 << 19;
        /// The flags to assume for a socket that this process did not create.
        const UNKNOWN_HISTORY = Self::FILE_FLAGS_CHANGED.bits() | Self::BOUND.bits() | Self::V6_ONLY_SET.bits() | Self::UDP_OPTIONS.bits() | Self::PAIR_OPTIONS.bits();
    }
}

/// A socket's registration in one epoll instance.
pub struct Registration {
    /// The epoll instance's descriptor plus one, or 0 if this entry is free.
    pub epoll: AtomicI32,
    pub events: AtomicU32,
    pub data: AtomicU64,
    /// The process that added the registration.
    pub creator_pid: AtomicI32,
}

/// A *slot*: the table's entry for one descriptor.
pub struct Slot {
    state: AtomicU8,
    local_flags: AtomicU32,
    /// Incremented when the descriptor closes or is reused, so that a call in progress can detect
    /// the change.
    generation: AtomicU32,
    /// The thread that is inside [`Socket::change`], or 0.
    changed_by: AtomicUsize,
    /// The value of [`forks::count`] when this process created the socket, or 0 if the socket may
    /// have been duplicated. See [`Slot::is_private`].
    created_at_fork_count: AtomicU32,
    /// A bit for each option that the program has set, by its position in
    /// `daemon_options::SUPPORTED`. The mask is complete only while the socket is private.
    pub options_set: AtomicU64,
    first_registrations: [Registration; FIRST_REGISTRATIONS],
    later_registrations: AtomicPtr<LaterRegistrations>,
    /// For a socket with a companion, the companion's descriptor. For a companion, the write end of
    /// its liveness pipe, or -1 if it has none. That pipe's hang-up tells the daemon that the
    /// socket may have closed.
    pub related_fd: AtomicI32,
    /// For a connecting pair, a hidden duplicate of the kernel socket that it replaced, or 0. See
    /// `sockets::pair::original`.
    pub original: AtomicI32,
    /// Counts receives. When the count reaches a limit, it restarts, and the library swaps the
    /// order in which it tries the kernel socket and the companion, so that neither starves.
    pub receives_in_a_row: AtomicU32,
    /// After a request about this socket has failed, the time at which the daemon may be asked
    /// again, in seconds since the epoch. Otherwise 0.
    pub retry_at: AtomicU64,
    /// When a send on a connected UDP socket last looked for an error from the node, in
    /// milliseconds.
    pub errors_checked_at: AtomicU64,
    /// When a UDP receive last checked that the descriptor is still the same socket, in
    /// milliseconds.
    pub identity_checked_at: AtomicU64,
    /// For `SIOCGSTAMP`: when the last datagram read from an `AF_IPX` socket arrived, in
    /// microseconds, or 0.
    pub arrived_at: AtomicU64,
    /// For a hidden descriptor, its inode.
    pub inode: AtomicU64,
    /// For a companion, or a connection that this process opened, the key that identifies the
    /// socket to the daemon. For a netlink socket, its pending request (see `names::netlink`). For
    /// a UDP socket, whether its peer is a name server (see `names::dns`).
    pub key: AtomicU64,
    /// For a companion, the `SO_COOKIE` of its kernel socket: the kernel's unique number for that
    /// socket, by which the library detects that the descriptor has been reused.
    pub cookie: AtomicU64,
    /// For a companion, its reference count: one for its socket, and one for each `Companion` value
    /// that a call is using.
    pub reference_count: AtomicU32,
    /// For a duplicate, the [`original_fd`] of its source plus one. Otherwise 0.
    pub duplicate_of: AtomicI32,
}

/// The slot of `fd`, or `None` if `fd` is outside the table or no memory can be mapped.
pub fn slot(fd: c_int) -> Option<&'static Slot> {
    let fd = usize::try_from(fd).ok()?;
    FIRST_CHUNK.get(fd).or_else(|| {
        let chunk = LATER_CHUNKS.get(fd / SLOTS_PER_CHUNK)?;
        if chunk.load(Acquire).is_null() {
            let new = small_array::map(size_of_val(&FIRST_CHUNK)).ok()?;
            // If another thread won the race, these pages leak. They are never touched, so they use
            // no memory.
            let _ =
                chunk.compare_exchange(std::ptr::null_mut(), new.as_ptr().cast(), Release, Acquire);
        }
        // SAFETY: `chunk` now points to `SLOTS_PER_CHUNK` slots, which started zeroed and are never
        // unmapped.
        Some(unsafe { &*chunk.load(Acquire).add(fd % SLOTS_PER_CHUNK) })
    })
}

/// The descriptor at the start of the chain of `dup` calls that produced `fd`, or `fd` itself if it
/// is not a duplicate. This identifies an epoll instance, since programs register sockets through
/// one duplicate of the instance, and wait on another.
pub fn original_fd(fd: c_int) -> c_int {
    match slot(fd).map(|slot| slot.duplicate_of.load(Relaxed)) {
        Some(number @ 1..) => number - 1,
        _ => fd,
    }
}

/// The descriptors in `range` with their slots, skipping chunks that have not been mapped.
pub fn slots(range: std::ops::RangeInclusive<u32>) -> impl Iterator<Item = (c_int, &'static Slot)> {
    let (first, last) = (*range.start() as usize, *range.end() as usize);
    (first / SLOTS_PER_CHUNK..CHUNKS.min(last / SLOTS_PER_CHUNK + 1))
        .filter(|&chunk| chunk == 0 || !LATER_CHUNKS[chunk].load(Acquire).is_null())
        .flat_map(|chunk| chunk * SLOTS_PER_CHUNK..(chunk + 1) * SLOTS_PER_CHUNK)
        .filter(move |fd| (first..=last).contains(fd))
        .filter_map(|fd| Some((fd as c_int, slot(fd as c_int)?)))
}

impl Slot {
    pub fn state(&self) -> State {
        let state = State::ALL.get(usize::from(self.state.load(Acquire)));
        state.copied().unwrap_or(State::Unknown)
    }

    pub fn set_state(&self, state: State) {
        self.state.store(state as u8, Release);
    }

    /// Changes the state to `new` if it is `old`, and returns whether it did.
    pub fn change_state(&self, old: State, new: State) -> bool {
        (self
            .state
            .compare_exchange(old as u8, new as u8, SeqCst, SeqCst))
        .is_ok()
    }

    /// All registration entries, used or free.
    pub fn registrations(&self) -> impl Iterator<Item = &Registration> {
        // SAFETY: the pointer is null, or points to zeroed pages that are never unmapped.
        let later = unsafe { self.later_registrations.load(Acquire).as_ref() };
        self.first_registrations
            .iter()
            .chain(later.into_iter().flatten())
    }

    /// Maps the pages for further registrations.
    pub fn grow_registrations(&self) {
        if self.later_registrations.load(Acquire).is_null()
            && let Ok(pages) = small_array::map(size_of::<LaterRegistrations>())
        {
            let _ = (self.later_registrations).compare_exchange(
                std::ptr::null_mut(),
                pages.as_ptr().cast(),
                Release,
                Acquire,
            );
        }
    }

    /// Whether any of `local_flags` is set.
    pub fn has(&self, local_flags: LocalFlags) -> bool {
        self.local_flags().intersects(local_flags)
    }

    pub fn local_flags(&self) -> LocalFlags {
        LocalFlags::from_bits_retain(self.local_flags.load(Relaxed))
    }

    pub fn set_flags(&self, local_flags: LocalFlags, on: bool) {
        // A load is cheaper than an atomic read-modify-write, so skip writes that change nothing.
        match on {
            true if self.local_flags().contains(local_flags) => 0,
            false if !self.has(local_flags) => 0,
            true => self.local_flags.fetch_or(local_flags.bits(), Relaxed),
            false => self.local_flags.fetch_and(!local_flags.bits(), Relaxed),
        };
    }

    /// Whether the socket is *private*: this process created it and no duplicate can exist. The
    /// table has then seen every call on it, so the library need not ask the kernel.
    pub fn is_private(&self) -> bool {
        self.created_at_fork_count.load(Relaxed) == forks::count()
    }

    /// Marks a new socket as private, until it is duplicated or the process forks.
    pub fn mark_private(&self) {
        self.created_at_fork_count.store(forks::count(), Relaxed);
    }

    /// Stops treating the socket as private, so that later calls ask the kernel for its state.
    pub fn clear_private(&self) {
        self.created_at_fork_count.store(0, Relaxed);
    }

    /// Records that the descriptor is about to close. An unmanaged slot stays unmanaged, because
    /// any socket that reuses the number is created through the library, which resets the slot.
    pub fn record_close(&self) {
        self.generation.fetch_add(1, SeqCst);
        self.wait_for_change();
        self.duplicate_of.store(0, Relaxed);
        if self.state() != State::Unmanaged {
            self.reset(State::Unknown, LocalFlags::empty());
        }
    }

    /// Initialises the slot for a new descriptor. A call that is still using the old descriptor
    /// then fails [`Socket::check_open`].
    pub fn reset(&self, state: State, local_flags: LocalFlags) {
        self.generation.fetch_add(1, SeqCst);
        self.clear_private();
        self.local_flags.store(local_flags.bits(), Relaxed);
        self.options_set.store(0, Relaxed);
        self.retry_at.store(0, Relaxed);
        self.arrived_at.store(0, Relaxed);
        self.key.store(0, Relaxed);
        self.duplicate_of.store(0, Relaxed);
        self.registrations()
            .for_each(|registration| registration.epoll.store(0, Relaxed));
        self.set_state(state);
    }

    /// Waits for a [`Socket::change`] in another thread. It does not wait for one in this thread,
    /// because the caller may be a signal handler that has interrupted that change.
    fn wait_for_change(&self) {
        forks::wait_briefly(|| [0, this_thread()].contains(&self.changed_by.load(SeqCst)));
    }
}

/// A number that identifies the calling thread, and is never 0.
pub fn this_thread() -> usize {
    // SAFETY: `pthread_self` takes no arguments, and cannot fail.
    unsafe { libc::pthread_self() as usize }
}

/// A descriptor that the program has passed to a call, with its slot.
#[derive(Clone, Copy)]
pub struct Socket<'call> {
    pub fd: BorrowedFd<'call>,
    pub slot: &'static Slot,
    /// The slot's generation when the call began.
    generation: u32,
}

impl Socket<'_> {
    /// Finds the slot of `fd`. A descriptor that has no slot gives [`CallError::PassThrough`].
    ///
    /// # Safety
    /// The program passed `fd` to the current call, and the result does not outlive that call. If
    /// `fd` is not open, or another thread closes it, system calls fail as the program's own would.
    pub unsafe fn borrow(fd: c_int) -> Result<Self> {
        let slot = slot(fd).ok_or(CallError::PassThrough)?;
        Ok(Self {
            // SAFETY: the caller meets this function's safety requirements. The descriptor is not
            // -1, because -1 has no slot.
            fd: unsafe { BorrowedFd::borrow_raw(fd) },
            slot,
            generation: slot.generation.load(SeqCst),
        })
    }

    pub fn number(&self) -> c_int {
        self.fd.as_raw_fd()
    }

    /// Fails with `EBADF` if the program has closed the descriptor since the call began. The number
    /// may belong to another file by now.
    pub fn check_open(&self) -> Result<()> {
        match self.slot.generation.load(SeqCst) == self.generation {
            true => Ok(()),
            false => fail(libc::EBADF),
        }
    }

    /// If the descriptor is still open, runs `change`, which modifies it. A `close` in another
    /// thread waits until `change` returns, for up to about 100 ms.
    pub fn change<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let (lock, thread) = (&self.slot.changed_by, this_thread());
        forks::wait_briefly(|| match lock.compare_exchange(0, thread, SeqCst, SeqCst) {
            Ok(_) => true,
            Err(holder) => holder == thread,
        });
        let result = self.check_open().and_then(|()| change());
        lock.store(0, SeqCst);
        result
    }
}

impl AsFd for Socket<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd
    }
}
