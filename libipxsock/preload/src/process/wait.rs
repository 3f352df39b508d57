//! Blocks in `ppoll` with the signal and timeout behaviour of a blocking socket call.
//!
//! The kernel restarts a socket call after a signal whose handler has `SA_RESTART`, unless the call
//! has a timeout. It never restarts `ppoll`, and does not say which signal arrived. So the library
//! tracks which signals have which kind of handler.

use std::ffi::{c_int, c_ulong};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::{null, null_mut};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use libc::{pollfd, sigset_t};
use rustix::net::sockopt::{Timeout, socket_timeout};

use super::forks;
use super::hidden::SingletonFd;
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked, fail};

/// The signals whose handler may have changed since [`handlers`] last read it. In this set and the
/// next two, bit 0 is signal 1.
static CHANGED: AtomicU64 = AtomicU64::new(0);
/// The signals whose handler has `SA_RESTART`.
static RESTARTING: AtomicU64 = AtomicU64::new(0);
/// The signals whose handler lacks `SA_RESTART`.
static INTERRUPTING: AtomicU64 = AtomicU64::new(0);

/// A signalfd that is polled but never read, so that each signal stays pending for its handler.
static SIGNALS: SingletonFd = SingletonFd::new();
/// The signals that make [`SIGNALS`] readable.
static SIGNALS_WATCHED: AtomicU64 = AtomicU64::new(0);

/// Signals that a thread causes itself. They do not arrive while it waits in a system call, so
/// their handlers are not tracked.
const FAULTS: [c_int; 5] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGABRT,
];

/// The signal with which glibc applies `setuid` to every thread. Its handler has `SA_RESTART`.
const SIGSETXID: c_int = 33;

const NO_DESCRIPTOR: pollfd = watch(-1, 0);

/// A `pollfd` for `events` on `fd`. `poll` ignores one whose descriptor is -1.
pub const fn watch(fd: c_int, events: i16) -> pollfd {
    pollfd {
        fd,
        events,
        revents: 0,
    }
}

/// Records that the program may have changed the handler of `signal`.
pub fn record_handler_change(signal: c_int) {
    if (1..=64).contains(&signal) && !FAULTS.contains(&signal) {
        CHANGED.fetch_or(1 << (signal - 1), SeqCst);
    }
}

/// The deadline of one blocking call, which may wait several times.
pub struct Wait {
    deadline: Option<Instant>,
}

impl Wait {
    /// Takes the deadline from the socket's `SO_RCVTIMEO` or `SO_SNDTIMEO`.
    pub fn new(socket: BorrowedFd, direction: Timeout) -> Result<Self> {
        let timeout = socket_timeout(socket, direction)?;
        Ok(Self {
            deadline: timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
        })
    }

    pub fn forever() -> Self {
        Self { deadline: None }
    }

    /// Waits for an event on either descriptor, and returns the events of each. This is a
    /// cancellation point.
    ///
    /// Without a deadline, a signal whose handler has `SA_RESTART` makes this return no events, so
    /// that the caller tries again. Any other handled signal gives `EINTR`. With a deadline, every
    /// handled signal gives `EINTR`, and the deadline gives `EAGAIN`.
    ///
    /// If there are handlers of both kinds and no signalfd can be used to tell them apart, every
    /// handled signal gives `EINTR` even without a deadline.
    pub fn until(&self, [first, second]: [pollfd; 2]) -> Result<[i16; 2]> {
        let mut fds = [first, second, NO_DESCRIPTOR];
        let (mut restarting, interrupting) = handlers();
        if forks::may_have_threads() {
            restarting |= 1 << (SIGSETXID - 1);
        }
        let mut mask = None;
        // If there are handlers of both kinds, block the restarting signals during the wait. Those
        // signals end the wait through the signalfd, and their handlers run as `ppoll` returns.
        // `EINTR` then always means an interrupting signal.
        if self.deadline.is_none() && restarting != 0 && interrupting != 0 {
            (fds[2], mask) = block_signals(restarting)
                .map_or((NO_DESCRIPTOR, None), |(fd, mask)| (fd, Some(mask)));
        }
        let left = self.deadline.map(|deadline| {
            let left = deadline.saturating_duration_since(Instant::now());
            libc::timespec {
                tv_sec: left.as_secs() as _,
                tv_nsec: left.subsec_nanos() as _,
            }
        });
        let timeout = left.as_ref().map_or(null(), std::ptr::from_ref);
        let mask = mask.as_ref().map_or(null(), std::ptr::from_ref);
        // SAFETY: there are three `pollfd`s, and the other pointers are null or point to locals.
        match checked(unsafe { real::ppoll(fds.as_mut_ptr(), 3, timeout, mask) }) {
            Ok(0) => fail(libc::EAGAIN),
            // Every handler has `SA_RESTART`, both before and after the wait, so the call restarts.
            Err(CallError::Errno(libc::EINTR))
                if self.deadline.is_none() && interrupting | handlers().1 == 0 =>
            {
                Ok([0, 0])
            }
            result => result.map(|_| [fds[0].revents, fds[1].revents]),
        }
    }
}

/// Whether any signal has a handler without `SA_RESTART`.
pub fn can_be_interrupted() -> bool {
    handlers().1 != 0
}

/// Returns [`RESTARTING`] and [`INTERRUPTING`], after updating them for the handlers that may have
/// changed.
fn handlers() -> (u64, u64) {
    for signal in members(CHANGED.swap(0, SeqCst)) {
        // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only reads.
        let action = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            real::sigaction(signal, null(), &mut action);
            action
        };
        let is_handled = ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction);
        let restarts = action.sa_flags & libc::SA_RESTART != 0;
        for (set, is_member) in [(&RESTARTING, restarts), (&INTERRUPTING, !restarts)] {
            match is_handled && is_member {
                true => set.fetch_or(1 << (signal - 1), SeqCst),
                false => set.fetch_and(!(1 << (signal - 1)), SeqCst),
            };
        }
    }
    (RESTARTING.load(SeqCst), INTERRUPTING.load(SeqCst))
}

/// The numbers of the signals in `set`.
fn members(set: u64) -> impl Iterator<Item = c_int> {
    (1..=64)
        .take_while(move |_| set != 0)
        .filter(move |signal| set >> (signal - 1) & 1 != 0)
}

/// Returns a signalfd that watches `signals`, and this thread's signal mask with `signals` added,
/// for the caller to pass to `ppoll`. Returns `None` if no signalfd can be used.
fn block_signals(signals: u64) -> Option<(pollfd, sigset_t)> {
    // SAFETY: all zeros is the empty `sigset_t`, and the calls write only to these locals. A
    // signalfd that has just been made has no other owner.
    unsafe {
        let [mut mask, mut pending, mut watched]: [sigset_t; 3] = std::mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, null_mut(), &mut mask);
        // A pending signal that the program has itself blocked in this thread would keep the
        // signalfd readable for ever, so no signalfd can be used while there is one.
        if members(signals).any(|signal| libc::sigismember(&mask, signal) == 1) {
            libc::sigpending(&mut pending);
            if members(signals).any(|signal| libc::sigismember(&pending, signal) == 1) {
                return None;
            }
        }
        // `sigaddset` refuses glibc's own signals, so set the bits directly. A set is an array of
        // words, with signal 1 first.
        for bit in members(signals).map(|signal| signal as usize - 1) {
            for set in [&raw mut mask, &raw mut watched] {
                *set.cast::<c_ulong>().add(bit / c_ulong::BITS as usize) |=
                    1 << (bit % c_ulong::BITS as usize);
            }
        }
        let fd = match SIGNALS
            .get()
            .filter(|_| SIGNALS_WATCHED.load(SeqCst) == signals)
        {
            Some(fd) => fd,
            // There is no signalfd for this set of signals. An existing one may be shared with a
            // forked child, so create a new one instead of changing it.
            None => {
                let new = checked(libc::signalfd(-1, &watched, libc::SFD_CLOEXEC)).ok()?;
                let fd = SIGNALS.replace(OwnedFd::from_raw_fd(new).into()).ok()?;
                SIGNALS_WATCHED.store(signals, SeqCst);
                fd
            }
        };
        Some((watch(fd.as_raw_fd(), libc::POLLIN), mask))
    }
}
