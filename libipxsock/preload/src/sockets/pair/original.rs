//! When a program connects a socket through the node, a pair replaces the kernel socket, which is
//! called the *original*. If the original may be needed again, this module keeps it open until the
//! handshake is known to have succeeded.
//!
//! If the attempt to connect fails, each [holder](crate::sockets::identify) puts its own duplicate
//! of the original back in place of the pair. The holders then still share one socket, whatever the
//! program does with it next.
//!
//! The [crate root](crate) defines *pair*, *hidden* and *slot*.

use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::SeqCst;

use ipxcontrol::Descriptor;

use crate::process::table::Slot;
use crate::process::{forks, hidden};

/// Stores a hidden duplicate of `original` in `slot`, if a descriptor is free for it.
pub fn keep(slot: &Slot, original: BorrowedFd) {
    release(slot);
    let kept = hidden::duplicate(original).and_then(hidden::keep);
    slot.original.store(kept.unwrap_or(0), SeqCst);
}

/// Stores a hidden duplicate of `from`'s original, if it has one, in `to`. `to` is the slot of a
/// descriptor that the program has just duplicated from `from`'s descriptor.
pub fn copy(from: &Slot, to: &Slot) {
    if let fd @ 1.. = from.original.load(SeqCst)
        && hidden::is_hidden(fd)
    {
        // SAFETY: `is_hidden` has just confirmed that the descriptor is open, and it is only
        // duplicated.
        keep(to, unsafe { BorrowedFd::borrow_raw(fd) });
    }
}

/// Removes the original from `slot`, and returns it. In a child of `vfork`, this does nothing and
/// returns `None`, because `slot` is in memory that the parent still uses.
pub fn take(slot: &Slot) -> Option<Descriptor> {
    if slot.original.load(SeqCst) == 0 || forks::shares_parents_memory() {
        return None;
    }
    hidden::take(Some(slot.original.swap(0, SeqCst)).filter(|&fd| fd != 0)?)
}

/// Closes the original, if `slot` has one.
pub fn release(slot: &Slot) {
    take(slot);
}
