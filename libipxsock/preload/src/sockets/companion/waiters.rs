//! Keeps a socket open for a thread that is blocked on it while another thread closes it, as the
//! kernel does.
//!
//! The blocked thread only registers itself. The closing thread duplicates the socket for it, so
//! the common case, in which nothing is closed, needs no system call.
//!
//! The [crate root](crate) defines *companion*.

use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicUsize};

use crate::process::table::{self, LocalFlags, Socket, State};
use crate::process::{forks, hidden};
use crate::sockets::companion::{self, Companion};
use crate::sys::result::Result;

/// One slot for each blocked thread. These are unrelated to the slots of the descriptor table. A
/// thread that finds no free slot gets `EBADF` if its socket is closed.
static WAIT_SLOTS: [WaitSlot; 64] = [const { WaitSlot::new() }; 64];

struct WaitSlot {
    /// The waiting thread, or 0 if the slot is free.
    thread: AtomicUsize,
    /// The descriptor on which the thread is blocked, or -1.
    fd: AtomicI32,
    /// The duplicate with which the thread continues, or 0.
    duplicate: AtomicI32,
}

impl WaitSlot {
    const fn new() -> Self {
        Self {
            thread: AtomicUsize::new(0),
            fd: AtomicI32::new(-1),
            duplicate: AtomicI32::new(0),
        }
    }

    fn clear(&self) {
        self.fd.store(-1, SeqCst);
        if let fd @ 1.. = self.duplicate.swap(0, SeqCst) {
            close_duplicate(fd);
        }
    }
}

/// A thread's wait on a socket that has a companion, or that is connecting.
pub struct Waiter(&'static WaitSlot);

impl Waiter {
    /// Registers this thread as blocked on `socket`. Returns `None` if the process has no other
    /// thread, or if no slot is free.
    pub fn on(socket: Socket) -> Option<Self> {
        let thread = forks::may_have_threads().then(table::this_thread)?;
        // The thread still owns a slot if a signal handler left its previous wait with `longjmp`.
        let own = WAIT_SLOTS
            .iter()
            .find(|wait_slot| wait_slot.thread.load(SeqCst) == thread);
        let free = || {
            (WAIT_SLOTS.iter()).find(|wait_slot| {
                wait_slot
                    .thread
                    .compare_exchange(0, thread, SeqCst, SeqCst)
                    .is_ok()
            })
        };
        let wait_slot = own.or_else(free)?;
        wait_slot.clear();
        wait_slot.fd.store(socket.number(), SeqCst);
        Some(Self(wait_slot))
    }

    /// The duplicate with which to continue, if the socket has been closed.
    pub fn duplicate(&self) -> Option<Socket<'_>> {
        let fd = Some(self.0.duplicate.load(SeqCst)).filter(|&fd| fd != 0)?;
        // SAFETY: only this thread closes the duplicate, when it frees its slot.
        unsafe { Socket::borrow(fd) }.ok()
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.0.clear();
        self.0.thread.store(0, SeqCst);
    }
}

/// Called just before `socket` is closed. If the socket has a companion or may still be connecting,
/// every other thread that has registered as blocked on it gets a duplicate of it.
pub fn provide_duplicates(socket: Socket) {
    let state = socket.slot.state();
    let may_be_connecting = matches!(state, State::TcpPair | State::MessagePair)
        && !socket.slot.has(LocalFlags::ESTABLISHED);
    if !state.has_companion() && !may_be_connecting {
        return;
    }
    let is_blocked_on_socket = |wait_slot: &&WaitSlot| {
        wait_slot.fd.load(SeqCst) == socket.number()
            && wait_slot.thread.load(SeqCst) != table::this_thread()
    };
    for wait_slot in WAIT_SLOTS.iter().filter(is_blocked_on_socket) {
        let Ok(fd) = make_duplicate(socket) else {
            return;
        };
        wait_slot.duplicate.store(fd, SeqCst);
        // If the thread has stopped waiting meanwhile, take the duplicate back and close it, unless
        // the thread has already done that.
        if wait_slot
            .fd
            .compare_exchange(socket.number(), -1, SeqCst, SeqCst)
            .is_err()
            && wait_slot
                .duplicate
                .compare_exchange(fd, 0, SeqCst, SeqCst)
                .is_ok()
        {
            close_duplicate(fd);
        }
    }
}

/// Whether `fd` is a duplicate with which a blocked thread continues.
pub fn is_duplicate(fd: c_int) -> bool {
    table::slot(fd).is_some_and(|slot| slot.has(LocalFlags::FOR_WAITER))
}

/// Duplicates `socket` and its companion, if it has one, and returns the new descriptor.
fn make_duplicate(socket: Socket) -> Result<c_int> {
    let fd = hidden::duplicate(socket.fd)?.into_raw();
    let local_flags = socket.slot.local_flags() | LocalFlags::FOR_WAITER;
    table::slot(fd).inspect(|slot| slot.reset(State::Unmanaged, local_flags));
    // SAFETY: the duplicate has just been created, and no other code knows its number.
    let duplicate = unsafe { Socket::borrow(fd) }?;
    let _ = companion::give_to_duplicate(socket.slot, duplicate);
    Ok(fd)
}

fn close_duplicate(fd: c_int) {
    if let Some(slot) = table::slot(fd) {
        // When the companion closes, the daemon checks whether the socket still exists. If the
        // duplicate were still open, the daemon would find that it does. So hold a reference to
        // the companion until the duplicate is closed, or `companion::remove` might close the
        // companion first.
        let _companion = Companion::of(slot);
        companion::remove(slot);
        slot.record_close();
        slot.set_flags(LocalFlags::FOR_WAITER, false);
        // SAFETY: the library owns the duplicate, and the program does not know its number.
        unsafe { rustix::io::close(fd) };
    }
}

/// Frees the wait slots in a forked child, which has only the thread that called `fork`.
pub extern "C" fn forget_other_threads() {
    companion::reset_reference_counts();
    for wait_slot in WAIT_SLOTS
        .iter()
        .filter(|wait_slot| wait_slot.thread.load(SeqCst) != 0)
    {
        wait_slot.clear();
        wait_slot.thread.store(0, SeqCst);
    }
}
