//! The node's side of a listener or a UDP socket of the kernel's.
//!
//! It is two hidden descriptors: the program's end of a pair, called its queue, and a lease by which
//! the daemon learns that the socket may have closed. Each descriptor of the socket has its own two.

use std::ffi::c_int;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicU64};

use ipxcontrol::pair::Pair;
use ipxcontrol::{Attachments, Descriptor, Kind, Label, Open, Request, SocketKey, Spec, Use};
use rustix::fs::Mode;
use rustix::net::SocketFlags;
use rustix::net::sockopt::socket_cookie;
use rustix::pipe::PipeFlags;

use super::{ancillary, epoll, flags, settings, swap};
use crate::base::edge::{Result, Stop};
use crate::process::forks::NoFork;
use crate::process::hidden;
use crate::process::session::{self, Patience, UNANSWERED};
use crate::process::table::{self, Marks, Slot, Socket, State};

/// The highest descriptor that has had one, or -1.
static HIGHEST: AtomicI32 = AtomicI32::new(-1);

/// A bit for the hash of the data of each registration that a companion has had. With it, most events
/// of `epoll_wait` are known at a glance not to be a companion's.
static REGISTERED: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];

/// A socket's companion. It stays open while this exists, though another thread closes the socket.
pub struct Companion {
    queue: c_int,
    entry: &'static Slot,
}

impl Companion {
    pub fn of(slot: &Slot) -> Option<Self> {
        let queue = number(slot)?;
        let entry = table::slot(queue)?;
        let one_more = |users: u32| (users > 0).then_some(users + 1);
        entry.users.fetch_update(SeqCst, SeqCst, one_more).ok()?;
        // Another companion may have taken the number meanwhile.
        Some(Self { queue, entry })
            .filter(|_| slot.state().has_companion() && slot.link.load(SeqCst) == queue)
    }

    pub fn queue(&self) -> BorrowedFd<'_> {
        // SAFETY: it is closed only when its last user is dropped.
        unsafe { BorrowedFd::borrow_raw(self.queue) }
    }

    /// The queue's number, to wait on after this is dropped. A signal handler may jump out of a wait.
    pub fn number(&self) -> c_int {
        self.queue
    }

    fn lease(&self) -> BorrowedFd<'_> {
        // SAFETY: as for the queue.
        unsafe { BorrowedFd::borrow_raw(self.entry.link.load(SeqCst)) }
    }

    pub fn key(&self) -> SocketKey {
        SocketKey(self.entry.key.load(SeqCst))
    }

    /// The same as [`Companion::of`], for data to pass through. A socket can be closed behind the
    /// library's back, and another file opened under its number.
    pub fn checked(socket: Socket) -> Option<Self> {
        let companion = Self::of(socket.slot)?;
        if socket_cookie(socket.fd) == Ok(companion.entry.cookie.load(SeqCst)) {
            return Some(companion);
        }
        remove(socket.slot);
        socket.slot.reset(State::Unknown, Marks::empty());
        None
    }

    /// Registers it in `epoll` as its socket is.
    pub fn mirror(&self, slot: &Slot, epoll: c_int, event: libc::epoll_event) {
        note_registered(event.u64);
        epoll::mirror(slot, epoll, self.queue, event);
    }
}

impl Drop for Companion {
    fn drop(&mut self) {
        if self.entry.users.fetch_sub(1, SeqCst) == 1 {
            hidden::close(self.entry.link.load(SeqCst));
            hidden::close(self.queue);
        }
    }
}

/// In a forked child, nobody is using a companion.
pub fn forget_users() {
    for entry in owners().filter_map(|(_, slot)| table::slot(slot.link.load(SeqCst))) {
        entry.users.store(1, SeqCst);
    }
}

fn bit_for(data: u64) -> (&'static AtomicU64, u64) {
    let hash = data.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54;
    (&REGISTERED[hash as usize / 64], 1 << (hash % 64))
}

fn note_registered(data: u64) {
    let (word, bit) = bit_for(data);
    word.fetch_or(bit, SeqCst);
}

/// Whether an event with this data could be a companion's.
pub fn may_be_registered(data: u64) -> bool {
    let (word, bit) = bit_for(data);
    word.load(SeqCst) & bit != 0
}

/// The number of a socket's queue, to wait on. If it closes meanwhile, the wait merely ends early.
pub fn number(slot: &Slot) -> Option<c_int> {
    slot.state().has_companion().then(|| slot.link.load(SeqCst))
}

/// The descriptors that have one.
pub fn owners() -> impl Iterator<Item = (c_int, &'static Slot)> {
    let highest = u32::try_from(HIGHEST.load(SeqCst)).ok();
    (highest
        .into_iter()
        .flat_map(|highest| table::slots(0..=highest)))
    .filter(|(_, slot)| slot.state().has_companion())
}

/// Makes the companion of `socket` what `spec` says, and first gives it one if need be. A suspended
/// daemon will do it when it runs again.
#[inline(never)]
pub fn set(socket: Socket, state: State, spec: Spec) -> Result<()> {
    let result = change_or_open(socket, state, spec);
    if let Some(companion) = Companion::of(socket.slot).filter(|_| state == State::Udp) {
        let is_on_node = result.is_ok() && spec != Spec::Idle;
        socket.slot.mark(Marks::ON_NODE, is_on_node);
        flags::set(companion.queue(), flags::ON_NODE, is_on_node);
    }
    result
}

fn change_or_open(socket: Socket, state: State, spec: Spec) -> Result<()> {
    let existing = Companion::checked(socket);
    if existing.is_none() && find_or_open(socket, state, spec)? == Origin::Opened {
        return Ok(());
    }
    let companion = existing.or_else(|| Companion::of(socket.slot));
    let change = Request::Change {
        socket: companion.ok_or(Stop::Fail(libc::EBADF))?.key(),
        spec,
    };
    match request(socket, &change, Attachments::default()) {
        // Its daemon has gone, and had no keeper.
        Err(Stop::Fail(libc::ENOTCONN)) => {
            remove(socket.slot);
            find_or_open(socket, state, spec).map(drop)
        }
        result => result,
    }
}

/// Where a companion has come from.
#[derive(PartialEq, Eq)]
pub enum Origin {
    Opened,
    /// Another holder of the socket had opened it.
    Found,
}

/// Gives `socket` the companion that it has in another process, or else a new one as `spec` says.
#[inline(never)]
pub fn find_or_open(socket: Socket, state: State, spec: Spec) -> Result<Origin> {
    match open(socket, state, spec) {
        Err(Stop::Fail(libc::EEXIST)) => {}
        result => return result.map(|()| Origin::Opened),
    }
    let (description, mut attachments) = swap::attach(socket.fd)?;
    let descriptors = attachments
        .take(Use::ProgramEnd)
        .zip(attachments.take(Use::Lease));
    let (queue, lease) = descriptors.ok_or(Stop::Fail(libc::EISCONN))?;
    install(
        socket,
        state,
        description.key,
        [queue, lease].map(hidden::move_up),
    )?;
    Ok(Origin::Found)
}

fn open(socket: Socket, state: State, spec: Spec) -> Result<()> {
    let label = Label {
        key: SocketKey::random(),
        kind: Kind::Companion,
    };
    let open = Open {
        settings: settings::of(socket),
        ..Open::new(label.key, spec)
    };
    let _no_fork = NoFork::new();
    let pair = Pair::new(&label, SocketFlags::CLOEXEC)?;
    let (watch, lease) = rustix::pipe::pipe_with(PipeFlags::CLOEXEC)?;
    let [watch, lease] = [watch, lease].map(Descriptor::from);
    // The daemon opens it again for other holders of the socket, whoever its user is.
    rustix::fs::fchmod(&watch, Mode::from_raw_mode(0o666))?;
    let weak = swap::weak_reference(socket.fd)?;
    let attachments = Attachments::of(Use::DaemonEnd, pair.daemon_end.as_fd())
        .with(Use::ProgramEnd, Some(pair.program_end.as_fd()))
        .with(Use::Lease, Some(watch.as_fd()))
        .with(Use::WeakReference, Some(weak.as_fd()));
    if state == State::Udp {
        ancillary::note_wishes(socket, pair.program_end.as_fd());
    }
    if !socket.slot.is_private() || socket.slot.has(Marks::TRAITS_CHANGED) {
        swap::copy_signalling(socket.fd, pair.program_end.as_fd())?;
    }
    request(socket, &Request::Open(open), attachments)?;
    install(
        socket,
        state,
        label.key,
        [pair.program_end, lease].map(hidden::move_up),
    )
}

/// If the daemon refuses a low port, shows it that the kernel has allowed that.
fn request(socket: Socket, request: &Request, attachments: Attachments<BorrowedFd>) -> Result<()> {
    let exchange = |attachments| session::exchange(request, attachments, Patience::Brief);
    let answer = match exchange(attachments) {
        Err(Stop::Fail(libc::EACCES)) => {
            exchange(attachments.with(Use::KernelSocket, Some(socket.fd)))
        }
        answer => answer,
    };
    match answer {
        Ok(_) | Err(UNANSWERED) => Ok(()),
        Err(stop) => Err(stop),
    }
}

fn install(
    socket: Socket,
    state: State,
    key: SocketKey,
    [queue, lease]: [Descriptor; 2],
) -> Result<()> {
    let cookie = socket_cookie(socket.fd)?;
    socket.change(|| {
        // Another thread was first.
        if socket.slot.state().has_companion() {
            return Ok(());
        }
        let lease = hidden::keep(lease)?;
        let queue = hidden::keep(queue).inspect_err(|_| hidden::close(lease))?;
        let entry = table::slot(queue).ok_or(Stop::Fail(libc::EMFILE))?;
        entry.link.store(lease, SeqCst);
        entry.key.store(key.0, SeqCst);
        entry.cookie.store(cookie, SeqCst);
        entry.users.store(1, SeqCst);
        HIGHEST.fetch_max(socket.number(), SeqCst);
        socket.slot.link.store(queue, SeqCst);
        socket.slot.set_state(state);
        epoll::registrations(socket.slot).for_each(|(_, event)| note_registered(event.u64));
        epoll::mirror_all(socket.slot, socket.number(), queue);
        Ok(())
    })
}

/// Gives a new copy of a descriptor the companion of the original.
pub fn copy(original: &Slot, copy: Socket) -> Result<()> {
    let (state, companion) = (
        original.state(),
        Companion::of(original).ok_or(Stop::NotOurs)?,
    );
    let descriptors = [
        hidden::copy(companion.queue())?,
        hidden::copy(companion.lease())?,
    ];
    install(copy, state, companion.key(), descriptors)
}

/// Takes the companion from a descriptor, if it has one. If the socket stays open, its next use looks
/// for a companion again.
pub fn remove(slot: &Slot) {
    let Some(companion) = Companion::of(slot) else {
        return;
    };
    let is_first = slot.change_state(State::Listener, State::KernelTcp)
        || slot.change_state(State::Udp, State::KernelUdp);
    if is_first {
        slot.note_copy();
        epoll::unmirror_all(slot, companion.queue);
        companion.entry.users.fetch_sub(1, SeqCst);
    }
}

/// Removes the companion that has `fd` among its descriptors, which the program is about to take.
pub fn give_up(fd: c_int) {
    let has_it = |slot: &Slot| {
        Companion::of(slot)
            .is_some_and(|found| [found.queue, found.entry.link.load(SeqCst)].contains(&fd))
    };
    (owners().filter(|(_, slot)| has_it(slot))).for_each(|(_, slot)| remove(slot));
}
