//! As in the kernel, a socket stays open for a thread that waits on it, though another thread closes it.
//!
//! The thread that closes makes the copy, so a wait costs nothing unless that happens.

use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicUsize};

use super::companion::{self, Companion};
use crate::base::edge::Result;
use crate::process::table::{self, Socket, State};
use crate::process::{forks, hidden};

/// A thread that finds them all taken gets `EBADF` if its socket is closed.
static PLACES: [Place; 64] = [const { Place::new() }; 64];

struct Place {
    /// 0 if the place is free.
    thread: AtomicUsize,
    fd: AtomicI32,
    /// The copy to go on with, or 0.
    copy: AtomicI32,
}

impl Place {
    const fn new() -> Self {
        Self {
            thread: AtomicUsize::new(0),
            fd: AtomicI32::new(-1),
            copy: AtomicI32::new(0),
        }
    }

    fn clear(&self) {
        self.fd.store(-1, SeqCst);
        if let fd @ 1.. = self.copy.swap(0, SeqCst) {
            close_copy(fd);
        }
    }
}

/// A thread's wait on a socket that has a companion.
pub struct Waiter(&'static Place);

impl Waiter {
    pub fn on(socket: Socket) -> Option<Self> {
        let thread = forks::may_have_threads().then(table::this_thread)?;
        // It still has a place if a signal handler has jumped out of its last wait.
        let own = PLACES
            .iter()
            .find(|place| place.thread.load(SeqCst) == thread);
        let free = || {
            (PLACES.iter()).find(|place| {
                place
                    .thread
                    .compare_exchange(0, thread, SeqCst, SeqCst)
                    .is_ok()
            })
        };
        let place = own.or_else(free)?;
        place.clear();
        place.fd.store(socket.number(), SeqCst);
        Some(Self(place))
    }

    /// The copy to go on with, if the socket has been closed.
    pub fn copy(&self) -> Option<Socket<'_>> {
        let fd = Some(self.0.copy.load(SeqCst)).filter(|&fd| fd != 0)?;
        // SAFETY: only this thread closes it, when it leaves its place.
        unsafe { Socket::lent(fd) }.ok()
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.0.clear();
        self.0.thread.store(0, SeqCst);
    }
}

/// Gives a copy of a socket that is about to close to each other thread that waits on it.
pub fn provide_copies(socket: Socket) {
    if !socket.slot.state().has_companion() {
        return;
    }
    let waits = |place: &&Place| {
        place.fd.load(SeqCst) == socket.number()
            && place.thread.load(SeqCst) != table::this_thread()
    };
    for place in PLACES.iter().filter(waits) {
        let Ok(fd) = make_copy(socket) else { return };
        place.copy.store(fd, SeqCst);
        // The thread may have stopped waiting meanwhile.
        if place
            .fd
            .compare_exchange(socket.number(), -1, SeqCst, SeqCst)
            .is_err()
            && place.copy.compare_exchange(fd, 0, SeqCst, SeqCst).is_ok()
        {
            close_copy(fd);
        }
    }
}

fn make_copy(socket: Socket) -> Result<c_int> {
    let fd = hidden::copy(socket.fd)?.into_raw();
    table::slot(fd).inspect(|slot| slot.reset(State::Raw, socket.slot.marks()));
    // SAFETY: it has just been made, and nothing else knows of it.
    let copy = unsafe { Socket::lent(fd) }?;
    let _ = companion::copy(socket.slot, copy);
    Ok(fd)
}

fn close_copy(fd: c_int) {
    if let Some(slot) = table::slot(fd) {
        let _lease = Companion::of(slot);
        companion::remove(slot);
        slot.note_close();
        // SAFETY: the library made it, and the program does not know of it.
        unsafe { rustix::io::close(fd) };
    }
}

/// A forked child has only the thread that forked.
pub extern "C" fn forget_other_threads() {
    companion::forget_users();
    for place in PLACES.iter().filter(|place| place.thread.load(SeqCst) != 0) {
        place.clear();
        place.thread.store(0, SeqCst);
    }
}
