//! Tracks forks: which process the descriptor [table](super::table) belongs to, and whether another
//! process may hold duplicates of that process's descriptors. Also records whether the process has
//! threads or a seccomp filter.
//!
//! The [crate root](crate) defines *pair* and *private*.

use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use std::time::Duration;

use rustix::thread::{Timespec, nanosleep};

use crate::sys::real;

/// The process whose descriptors the table describes.
static OWNER: AtomicI32 = AtomicI32::new(0);

/// Incremented whenever descriptors may have been inherited by a new process. It starts at 1,
/// because the table uses 0 for a socket that is not private.
static COUNT: AtomicU32 = AtomicU32::new(1);

/// Whether a thread is inside `fork`.
static FORKING: AtomicBool = AtomicBool::new(false);
/// The number of [`ForkGuard`]s that exist.
static FORK_GUARDS: AtomicU32 = AtomicU32::new(0);

/// Whether a seccomp filter was installed by the program, or by an ancestor process that had this
/// library loaded. A filter from outside `ipx run`, such as a container's, does not count: it has
/// let `ipx run` itself make socket calls, so it should allow the library's too.
static IS_SANDBOXED: AtomicBool = AtomicBool::new(false);

/// Installs the fork handlers. `in_every_child` runs in the child after each `fork`.
pub fn start(in_every_child: extern "C" fn()) {
    extern "C" fn before() {
        FORKING.store(true, SeqCst);
        wait_briefly(|| FORK_GUARDS.load(SeqCst) == 0);
        record_new_process();
    }
    extern "C" fn in_parent() {
        FORKING.store(false, SeqCst);
    }
    extern "C" fn in_child() {
        become_child();
    }
    OWNER.store(own_id(), SeqCst);
    // SAFETY: the library is never unloaded, so the handlers stay valid. They use only atomics and
    // system calls, which are safe in a forked child.
    unsafe {
        libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child));
        libc::pthread_atfork(None, None, Some(in_every_child));
    }
}

/// Resets this module's state in a new child that has its own copy of the memory.
pub fn become_child() {
    OWNER.store(own_id(), SeqCst);
    FORKING.store(false, SeqCst);
    FORK_GUARDS.store(0, SeqCst);
}

fn own_id() -> c_int {
    rustix::process::getpid().as_raw_nonzero().get()
}

/// The id of the process whose descriptors the table describes.
pub fn owner() -> c_int {
    OWNER.load(SeqCst)
}

/// Whether this process is a child of `vfork`, or a [helper](super::helper) that the library has
/// started. Either may have its own descriptors, but shares its parent's memory, and so its
/// parent's table.
pub fn shares_parents_memory() -> bool {
    // The owner is 0 until the library's constructor has run.
    ![0, own_id()].contains(&owner())
}

/// Records that every descriptor may now have a duplicate in another process.
pub fn record_new_process() {
    COUNT.fetch_add(1, SeqCst);
}

/// A number that changes whenever a new process may have inherited descriptors.
pub fn count() -> u32 {
    COUNT.load(SeqCst)
}

/// Whether the process has ever had a second thread. True if the C library is too old to say.
pub fn may_have_threads() -> bool {
    // SAFETY: glibc documents the flag for programs to read, and clears it before a second thread
    // starts.
    real::single_threaded_flag().is_none_or(|flag| unsafe { flag.read_volatile() } == 0)
}

/// Records that the program has installed a seccomp filter. The filter may kill the process for a
/// system call that its author did not foresee.
pub fn record_sandbox() {
    IS_SANDBOXED.store(true, SeqCst);
}

/// Whether the program has a seccomp filter that was installed under `ipx run`. If it has one, the
/// library's `read` and `write` on a TCP connection must make no other system call.
pub fn is_sandboxed() -> bool {
    IS_SANDBOXED.load(SeqCst)
}

/// Delays `fork` in other threads while this thread holds the daemon's end of a pair. The library
/// creates both ends, and then sends that one to the daemon. A child that inherited that end would
/// keep it open, and the program would never see the daemon close it. A `fork` waits for at most
/// about 100 ms, and then goes ahead.
pub struct ForkGuard(());

impl ForkGuard {
    pub fn new() -> Self {
        let try_once = || {
            FORK_GUARDS.fetch_add(1, SeqCst);
            let guard = Self(());
            (!FORKING.load(SeqCst)).then_some(guard)
        };
        let mut guard = None;
        wait_briefly(|| {
            guard = try_once();
            guard.is_some()
        });
        // If the `fork` has not finished in time, proceed regardless.
        guard.unwrap_or_else(|| {
            FORK_GUARDS.fetch_add(1, SeqCst);
            Self(())
        })
    }
}

impl Drop for ForkGuard {
    fn drop(&mut self) {
        // The count may be 0 already, because `become_child` resets it.
        let _ = FORK_GUARDS.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1));
    }
}

/// Polls `is_done` for up to about 100 ms, and returns whether it became true. The library uses
/// this instead of a lock, because the caller may be a signal handler that waits for the very code
/// that it interrupted. An unbounded wait would then never end.
pub fn wait_briefly(mut is_done: impl FnMut() -> bool) -> bool {
    const PAUSE: Duration = Duration::from_micros(100);
    const TRIES: usize = 1000;
    (0..TRIES).any(|_| {
        is_done() || {
            let _ = Timespec::try_from(PAUSE).map(|pause| nanosleep(&pause));
            false
        }
    })
}
