//! Lets several threads block on one ISO transport connection. That connection has one TCP
//! connection for normal data, and may have a second one for expedited (urgent) data.
//!
//! The first thread that must wait polls the sockets on behalf of all. The others sleep on a
//! condition variable, and one of them takes over when the polling thread returns to its caller.

use std::io;
use std::os::fd::AsFd;
use std::time::Instant;

use ipxstack_itot::{Channel, RequestError};
use nix::poll::PollFlags;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::driver::Driver;
use crate::wait::{Waker, earliest, wait};

/// A [`Driver`] (one connection's state machine and sockets) that several threads may use.
#[derive(Debug)]
pub(crate) struct SharedDriver {
    state: Mutex<State>,
    /// Wakes the threads that are not polling.
    changed: Condvar,
    /// Wakes the polling thread.
    waker: Waker,
}

#[derive(Debug)]
struct State {
    driver: Driver,
    /// Whether a thread is in `poll`, with the lock released.
    is_polling: bool,
    /// The conditions as they were when the waiting threads were last woken.
    last_snapshot: Snapshot,
}

/// Every condition that a thread can wait for. While these stay the same, no thread needs waking.
#[derive(Debug, PartialEq, Eq)]
struct Snapshot {
    /// The poll events that each of the two TCP connections waits for.
    interest: [PollFlags; 2],
    deadline: Option<Instant>,
    has_event: bool,
    has_expedited: bool,
    can_send: Result<(), RequestError>,
    can_send_expedited: Result<Channel, RequestError>,
    flushed: [Result<bool, RequestError>; 2],
    is_over: bool,
}

impl Snapshot {
    fn of(driver: &Driver) -> Self {
        let machine = &driver.machine;
        Self {
            interest: Channel::BOTH.map(|channel| driver.interest(channel)),
            deadline: driver.deadline(),
            has_event: machine.has_event(),
            has_expedited: machine.has_expedited(),
            can_send: machine.can_send(),
            can_send_expedited: machine.can_send_expedited(),
            flushed: Channel::BOTH.map(|channel| machine.is_flushed(channel)),
            is_over: machine.outcome().is_some(),
        }
    }
}

impl SharedDriver {
    pub fn new(driver: Driver) -> io::Result<Self> {
        Ok(Self {
            state: Mutex::new(State {
                last_snapshot: Snapshot::of(&driver),
                driver,
                is_polling: false,
            }),
            changed: Condvar::new(),
            waker: Waker::new()?,
        })
    }

    /// Runs `work` on the driver, and then does the I/O that results from it.
    pub fn with<T>(&self, work: impl FnOnce(&mut Driver) -> T) -> T {
        let mut state = self.state.lock();
        let result = work(&mut state.driver);
        self.run(&mut state);
        result
    }

    /// Drives the connection until `attempt` returns a value. Returns `None` if the deadline passes
    /// first.
    pub fn until<T>(
        &self,
        deadline: Option<Instant>,
        mut attempt: impl FnMut(&mut Driver) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let mut state = self.state.lock();
        // First read the TCP connection that carries expedited data. While normal data is
        // plentiful, `attempt` succeeds at once and nothing polls, so expedited data would
        // otherwise go unnoticed.
        state.driver.read(Channel::Expedited);
        self.run(&mut state);
        let mut has_timed_out = false;
        loop {
            let result = attempt(&mut state.driver);
            let before_io = Snapshot::of(&state.driver);
            self.run(&mut state);
            let has_changed = state.last_snapshot != before_io;
            // The I/O may have changed a condition, so that another attempt could succeed. Make
            // that attempt before waiting, and before reporting a time-out.
            if result.is_some() || has_timed_out && !has_changed {
                return Ok(result);
            }
            if has_changed {
                continue;
            }
            match (state.is_polling, deadline) {
                (false, _) => self.poll(&mut state, deadline)?,
                (true, Some(deadline)) => drop(self.changed.wait_until(&mut state, deadline)),
                (true, None) => self.changed.wait(&mut state),
            }
            has_timed_out = deadline.is_some_and(|deadline| deadline <= Instant::now());
        }
    }

    /// Does the driver's pending I/O, and wakes the waiting threads if any condition has changed.
    fn run(&self, state: &mut State) {
        state.driver.run();
        let snapshot = Snapshot::of(&state.driver);
        if snapshot != state.last_snapshot {
            state.last_snapshot = snapshot;
            self.changed.notify_all();
            if state.is_polling {
                self.waker.wake();
            }
        }
    }

    /// Polls the sockets with the lock released, and then handles those that are ready.
    fn poll(&self, state: &mut MutexGuard<State>, deadline: Option<Instant>) -> io::Result<()> {
        let deadline = earliest([deadline, state.driver.deadline()]);
        let sockets =
            Channel::BOTH.map(|channel| Some((channel, state.driver.poll_entry(channel)?)));
        let sockets = sockets.iter().flatten();
        let entries = (sockets.clone()).map(|(_, (socket, events))| (socket.as_fd(), *events));

        state.is_polling = true;
        let entries = std::iter::once(self.waker.poll_entry()).chain(entries);
        let ready = MutexGuard::unlocked(state, || wait(entries, deadline));
        state.is_polling = false;
        // This thread may be about to return, and then another thread must take over the polling.
        self.changed.notify_all();

        let ready = ready?;
        // Entry 0 is the waker, and the sockets follow it.
        if !ready[0].is_empty() {
            self.waker.clear();
        }
        for ((channel, _), events) in sockets.zip(&ready[1..]) {
            if !events.is_empty() {
                state.driver.on_ready(*channel);
            }
        }
        self.run(state);
        Ok(())
    }
}
