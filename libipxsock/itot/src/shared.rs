//! Lets threads wait on one connection. Whichever waits first watches the sockets for all of them.

use std::io;
use std::os::fd::AsFd;
use std::time::Instant;

use ipxstack_itot::{Channel, Refusal};
use nix::poll::PollFlags;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::driver::Driver;
use crate::wait::{Bell, earliest, wait};

#[derive(Debug)]
pub(crate) struct Shared {
    state: Mutex<State>,
    /// Wakes the threads that do not watch.
    changed: Condvar,
    /// Wakes the one that does.
    bell: Bell,
}

#[derive(Debug)]
struct State {
    driver: Driver,
    is_watched: bool,
    /// What the other threads last knew.
    known: Outlook,
}

/// All that a thread can be waiting for. While it stays the same, none need wake.
#[derive(Debug, PartialEq, Eq)]
struct Outlook {
    interest: [PollFlags; 2],
    deadline: Option<Instant>,
    has_event: bool,
    has_expedited: bool,
    can_send: Result<(), Refusal>,
    can_send_expedited: Result<Channel, Refusal>,
    flushed: [Result<bool, Refusal>; 2],
    is_over: bool,
}

impl Outlook {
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

impl Shared {
    pub fn new(driver: Driver) -> io::Result<Self> {
        Ok(Self {
            state: Mutex::new(State {
                known: Outlook::of(&driver),
                driver,
                is_watched: false,
            }),
            changed: Condvar::new(),
            bell: Bell::new()?,
        })
    }

    /// Does `work`, and then what the machine asks for.
    pub fn with<T>(&self, work: impl FnOnce(&mut Driver) -> T) -> T {
        let mut state = self.state.lock();
        let result = work(&mut state.driver);
        self.run(&mut state);
        result
    }

    /// Serves the connection until `attempt` gives something, or the deadline has passed.
    pub fn until<T>(
        &self,
        deadline: Option<Instant>,
        mut attempt: impl FnMut(&mut Driver) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let mut state = self.state.lock();
        // Otherwise expedited data would wait for as long as calls succeed at once.
        state.driver.read(Channel::Expedited);
        self.run(&mut state);
        let mut is_late = false;
        loop {
            let result = attempt(&mut state.driver);
            let seen = Outlook::of(&state.driver);
            self.run(&mut state);
            let has_changed = state.known != seen;
            if result.is_some() || is_late && !has_changed {
                return Ok(result);
            }
            if has_changed {
                continue;
            }
            match (state.is_watched, deadline) {
                (false, _) => self.watch(&mut state, deadline)?,
                (true, Some(deadline)) => drop(self.changed.wait_until(&mut state, deadline)),
                (true, None) => self.changed.wait(&mut state),
            }
            is_late = deadline.is_some_and(|deadline| deadline <= Instant::now());
        }
    }

    fn run(&self, state: &mut State) {
        state.driver.run();
        let outlook = Outlook::of(&state.driver);
        if outlook != state.known {
            state.known = outlook;
            self.changed.notify_all();
            if state.is_watched {
                self.bell.ring();
            }
        }
    }

    fn watch(&self, state: &mut MutexGuard<State>, deadline: Option<Instant>) -> io::Result<()> {
        let deadline = earliest([deadline, state.driver.deadline()]);
        let sockets = Channel::BOTH.map(|channel| Some((channel, state.driver.watched(channel)?)));
        let sockets = sockets.iter().flatten();
        let watched = (sockets.clone()).map(|(_, (socket, events))| (socket.as_fd(), *events));

        state.is_watched = true;
        let watched = std::iter::once(self.bell.watch()).chain(watched);
        let ready = MutexGuard::unlocked(state, || wait(watched, deadline));
        state.is_watched = false;
        // This thread may be about to leave, and then another must take over.
        self.changed.notify_all();

        let ready = ready?;
        if !ready[0].is_empty() {
            self.bell.silence();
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
