//! What this process knows about each of its descriptors.
//!
//! Apart from its notes of epoll registrations, the table only saves system calls.
//! What is true of a socket is in the kernel and the daemon, where
//! every holder can see it, so an entry can always be set to [`State::Unknown`] and found out again.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

use super::forks;
use crate::sys::result::{CallError, Result, fail};
use crate::sys::small_array;

const SLOTS_PER_CHUNK: usize = 1024;

/// Descriptors beyond these sixteen million are left to the kernel.
const CHUNKS: usize = 16 << 10;

/// The most epoll instances in which a socket's move to the node is followed.
pub const MAX_REGISTRATIONS: usize = 128;

/// So many are in its entry. A listener that is in an instance for each thread gets pages for the rest.
const FIRST_REGISTRATIONS: usize = 2;

type LaterRegistrations = [Registration; MAX_REGISTRATIONS - FIRST_REGISTRATIONS];

// SAFETY: a slot holds only atomic integers and pointers, for which zero is valid.
static FIRST_CHUNK: [Slot; SLOTS_PER_CHUNK] = unsafe { std::mem::zeroed() };

/// Each is mapped when it is first needed, and stays.
static LATER_CHUNKS: [AtomicPtr<Slot>; CHUNKS] =
    [const { AtomicPtr::new(std::ptr::null_mut()) }; CHUNKS];

/// What a descriptor is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It has not been looked at.
    Unknown,
    /// Nothing of ours: a file, say, or a connection over IP.
    Unmanaged,
    /// A TCP socket of the kernel's that may yet come to the node.
    KernelTcp,
    /// Likewise a UDP socket.
    KernelUdp,
    /// A listener of the kernel's that has a companion.
    ListenerWithCompanion,
    /// Likewise a UDP socket.
    UdpWithCompanion,
    /// The pair of a TCP connection.
    TcpPair,
    /// An `AF_IPX` or `AF_UNSPEC` socket that has no pair yet.
    UnboundIpx,
    /// Any other pair. Its label says what it is.
    MessagePair,
    /// A routing socket.
    Netlink,
    /// One of the library's own.
    Hidden,
}

impl State {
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
    /// What this process has seen of a socket.
    #[derive(Clone, Copy)]
    pub struct LocalFlags: u32 {
        const IPV6 = 1 << 0;
        /// It has `O_NONBLOCK`.
        const NONBLOCK = 1 << 1;
        /// It has `FD_CLOEXEC`.
        const CLOEXEC = 1 << 2;
        /// The last two may no longer hold, or it may have an owner.
        const FILE_FLAGS_CHANGED = 1 << 3;
        /// It may have an address, or `IPV6_V6ONLY`.
        const BOUND = 1 << 4;
        /// The handshake is known to be over.
        const ESTABLISHED = 1 << 5;
        /// It is an IPv6 socket that cannot talk to IPv4 addresses.
        const NO_IPV4 = 1 << 6;
        /// The next receive or `accept` looks at the companion first.
        const NODE_FIRST = 1 << 7;
        /// The last datagram for the node found no room.
        const SEND_BLOCKED = 1 << 8;
        /// A datagram for the node has been begun and not finished.
        const CORKED = 1 << 9;
        /// It may have `UDP_CORK` or `UDP_SEGMENT`, or want control messages.
        const UDP_OPTIONS = 1 << 10;
        /// It may have `SO_RCVTIMEO`, `SO_SNDTIMEO` or `SO_RCVLOWAT`.
        const TIMEOUTS = 1 << 11;
        /// The flag of that name on its companion, which need not be read while it has no copy.
        const ON_NODE = 1 << 12;
        /// The flag of that name on its pair, for a socket that had no copy when it was set.
        const IN_PROGRESS = 1 << 13;
        /// Its pair is plugged, and the program has not set `SO_SNDBUF`.
        const NEEDS_DEFAULT_BUFFER = 1 << 14;
        /// It has the filter that keeps IP datagrams from a socket whose peer is the node's.
        const FILTERED = 1 << 15;
        /// What has to be assumed of a socket that this process did not make.
        const UNKNOWN_HISTORY = Self::FILE_FLAGS_CHANGED.bits() | Self::BOUND.bits() | Self::UDP_OPTIONS.bits() | Self::TIMEOUTS.bits();
    }
}

/// A socket's place in one epoll instance.
pub struct Registration {
    /// The instance's descriptor plus one, or 0 for none.
    pub epoll: AtomicI32,
    pub events: AtomicU32,
    pub data: AtomicU64,
    /// The process that made it.
    pub creator_pid: AtomicI32,
}

/// The entry of one descriptor.
pub struct Slot {
    state: AtomicU8,
    local_flags: AtomicU32,
    /// Grows when the descriptor closes, so that a call can tell that its socket has gone.
    generation: AtomicU32,
    /// The thread that is changing what the descriptor is.
    changed_by: AtomicUsize,
    /// [`forks::count`] when this process made the socket, or 0 if it may have a copy.
    created_at_fork_count: AtomicU32,
    /// A bit for each option that was set, while it has no copy.
    pub options_set: AtomicU64,
    first_registrations: [Registration; FIRST_REGISTRATIONS],
    later_registrations: AtomicPtr<LaterRegistrations>,
    /// The descriptor of a socket's companion, or of a companion's lease. It is read only with a
    /// state that has one.
    pub related_fd: AtomicI32,
    /// Counts a socket's receives, so that neither IP nor the node starves the other.
    pub receives_in_a_row: AtomicU32,
    /// When to ask an absent daemon again for a companion, in seconds.
    pub retry_at: AtomicU64,
    /// When a send last looked for an error to report, in milliseconds.
    pub errors_seen_at: AtomicU64,
    /// When a receive last checked that the descriptor is still the socket, likewise.
    pub checked_at: AtomicU64,
    /// Of a hidden descriptor: its inode.
    pub inode: AtomicU64,
    /// Of a companion: its key, the `SO_COOKIE` of its kernel socket, and how many are using it.
    /// A connection that this process opened has its key here too, and a routing socket its last request.
    pub key: AtomicU64,
    pub cookie: AtomicU64,
    pub users: AtomicU32,
    /// The [`original_fd`] of what it was copied from, plus one; or 0.
    pub copy_of: AtomicI32,
}

/// The entry of `fd`.
pub fn slot(fd: c_int) -> Option<&'static Slot> {
    let fd = usize::try_from(fd).ok()?;
    FIRST_CHUNK.get(fd).or_else(|| {
        let chunk = LATER_CHUNKS.get(fd / SLOTS_PER_CHUNK)?;
        if chunk.load(Acquire).is_null() {
            let new = small_array::map(size_of_val(&FIRST_CHUNK)).ok()?;
            // If another thread was first, these pages stay untouched and cost nothing.
            let _ =
                chunk.compare_exchange(std::ptr::null_mut(), new.as_ptr().cast(), Release, Acquire);
        }
        // SAFETY: it points to a chunk of zeroed slots, which is never unmapped.
        Some(unsafe { &*chunk.load(Acquire).add(fd % SLOTS_PER_CHUNK) })
    })
}

/// One number for a descriptor and its copies. Programs register through one copy of an epoll instance,
/// and wait on another.
pub fn original_fd(fd: c_int) -> c_int {
    match slot(fd).map(|slot| slot.copy_of.load(Relaxed)) {
        Some(number @ 1..) => number - 1,
        _ => fd,
    }
}

/// The entries in `range` that exist so far.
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

    /// Gives it a state, if it has `old`, and returns whether it had.
    pub fn change_state(&self, old: State, new: State) -> bool {
        (self
            .state
            .compare_exchange(old as u8, new as u8, SeqCst, SeqCst))
        .is_ok()
    }

    /// The places for its registrations, used or not.
    pub fn registrations(&self) -> impl Iterator<Item = &Registration> {
        // SAFETY: it is null, or points to zeroed pages that are never unmapped.
        let later = unsafe { self.later_registrations.load(Acquire).as_ref() };
        self.first_registrations
            .iter()
            .chain(later.into_iter().flatten())
    }

    /// Gives it all the places that it may have.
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

    pub fn has(&self, local_flags: LocalFlags) -> bool {
        self.local_flags().intersects(local_flags)
    }

    pub fn local_flags(&self) -> LocalFlags {
        LocalFlags::from_bits_retain(self.local_flags.load(Relaxed))
    }

    pub fn set_flags(&self, local_flags: LocalFlags, on: bool) {
        // The look costs less than the change.
        match on {
            true if self.local_flags().contains(local_flags) => 0,
            false if !self.has(local_flags) => 0,
            true => self.local_flags.fetch_or(local_flags.bits(), Relaxed),
            false => self.local_flags.fetch_and(!local_flags.bits(), Relaxed),
        };
    }

    /// Whether this process made the socket and no copy of it can exist, so that the table has seen
    /// all that was done to it.
    pub fn is_private(&self) -> bool {
        self.created_at_fork_count.load(Relaxed) == forks::count()
    }

    pub fn note_private(&self) {
        self.created_at_fork_count.store(forks::count(), Relaxed);
    }

    pub fn note_copy(&self) {
        self.created_at_fork_count.store(0, Relaxed);
    }

    /// Notes that the descriptor is about to close. The next socket under its number comes through the
    /// library, so a plain one stays plain.
    pub fn note_close(&self) {
        self.generation.fetch_add(1, SeqCst);
        self.wait_for_change();
        self.copy_of.store(0, Relaxed);
        if self.state() != State::Unmanaged {
            self.reset(State::Unknown, LocalFlags::empty());
        }
    }

    /// Starts the entry of a new descriptor.
    pub fn reset(&self, state: State, local_flags: LocalFlags) {
        self.generation.fetch_add(1, SeqCst);
        self.note_copy();
        self.local_flags.store(local_flags.bits(), Relaxed);
        self.options_set.store(0, Relaxed);
        self.retry_at.store(0, Relaxed);
        self.key.store(0, Relaxed);
        self.copy_of.store(0, Relaxed);
        self.registrations()
            .for_each(|registration| registration.epoll.store(0, Relaxed));
        self.set_state(state);
    }

    /// A signal handler does not wait for the thread that it has interrupted.
    fn wait_for_change(&self) {
        forks::wait_briefly(|| [0, this_thread()].contains(&self.changed_by.load(SeqCst)));
    }
}

pub fn this_thread() -> usize {
    // SAFETY: it takes nothing, and cannot fail.
    unsafe { libc::pthread_self() as usize }
}

/// A descriptor that the program has passed to a call, with its entry.
#[derive(Clone, Copy)]
pub struct Socket<'call> {
    pub fd: BorrowedFd<'call>,
    pub slot: &'static Slot,
    generation: u32,
}

impl Socket<'_> {
    /// # Safety
    /// The program has lent `fd` to the call in which this is used. If it is not open, or another
    /// thread closes it, system calls fail as the program's own would.
    pub unsafe fn borrow(fd: c_int) -> Result<Self> {
        let slot = slot(fd).ok_or(CallError::PassThrough)?;
        Ok(Self {
            // SAFETY: the caller's promise, and it is not -1, which has no entry.
            fd: unsafe { BorrowedFd::borrow_raw(fd) },
            slot,
            generation: slot.generation.load(SeqCst),
        })
    }

    pub fn number(&self) -> c_int {
        self.fd.as_raw_fd()
    }

    /// Fails if the program has closed it since the call began. Its number may be another file's now.
    pub fn check_open(&self) -> Result<()> {
        match self.slot.generation.load(SeqCst) == self.generation {
            true => Ok(()),
            false => fail(libc::EBADF),
        }
    }

    /// Changes what the descriptor is, if it is still open. A `close` in another thread waits for that.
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
