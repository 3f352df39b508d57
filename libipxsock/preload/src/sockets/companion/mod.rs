//! Companions. A *companion* carries the node's traffic for a kernel listener or kernel UDP socket,
//! while the kernel socket itself carries the IP traffic.
//!
//! A [`Companion`] consists of two hidden descriptors. One is the program's end of a pair, which
//! carries the node's connections or datagrams. The other is the write end of a *liveness pipe*,
//! which carries no data. The daemon holds the read end, whose hang-up tells the daemon that the
//! socket has probably closed (a holder that lacks the pipe can still keep the socket open). Each
//! duplicate of the socket has its own duplicates of both hidden descriptors. A companion that was
//! [opened with one descriptor](open_with_one_descriptor) has no pipe.
//!
//! [`server`] decides when a socket gets a companion, and `ports` finds TCP ports for it.
//! [`ancillary`] generates the control messages of its datagrams. [`waiters`] handles a `close`
//! while another thread is blocked on the socket.
//!
//! The [crate root](crate) defines *node*, *pair*, *hidden* and *slot*.

pub mod ancillary;
mod ports;
pub mod server;
pub mod waiters;

use std::ffi::c_int;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicU64};

use ipxcontrol::pair::{self, Pair};
use ipxcontrol::{
    Attachments, Descriptor, FdKind, Open, Request, SocketKey, SocketKind, SocketMetadata, Spec,
};
use rustix::fs::Mode;
use rustix::net::SocketFlags;
use rustix::net::sockopt::socket_cookie;
use rustix::pipe::PipeFlags;

use super::pair::{daemon_options, epoll, flags, replace};
use crate::process::daemon::{self, ReplyWait, UNANSWERED};
use crate::process::forks::ForkGuard;
use crate::process::table::{self, LocalFlags, Slot, Socket, State};
use crate::process::{helper, hidden};
use crate::sys::result::{CallError, Result};

/// A descriptor that has a companion is that companion's *owner*. This is the highest number that
/// an owner has ever had, or -1. It limits searches of the table.
static HIGHEST_OWNER: AtomicI32 = AtomicI32::new(-1);

/// A Bloom filter of the `data` values of companions' epoll registrations. It lets `epoll_wait`
/// skip the search of the table for most events.
static REGISTERED: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];

/// A counted reference to a socket's companion. It keeps the companion open even if another thread
/// closes the socket. The count includes one reference that the socket itself holds.
pub struct Companion {
    companion_fd: c_int,
    /// The table's slot for `companion_fd`, not for the socket.
    entry: &'static Slot,
}

impl Companion {
    /// Takes a reference to the companion of the socket whose slot is `slot`, if it has one.
    pub fn of(slot: &Slot) -> Option<Self> {
        let companion_fd = number(slot)?;
        let entry = table::slot(companion_fd)?;
        let one_more = |reference_count: u32| (reference_count > 0).then_some(reference_count + 1);
        entry
            .reference_count
            .fetch_update(SeqCst, SeqCst, one_more)
            .ok()?;
        // The companion may have closed before the count was raised, and another companion may have
        // reused its descriptor number. So check that the socket still points to it.
        Some(Self {
            companion_fd,
            entry,
        })
        .filter(|_| slot.state().has_companion() && slot.related_fd.load(SeqCst) == companion_fd)
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is closed only when the last reference is dropped, and `self` is a
        // reference.
        unsafe { BorrowedFd::borrow_raw(self.companion_fd) }
    }

    /// The descriptor's number, for a wait that starts after this reference is dropped. A reference
    /// held during a wait would leak if a signal handler jumped out with `longjmp`.
    pub fn number(&self) -> c_int {
        self.companion_fd
    }

    fn liveness_pipe(&self) -> Option<BorrowedFd<'_>> {
        let fd = Some(self.entry.related_fd.load(SeqCst)).filter(|&fd| fd >= 0)?;
        // SAFETY: the descriptor is closed only when the last reference is dropped, and `self` is a
        // reference.
        Some(unsafe { BorrowedFd::borrow_raw(fd) })
    }

    /// The key that identifies the companion in requests to the daemon.
    pub fn key(&self) -> SocketKey {
        SocketKey(self.entry.key.load(SeqCst))
    }

    /// Like [`Companion::of`], but first checks that the descriptor is still the same socket. Use
    /// it before passing data: a call that bypasses the library can close the socket and reuse its
    /// number.
    pub fn checked(socket: Socket) -> Option<Self> {
        let companion = Self::of(socket.slot)?;
        if socket_cookie(socket.fd) == Ok(companion.entry.cookie.load(SeqCst)) {
            return Some(companion);
        }
        remove(socket.slot);
        socket.slot.reset(State::Unknown, LocalFlags::empty());
        None
    }

    /// Registers the companion in `epoll`, with the same events and data as its socket.
    pub fn register(&self, slot: &Slot, epoll: c_int, event: libc::epoll_event) {
        add_to_bloom_filter(event.u64);
        epoll::register_companion(slot, epoll, self.companion_fd, event);
    }
}

impl Drop for Companion {
    fn drop(&mut self) {
        if self.entry.reference_count.fetch_sub(1, SeqCst) == 1 {
            hidden::close(self.entry.related_fd.load(SeqCst));
            hidden::close(self.companion_fd);
        }
    }
}

/// Resets the reference counts in a forked child, where the threads that held references no longer
/// exist. Only each socket's own reference remains.
pub fn reset_reference_counts() {
    for entry in owners().filter_map(|(_, slot)| table::slot(slot.related_fd.load(SeqCst))) {
        entry.reference_count.store(1, SeqCst);
    }
}

/// The word and bit of [`REGISTERED`] for `data`. The filter has 1,024 bits, so the index is the
/// top 10 bits of a Fibonacci hash.
fn bit_for(data: u64) -> (&'static AtomicU64, u64) {
    let hash = data.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54;
    (&REGISTERED[hash as usize / 64], 1 << (hash % 64))
}

fn add_to_bloom_filter(data: u64) {
    let (word, bit) = bit_for(data);
    word.fetch_or(bit, SeqCst);
}

/// Whether an event with this data could be a companion's.
pub fn may_be_registered(data: u64) -> bool {
    let (word, bit) = bit_for(data);
    word.load(SeqCst) & bit != 0
}

/// The descriptor number of a socket's companion, to wait on. This takes no reference. If the
/// companion closes meanwhile, the wait merely ends early.
pub fn number(slot: &Slot) -> Option<c_int> {
    slot.state()
        .has_companion()
        .then(|| slot.related_fd.load(SeqCst))
}

/// The descriptors that have a companion.
pub fn owners() -> impl Iterator<Item = (c_int, &'static Slot)> {
    let highest = u32::try_from(HIGHEST_OWNER.load(SeqCst)).ok();
    (highest
        .into_iter()
        .flat_map(|highest| table::slots(0..=highest)))
    .filter(|(_, slot)| slot.state().has_companion())
}

/// Configures the companion of `socket` as `spec` says, creating it if necessary. `state` is the
/// state to record in the socket's slot: `ListenerWithCompanion` or `UdpWithCompanion`. If the
/// daemon does not answer in time, as when it is suspended, this succeeds, and the daemon applies
/// the change later.
#[inline(never)]
pub fn set(socket: Socket, state: State, spec: Spec) -> Result<()> {
    let result = change_or_open(socket, state, spec);
    if let Some(companion) = Companion::of(socket.slot).filter(|_| state == State::UdpWithCompanion)
    {
        let is_on_node = result.is_ok() && spec != Spec::Idle;
        socket.slot.set_flags(LocalFlags::ON_NODE, is_on_node);
        flags::set(companion.fd(), flags::ON_NODE, is_on_node);
    }
    result
}

/// Opens a companion with `spec`. If the socket has one already, in this process or another, asks
/// the daemon to change that companion to `spec`.
fn change_or_open(socket: Socket, state: State, spec: Spec) -> Result<()> {
    let existing = Companion::checked(socket);
    if existing.is_none() && find_or_open(socket, state, spec)? == Origin::Opened {
        return Ok(());
    }
    let companion = existing.or_else(|| Companion::of(socket.slot));
    let change = Request::Change {
        socket: companion.ok_or(CallError::Errno(libc::EBADF))?.key(),
        spec,
    };
    match request(socket, &change, Attachments::default()) {
        // The daemon has restarted, and does not know the companion. That happens if the program
        // has no keeper, the process that restores its servers after a restart.
        Err(CallError::Errno(libc::ENOTCONN)) => {
            remove(socket.slot);
            find_or_open(socket, state, spec).map(drop)
        }
        result => result,
    }
}

/// How [`find_or_open`] obtained a companion.
#[derive(PartialEq, Eq)]
pub enum Origin {
    /// This call opened it.
    Opened,
    /// Another [holder](crate::sockets::identify) of the socket had opened it.
    Found,
}

/// Gives `socket` the companion that another holder has opened for it, or else a new one configured
/// by `spec`.
#[inline(never)]
pub fn find_or_open(socket: Socket, state: State, spec: Spec) -> Result<Origin> {
    match open(socket, state, spec) {
        Err(CallError::Errno(libc::EEXIST)) => {}
        result => return result.map(|()| Origin::Opened),
    }
    let (description, mut attachments) = replace::attach(socket.fd)?;
    let descriptors = attachments
        .take(FdKind::ProgramEnd)
        .zip(attachments.take(FdKind::LivenessPipe));
    let (companion_fd, liveness_pipe) = descriptors.ok_or(CallError::Errno(libc::EISCONN))?;
    install(
        socket,
        state,
        description.key,
        hidden::move_up(companion_fd),
        Some(hidden::move_up(liveness_pipe)),
    )?;
    Ok(Origin::Found)
}

/// Creates a companion and sends it to the daemon. Fails with `EEXIST` if another holder has
/// already opened one for the socket.
fn open(socket: Socket, state: State, spec: Spec) -> Result<()> {
    let metadata = new_metadata();
    let _fork_guard = ForkGuard::new();
    let Pair {
        program_end,
        daemon_end,
    } = hidden::retry_beyond_limit(|| Ok(Pair::new(&metadata, SocketFlags::CLOEXEC)?))?;
    let ends = [program_end.as_fd(), daemon_end.as_fd()];
    let liveness_pipe = send_to_daemon(socket, state, metadata.key, spec, ends)?;
    let [companion_fd, liveness_pipe] = [program_end, liveness_pipe].map(hidden::move_up);
    install(
        socket,
        state,
        metadata.key,
        companion_fd,
        Some(liveness_pipe),
    )
}

/// Gives a UDP socket an idle companion (one with no port on the node yet), in a process that has
/// only one free descriptor. That descriptor becomes the program's end of the pair, and a
/// [`helper`], a short-lived child process, creates the other descriptors that are needed. The
/// liveness pipe closes with the helper, so the daemon polls to learn when the socket has closed.
#[cold]
pub fn open_with_one_descriptor(socket: Socket) -> Result<()> {
    let (metadata, state) = (new_metadata(), State::UdpWithCompanion);
    let program_end = hidden::retry_beyond_limit(|| Ok(pair::lone_end(&metadata)?))?;
    let complete = || {
        let daemon_end = pair::complete_companion(program_end.as_fd())?;
        let ends = [program_end.as_fd(), daemon_end.as_fd()];
        send_to_daemon(socket, state, metadata.key, Spec::Idle, ends).map(drop)
    };
    // SAFETY: `complete` closes every descriptor that it opens.
    unsafe { helper::with_own_descriptors(&[socket.fd, program_end.as_fd()], complete) }?;
    install(
        socket,
        state,
        metadata.key,
        hidden::move_up(program_end),
        None,
    )
}

fn new_metadata() -> SocketMetadata {
    SocketMetadata {
        key: SocketKey::random(),
        kind: SocketKind::Companion,
    }
}

/// Sends a new companion's pair to the daemon. Returns the write end of its liveness pipe.
fn send_to_daemon(
    socket: Socket,
    state: State,
    key: SocketKey,
    spec: Spec,
    [program_end, daemon_end]: [BorrowedFd; 2],
) -> Result<Descriptor> {
    let open = Open {
        options: match state {
            State::ListenerWithCompanion => daemon_options::of_listener(socket),
            _ => daemon_options::of(socket),
        },
        ..Open::new(key, spec)
    };
    let (liveness_reader, liveness_pipe) =
        hidden::retry_beyond_limit(|| Ok(rustix::pipe::pipe_with(PipeFlags::CLOEXEC)?))?;
    let [liveness_reader, liveness_pipe] = [liveness_reader, liveness_pipe].map(Descriptor::from);
    // The daemon, which may run as another user, reopens the pipe for other holders of the socket.
    rustix::fs::fchmod(&liveness_reader, Mode::from_raw_mode(0o666))?;
    let weak = replace::weak_reference(socket.fd)?;
    let attachments = Attachments::of(FdKind::DaemonEnd, daemon_end)
        .with(FdKind::ProgramEnd, Some(program_end))
        .with(FdKind::LivenessPipe, Some(liveness_reader.as_fd()))
        .with(FdKind::WeakReference, Some(weak.as_fd()));
    if state == State::UdpWithCompanion {
        ancillary::save_requested(socket, program_end);
    }
    if !socket.slot.is_private() || socket.slot.has(LocalFlags::FILE_FLAGS_CHANGED) {
        replace::copy_file_flags(socket.fd, program_end)?;
    }
    request(socket, &Request::Open(open), attachments)?;
    Ok(liveness_pipe)
}

/// Sends a request about `socket`. If the daemon refuses a port under 1024, repeats the request
/// with the bound kernel socket, as proof that the kernel allows that port. A timeout counts as
/// success, because the daemon will still act on the request.
fn request(socket: Socket, request: &Request, attachments: Attachments<BorrowedFd>) -> Result<()> {
    let exchange = |attachments| daemon::exchange(request, attachments, ReplyWait::Short);
    let answer = match exchange(attachments) {
        Err(CallError::Errno(libc::EACCES)) => {
            exchange(attachments.with(FdKind::KernelSocket, Some(socket.fd)))
        }
        answer => answer,
    };
    match answer {
        Ok(_) | Err(UNANSWERED) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Records a companion in the table, and repeats the socket's epoll registrations for it.
fn install(
    socket: Socket,
    state: State,
    key: SocketKey,
    companion_fd: Descriptor,
    liveness_pipe: Option<Descriptor>,
) -> Result<()> {
    let cookie = socket_cookie(socket.fd)?;
    socket.change(|| {
        // Another thread has installed a companion in the meantime.
        if socket.slot.state().has_companion() {
            return Ok(());
        }
        let liveness_pipe = liveness_pipe.map_or(Ok(-1), hidden::keep)?;
        let companion_fd =
            hidden::keep(companion_fd).inspect_err(|_| hidden::close(liveness_pipe))?;
        let entry = table::slot(companion_fd).ok_or(CallError::Errno(libc::EMFILE))?;
        entry.related_fd.store(liveness_pipe, SeqCst);
        entry.key.store(key.0, SeqCst);
        entry.cookie.store(cookie, SeqCst);
        entry.reference_count.store(1, SeqCst);
        HIGHEST_OWNER.fetch_max(socket.number(), SeqCst);
        socket.slot.related_fd.store(companion_fd, SeqCst);
        socket.slot.set_state(state);
        epoll::registrations(socket.slot).for_each(|(_, event)| add_to_bloom_filter(event.u64));
        epoll::register_companion_in_all(socket.slot, socket.number(), companion_fd);
        Ok(())
    })
}

/// Gives a new duplicate of a descriptor the companion of the original.
pub fn give_to_duplicate(original: &Slot, duplicate: Socket) -> Result<()> {
    let (state, companion) = (
        original.state(),
        Companion::of(original).ok_or(CallError::PassThrough)?,
    );
    let companion_fd = hidden::duplicate(companion.fd())?;
    let liveness_pipe = companion
        .liveness_pipe()
        .map(hidden::duplicate)
        .transpose()?;
    install(
        duplicate,
        state,
        companion.key(),
        companion_fd,
        liveness_pipe,
    )
}

/// Removes a descriptor's companion, if it has one. If the socket stays open, the next call on it
/// looks for a companion again.
pub fn remove(slot: &Slot) {
    let Some(companion) = Companion::of(slot) else {
        return;
    };
    let is_removed_by_this_call = slot.change_state(State::ListenerWithCompanion, State::KernelTcp)
        || slot.change_state(State::UdpWithCompanion, State::KernelUdp);
    if is_removed_by_this_call {
        slot.clear_private();
        epoll::deregister_from_all(slot, companion.companion_fd);
        // Release the socket's own reference. The companion closes when the last `Companion` is
        // dropped, which is usually the one above.
        companion.entry.reference_count.fetch_sub(1, SeqCst);
    }
}

/// Removes the companion that uses the hidden descriptor `fd`, because the program is about to
/// overwrite that number with `dup2`.
pub fn remove_using_fd(fd: c_int) {
    let uses_fd = |slot: &Slot| {
        Companion::of(slot).is_some_and(|found| {
            [found.companion_fd, found.entry.related_fd.load(SeqCst)].contains(&fd)
        })
    };
    (owners().filter(|(_, slot)| uses_fd(slot))).for_each(|(_, slot)| remove(slot));
}
