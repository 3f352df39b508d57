//! The timeout of a call such as `poll`. The library may have to wait several times within one such
//! call, and all the waits together must keep to the program's timeout.

use std::cell::Cell;
use std::ffi::c_int;
use std::time::{Duration, Instant};

/// A `timespec` with 64-bit fields on every architecture: seconds, and then nanoseconds.
pub type Timespec64 = [i64; 2];

/// A timeout in one of the forms that C calls take.
pub trait Timeout: Copy {
    /// What is left of the timeout after `elapsed`.
    fn less(self, elapsed: Duration) -> Self;
}

/// Milliseconds, or a negative number for no timeout.
impl Timeout for c_int {
    fn less(self, elapsed: Duration) -> Self {
        // Round the elapsed time down, so that the call never returns early.
        let elapsed = c_int::try_from(elapsed.as_millis()).unwrap_or(c_int::MAX);
        if self < 0 {
            self
        } else {
            (self - elapsed).max(0)
        }
    }
}

impl Timeout for Timespec64 {
    fn less(self, elapsed: Duration) -> Self {
        // On a 32-bit architecture, the upper half of the nanoseconds is padding, which the cast to
        // `u32` discards.
        let left = Duration::new(self[0] as u64, self[1] as u32).saturating_sub(elapsed);
        [left.as_secs() as i64, left.subsec_nanos().into()]
    }
}

impl Timeout for libc::timespec {
    fn less(mut self, elapsed: Duration) -> Self {
        let [seconds, nanoseconds] = [self.tv_sec as _, self.tv_nsec as _].less(elapsed);
        (self.tv_sec, self.tv_nsec) = (seconds as _, nanoseconds as _);
        self
    }
}

/// Gives the first wait of a call the program's timeout, and each later wait what is left of it.
pub struct Countdown<T> {
    started: Cell<Option<Instant>>,
    /// Storage for the result of [`Countdown::pointer`].
    left: Cell<Option<T>>,
}

impl<T: Timeout> Countdown<T> {
    pub fn new() -> Self {
        Self {
            started: Cell::new(None),
            left: Cell::new(None),
        }
    }

    /// The time since the first wait began, or `None` if this is the first.
    fn elapsed(&self) -> Option<Duration> {
        let (started, now) = (self.started.get(), Instant::now());
        self.started.set(started.or(Some(now)));
        Some(now - started?)
    }

    /// The timeout for the next wait, in a call that takes a pointer to it.
    ///
    /// # Safety
    /// `timeout` must be null or readable, except for the first wait. For that wait this returns
    /// the pointer unread, so that an invalid timeout gets the kernel's error.
    pub unsafe fn pointer(&self, timeout: *const T) -> *const T {
        let Some(elapsed) = (!timeout.is_null()).then(|| self.elapsed()).flatten() else {
            return timeout;
        };
        // SAFETY: the caller meets this function's safety requirements. A `Cell` is not shared
        // between threads, and no reference to its contents outlives this block.
        unsafe { (*self.left.as_ptr()).insert(timeout.read_unaligned().less(elapsed)) }
    }
}

impl Countdown<c_int> {
    /// The timeout for the next wait, in a call that takes milliseconds.
    pub fn millis(&self, timeout: c_int) -> c_int {
        let elapsed = (timeout > 0).then(|| self.elapsed()).flatten();
        elapsed.map_or(timeout, |elapsed| timeout.less(elapsed))
    }
}
