//! `select` and `pselect`, which also wait on [companions](crate::sockets::companion).

use std::ffi::{c_int, c_ulong};
use std::ptr::null_mut;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::Descriptor;
use libc::{fd_set, sigset_t, timespec, timeval};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Resource, getrlimit};

use super::poll::{companion_fd_of, is_send_blocked};
use crate::process::table::{self, LocalFlags};
use crate::sockets::companion::{self, Companion};
use crate::sys::countdown::Countdown;
use crate::sys::result::{CallError, Result, checked, ours_or_libc};
use crate::sys::small_array::SmallArray;
use crate::sys::{kernel, real};

/// The number of descriptors in one word of an `fd_set`.
const WORD: usize = c_ulong::BITS as usize;

/// The number of calls that skip the *preliminary poll* after it has found nothing. The preliminary
/// poll is a `select` with a zero timeout, made before the program's own wait.
///
/// The kernel scans descriptors in ascending order, and a companion usually has the highest number
/// in its set. So a blocking `select` adds wait-queue entries for every other descriptor before it
/// finds the companion's input. The preliminary poll adds none, so it saves that work when input is
/// already queued.
const WAITS_AFTER_A_MISS: u32 = 16;
/// How many more calls will skip the preliminary poll.
static WAITS_LEFT: AtomicU32 = AtomicU32::new(0);

/// The read, write and exception sets, with room for the companions, whose numbers may be beyond
/// `FD_SETSIZE`.
type Sets = SmallArray<c_ulong, { 3 * libc::FD_SETSIZE / WORD }>;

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

/// The descriptors in `set`, in ascending order.
fn members(set: &[c_ulong]) -> impl Iterator<Item = c_int> {
    set.iter().enumerate().flat_map(|(index, &word)| {
        let without_lowest = |&word: &c_ulong| Some(word & word.wrapping_sub(1));
        let rests = std::iter::successors(Some(word), without_lowest).take_while(|&rest| rest != 0);
        rests.map(move |rest| (index * WORD) as c_int + rest.trailing_zeros() as c_int)
    })
}

/// A descriptor that the program waits on, and its companion.
#[derive(Clone, Copy, Default)]
struct Watched {
    /// 0 for the read set, or 1 for the write set.
    set: usize,
    fd: c_int,
    companion_fd: c_int,
}

/// The number of bits that may be read from the program's sets. Some programs pass `RLIMIT_NOFILE`
/// as the count, with an ordinary `fd_set` that is shorter than that. That works because the kernel
/// limits the count to the current size of the process's descriptor table. The library must apply
/// the same limit.
fn effective_count(count: usize) -> usize {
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

/// The size of the kernel's descriptor table, from `FDSize` in `/proc/self/status`.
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
    let count = effective_count(count.try_into().map_err(|_| CallError::PassThrough)?);
    let words = |set: *mut fd_set| match set.is_null() {
        true => &[][..],
        // SAFETY: the caller meets this function's safety requirements. A program may pass one set
        // twice, so the sets are borrowed only immutably.
        false => unsafe { std::slice::from_raw_parts(set.cast::<c_ulong>(), count.div_ceil(WORD)) },
    };
    let watched = || {
        let own = |set: usize| {
            members(words(sets[set]))
                .take_while(|&fd| (fd as usize) < count)
                .map(move |fd| (set, fd))
        };
        // A companion matters for writing only if the last send found its buffer full.
        let wanted = own(0).chain(own(1).filter(|&(_, fd)| is_send_blocked(fd)));
        // SAFETY: the program passed these descriptors to the current call.
        let companion_fd_of = |fd| unsafe { companion_fd_of(fd) };
        wanted.filter_map(move |(set, fd)| {
            companion_fd_of(fd).map(|companion_fd| Watched {
                set,
                fd,
                companion_fd,
            })
        })
    };
    let found = Some(watched().count())
        .filter(|&found| found > 0)
        .ok_or(CallError::PassThrough)?;
    let mut companions = SmallArray::<_, 8>::new(Watched::default(), found)?;
    let found = companions
        .iter_mut()
        .zip(watched())
        .map(|(place, found)| *place = found)
        .count();
    let companions = &companions[..found];
    let count_with_companions = (companions.iter()).fold(count, |highest, found| {
        highest.max(found.companion_fd as usize + 1)
    });

    // The three copies are stored consecutively.
    let len = count_with_companions.div_ceil(WORD);
    let mut all = Sets::new(0, 3 * len)?;
    let (read, rest) = all.split_at_mut(len);
    let (write, except) = rest.split_at_mut(len);
    let mut copies = [read, write, except];
    for (copy, set) in copies.iter_mut().zip(sets.map(words)) {
        copy[..set.len()].copy_from_slice(set);
        // Clear the bits from `count` up, which the program did not ask about.
        if let Some(last) = copy.get_mut(count / WORD) {
            *last &= (1 << (count % WORD)) - 1;
        }
    }
    for &Watched {
        set,
        fd,
        companion_fd,
    } in companions
    {
        assign(copies[set], companion_fd, true);
        // In the read set, the companion is watched as well as the kernel socket. In the write set,
        // it replaces the kernel socket, whose own writability is irrelevant while the companion's
        // send buffer is full.
        assign(copies[set], fd, set == 0);
    }
    let pointers = [0, 1, 2].map(|set| match sets[set].is_null() {
        true => null_mut(),
        false => copies[set].as_mut_ptr().cast(),
    });
    let polls_first = WAITS_LEFT
        .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
        .is_err();
    let woken = checked(match polls_first {
        true => {
            let ([a, b, c], no_time) = (
                pointers,
                timespec {
                    tv_sec: 0,
                    tv_nsec: 0,
                },
            );
            // SAFETY: the sets are our copies, which have at least `count_with_companions` bits.
            unsafe {
                real::pselect(
                    count_with_companions as c_int,
                    a,
                    b,
                    c,
                    &no_time,
                    std::ptr::null(),
                )
            }
        }
        false => wait(count_with_companions as c_int, pointers),
    })?;
    if polls_first && woken == 0 {
        WAITS_LEFT.store(WAITS_AFTER_A_MISS, Relaxed);
    }

    for &Watched {
        set,
        fd,
        companion_fd,
    } in companions
    {
        if contains(copies[set], companion_fd) && check_companion_alive(fd) {
            assign(copies[set], fd, true);
        }
        assign(copies[set], companion_fd, false);
    }
    let ready: u32 = copies
        .iter()
        .flat_map(|copy| copy.iter())
        .map(|word| word.count_ones())
        .sum();
    if ready == 0 && (woken > 0 || polls_first) {
        // SAFETY: the caller meets this function's safety requirements. The recursion ends, because
        // each round either removed a dead companion, or made the preliminary poll, which the next
        // round skips.
        return unsafe { with_companions(count as c_int, sets, wait) };
    }
    for (copy, set) in copies.iter().zip(sets).filter(|(_, set)| !set.is_null()) {
        // SAFETY: the caller meets this function's safety requirements.
        unsafe {
            set.cast::<c_ulong>()
                .copy_from(copy.as_ptr(), count.div_ceil(WORD))
        };
    }
    Ok(ready as c_int)
}

/// Whether to report `fd` as ready, given that its companion is ready. If this function finds that
/// the companion has merely hung up because its daemon has exited, it removes the companion and
/// returns false.
fn check_companion_alive(fd: c_int) -> bool {
    let Some(slot) = table::slot(fd) else {
        return false;
    };
    // Skip the check if the library's own table shows for certain that the socket is non-blocking.
    // A spurious wake-up is then harmless, and the next receive detects the hang-up.
    if slot.is_private()
        && !slot.has(LocalFlags::FILE_FLAGS_CHANGED)
        && slot.has(LocalFlags::NONBLOCK)
    {
        return true;
    }
    let is_alive =
        Companion::of(slot).is_some_and(|companion| !kernel::has_hung_up(companion.fd()));
    if !is_alive {
        companion::remove(slot);
    }
    is_alive
}

/// Runs `wait`, which is a form of `select`, on the program's descriptors and their companions.
/// `wait` may run more than once, so each run must use only what is left of the timeout. Linux's
/// `select` updates its timeout in that way itself.
///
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
    // SAFETY: the caller meets this function's safety requirements.
    ours_or_libc(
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
    // SAFETY: these are the program's own arguments, except that the library may substitute the
    // sets.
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
    let left = Countdown::new();
    // SAFETY: these are the program's own arguments, except that the library may substitute the
    // sets and the timeout.
    unsafe {
        select_by(count, [read, write, except], |count, [a, b, c]| {
            real::pselect(count, a, b, c, left.pointer(timeout), mask)
        })
    }
}
