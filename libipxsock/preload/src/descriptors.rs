//! The few things that must be known of a descriptor without a system call.
//!
//! They are only hints, checked before they are acted on, so a close need not be noticed.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};

use ipxcontrol::{Address, Kind, Label, Local, SocketKey};
use once_cell::race::OnceBox;

use crate::blank::Blank;
use crate::edge::guarded;

const PAGE_LEN: usize = 1024;

/// Enough for Linux's usual ceiling of 2^20 descriptors.
static PAGES: [OnceBox<Vec<Hints>>; 1024] = [const { OnceBox::new() }; 1024];

static SIGHTINGS: AtomicU64 = AtomicU64::new(1);

#[derive(Default)]
struct Hints {
    /// Not 0 if it may be one of our UDP sockets, whose datagrams even `read` must take out of
    /// envelopes. Each time that it is seen to be one, this gets a new value.
    sighting: AtomicU64,
    /// It may be one of our connections, and a write on that may have been cut short.
    may_be_stream: AtomicBool,
    has_long_write: AtomicBool,
    /// Its latest registration with epoll, which a swap would silently drop.
    epoll: AtomicI32,
    events: AtomicU32,
    data: AtomicU64,
}

fn hints(fd: c_int) -> Option<&'static Hints> {
    PAGES
        .get(fd as usize / PAGE_LEN)?
        .get()?
        .get(fd as usize % PAGE_LEN)
}

fn hints_to_write(fd: c_int) -> Option<&'static Hints> {
    let new_page = || {
        Box::new(
            std::iter::repeat_with(Hints::default)
                .take(PAGE_LEN)
                .collect(),
        )
    };
    PAGES.get(fd as usize / PAGE_LEN)?.get_or_init(new_page);
    hints(fd)
}

/// The label of a descriptor that this library made.
///
/// The Rust client's sockets have native addresses and speak to the daemon themselves.
pub fn label(fd: c_int) -> Option<Label> {
    let label = Label::of(fd)?;
    match label.kind {
        Kind::Datagram(Local::Native(_))
        | Kind::Listener(Local::Native(_))
        | Kind::Stream {
            local: Address::Native(_),
            ..
        }
        | Kind::Failed { .. }
        | Kind::Finished => return None,
        Kind::Datagram(_)
        | Kind::Stream {
            local: Address::Spx(_),
            ..
        } => hints_to_write(fd)?
            .sighting
            .store(SIGHTINGS.fetch_add(1, Relaxed), Relaxed),
        Kind::Stream { .. } => note_stream(fd),
        Kind::Listener(_) => {}
    }
    Some(label)
}

pub fn note_stream(fd: c_int) {
    if let Some(hints) = hints_to_write(fd) {
        hints.may_be_stream.store(true, Relaxed);
    }
}

/// A Unix socket takes up to 32 KiB in one piece, so a shorter write is never cut short.
pub fn note_write(fd: c_int, len: impl FnOnce() -> usize) {
    if let Some(hints) =
        hints(fd).filter(|hints| hints.may_be_stream.load(Relaxed) && len() > 32 << 10)
    {
        hints.has_long_write.store(true, Relaxed);
    }
}

/// Whether there has been a long write since this was last asked.
pub fn take_long_write(fd: c_int) -> bool {
    hints(fd).is_some_and(|hints| hints.has_long_write.swap(false, Relaxed))
}

pub fn may_be_datagram(fd: c_int) -> bool {
    hints(fd).is_some_and(|hints| hints.sighting.load(Relaxed) != 0)
}

/// The key and binding of one of our datagram or SPX sockets. For any other descriptor it makes no system call.
pub fn datagram(fd: c_int) -> Option<(SocketKey, Local)> {
    let sighting = &hints(fd)?.sighting;
    let last = Some(sighting.load(Relaxed)).filter(|&last| last != 0)?;
    match label(fd).map(|label| (label.key, label.kind)) {
        Some((key, Kind::Datagram(local))) => return Some((key, local)),
        Some((
            key,
            Kind::Stream {
                local: Address::Spx(local),
                ..
            },
        )) => return Some((key, Local::Spx(local.port))),
        _ => {}
    }
    // Unless another thread has made it one of ours since we looked.
    let _ = sighting.compare_exchange(last, 0, Relaxed, Relaxed);
    None
}

/// Takes note of what a descriptor number has come to mean.
pub fn note(fd: c_int) {
    let _ = guarded(|| Ok(label(fd)));
}

/// The same, for one that came from another process.
pub fn note_foreign(fd: c_int) {
    let _ = guarded(|| {
        if label(fd).is_none() {
            Blank::note(fd);
        }
        Ok(())
    });
}

pub fn note_inherited() {
    match std::fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .for_each(note_foreign),
        // Launchers put a socket on a low number.
        Err(_) => (0..64).for_each(note_foreign),
    }
}

pub fn note_registration(fd: c_int, epoll: c_int, event: libc::epoll_event) {
    if let Some(hints) = hints_to_write(fd) {
        hints.epoll.store(epoll, Relaxed);
        hints.events.store(event.events, Relaxed);
        hints.data.store(event.u64, Relaxed);
    }
}

/// The epoll instance that `fd` last joined, and how.
pub fn registration(fd: c_int) -> Option<(c_int, libc::epoll_event)> {
    let hints = hints(fd)?;
    let event = libc::epoll_event {
        events: hints.events.load(Relaxed),
        u64: hints.data.load(Relaxed),
    };
    Some((hints.epoll.load(Relaxed), event))
}
