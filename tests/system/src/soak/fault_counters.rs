//! Counters from which a flow learns whether a fault overlapped one of its transfers.

use std::sync::atomic::{AtomicU64, Ordering};

/// One counter for each target of a fault.
#[derive(Default)]
pub struct FaultCounters {
    /// Faults of every kind.
    pub any: FaultCounter,
    /// Each flow kills its own client when this counter changes.
    pub clients: FaultCounter,
    /// Restarts of the *victim*: the one nginx that the soak kills.
    pub victim: FaultCounter,
    /// Restarts of gamma's daemon.
    pub gamma: FaultCounter,
}

/// Incremented at the start and at the end of each fault, so it is odd during a fault.
#[derive(Default)]
pub struct FaultCounter(AtomicU64);

impl FaultCounter {
    /// Runs `fault`, and marks a fault as in progress meanwhile.
    pub fn during(&self, fault: impl FnOnce()) {
        self.0.fetch_add(1, Ordering::SeqCst);
        fault();
        self.0.fetch_add(1, Ordering::SeqCst);
    }

    /// Returns a closure that tells whether a fault has been in progress at any time since this call.
    pub fn watch(&self) -> impl Fn() -> bool + use<'_> {
        let before = self.0.load(Ordering::SeqCst);
        move || before % 2 == 1 || self.0.load(Ordering::SeqCst) != before
    }
}
