//! `select` and `pselect`, which also wait on companions.

use std::ffi::{c_int, c_ulong};
use std::ptr::null_mut;

use ipxcontrol::Descriptor;
use libc::{fd_set, sigset_t, timespec, timeval};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Resource, getrlimit};

use super::poll::{is_send_blocked, queue_of};
use crate::base::edge::{Result, Stop, answer, checked};
use crate::base::scratch::Scratch;
use crate::base::{kernel, real};
use crate::process::table::{self, Marks};
use crate::sockets::companion::{self, Companion};

const WORD: usize = c_ulong::BITS as usize;

/// A set with room for the companions, whose numbers may be beyond `FD_SETSIZE`.
type Set = Scratch<c_ulong, { 2 * libc::FD_SETSIZE / WORD }>;

fn contains(set: &[c_ulong], fd: c_int) -> bool {
    set.get(fd as usize / WORD)
        .is_some_and(|word| word >> (fd as usize % WORD) & 1 != 0)
}

fn assign(set: &mut [c_ulong], fd: c_int, is_member: bool) {
    if let Some(word) = set.get_mut(fd as usize / WORD) {
        *word =
            *word & !(1 << (fd as usize % WORD)) | c_ulong::from(is_member) << (fd as usize % WORD);
    }
}

fn members(set: &[c_ulong], count: usize) -> impl Iterator<Item = c_int> {
    let words = set.iter().enumerate().filter(|(_, word)| **word != 0);
    (words.flat_map(|(index, _)| index * WORD..(index + 1) * WORD))
        .filter(move |&fd| fd < count && contains(set, fd as c_int))
        .map(|fd| fd as c_int)
}

/// Programs pass their limit on descriptors with an ordinary `fd_set`. The kernel lets that pass, since
/// it looks no further than its own table.
fn true_count(count: usize) -> usize {
    let is_the_limit = || {
        getrlimit(Resource::Nofile)
            .current
            .is_some_and(|limit| count as u64 >= limit)
    };
    match count > libc::FD_SETSIZE && is_the_limit() {
        true => count.min(kernels_table_size().unwrap_or(libc::FD_SETSIZE)),
        false => count,
    }
}

/// The line `FDSize` of the process's status.
#[cold]
fn kernels_table_size() -> Option<usize> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC;
    let file: Descriptor = rustix::fs::open(c"/proc/self/status", flags, Mode::empty())
        .ok()?
        .into();
    let mut status = [0; 512];
    rustix::io::read(&file, &mut status).ok()?;
    let size =
        (status.split(|&byte| byte == b'\n')).find_map(|line| line.strip_prefix(b"FDSize:"))?;
    str::from_utf8(size).ok()?.trim().parse().ok()
}

/// Runs `wait` on copies of the program's three sets that have the companions in them too.
///
/// # Safety
/// `count` and `sets` are as `select` requires.
unsafe fn with_companions(
    count: c_int,
    sets: [*mut fd_set; 3],
    wait: impl Fn(c_int, [*mut fd_set; 3]) -> c_int,
) -> Result<c_int> {
    let count = true_count(count.try_into().map_err(|_| Stop::NotOurs)?);
    let words = |set: *mut fd_set| match set.is_null() {
        true => &[][..],
        // SAFETY: the caller's promise. A program may pass one set twice, so none is borrowed to be changed.
        false => unsafe { std::slice::from_raw_parts(set.cast::<c_ulong>(), count.div_ceil(WORD)) },
    };
    // SAFETY: the descriptors are the program's.
    let queues =
        |set| members(words(set), count).filter_map(|fd| Some((fd, unsafe { queue_of(fd) }?)));
    let [read, write, _] = sets;
    let highest = queues(read)
        .chain(queues(write))
        .map(|(_, queue)| queue as usize)
        .max();
    let wider = count.max(highest.ok_or(Stop::NotOurs)? + 1);

    let new = || Set::new(0, wider.div_ceil(WORD));
    let mut copies = [new()?, new()?, new()?];
    for (copy, set) in copies.iter_mut().zip(sets) {
        members(words(set), count).for_each(|fd| assign(copy, fd, true));
    }
    queues(read).for_each(|(_, queue)| assign(&mut copies[0], queue, true));
    for (fd, queue) in queues(write).filter(|&(fd, _)| is_send_blocked(fd)) {
        assign(&mut copies[1], fd, false);
        assign(&mut copies[1], queue, true);
    }
    let woken = checked(wait(
        wider as c_int,
        copies.each_mut().map(|copy| copy.as_mut_ptr().cast()),
    ))?;

    let mut results = [new()?, new()?, new()?];
    for ((result, copy), set) in results.iter_mut().zip(&copies).zip(sets) {
        for fd in members(words(set), count) {
            assign(
                result,
                fd,
                contains(copy, fd) || is_companion_ready(fd, copy),
            );
        }
    }
    let ready: usize = results
        .iter()
        .map(|result| members(result, count).count())
        .sum();
    if ready == 0 && woken > 0 {
        // SAFETY: the caller's promise. Each round takes a companion away, so this ends.
        return unsafe { with_companions(count as c_int, sets, wait) };
    }
    for (result, set) in results.iter().zip(sets).filter(|(_, set)| !set.is_null()) {
        // SAFETY: the caller's promise.
        unsafe {
            set.cast::<c_ulong>()
                .copy_from(result.as_ptr(), count.div_ceil(WORD))
        };
    }
    Ok(ready as c_int)
}

/// Whether the companion of `fd` is in `set`, for another reason than that its daemon has gone.
fn is_companion_ready(fd: c_int, set: &[c_ulong]) -> bool {
    let Some((slot, companion)) =
        table::slot(fd).and_then(|slot| Some((slot, Companion::of(slot)?)))
    else {
        return false;
    };
    let is_ready = contains(set, companion.number());
    // A call that does not block takes no harm from a false alarm, and finds the hang-up itself.
    let may_block =
        !slot.is_private() || slot.has(Marks::TRAITS_CHANGED) || !slot.has(Marks::NONBLOCK);
    if is_ready && may_block && kernel::has_hung_up(companion.queue()) {
        companion::remove(slot);
        return false;
    }
    is_ready
}

/// # Safety
/// `count` and `sets` are as `select` requires.
pub(super) unsafe fn select_by(
    count: c_int,
    sets: [*mut fd_set; 3],
    wait: impl Fn(c_int, [*mut fd_set; 3]) -> c_int,
) -> c_int {
    if sets == [null_mut(); 3] {
        return wait(count, sets);
    }
    // SAFETY: the caller's promise.
    answer(
        || unsafe { with_companions(count, sets, &wait) },
        || wait(count, sets),
    )
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn select(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    timeout: *mut timeval,
) -> c_int {
    // SAFETY: the program's arguments as it gave them, or with sets of ours.
    unsafe {
        select_by(count, [read, write, except], |count, [a, b, c]| {
            real::select(count, a, b, c, timeout)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn pselect(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the program's arguments as it gave them, or with sets of ours.
    unsafe {
        select_by(count, [read, write, except], |count, [a, b, c]| {
            real::pselect(count, a, b, c, timeout, mask)
        })
    }
}
