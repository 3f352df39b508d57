//! `libipxsock.so`: the C library's socket calls, with IPX behind stand-in addresses.
//!
//! A program that asks for an IP socket gets the kernel's, and its IP traffic never leaves that.
//!
//! - A listener or a UDP socket that the node's peers may reach gains a *companion*: a hidden pair
//!   with the daemon. Calls that receive or wait look at both.
//! - A TCP socket that connects to one of the node's peers is *replaced* by a pair, under the same
//!   descriptor. So is an `AF_IPX` socket, once it binds.
//!
//! `docs/architecture.md` gives the reasons. Each module uses only those above it here:
//!
//! | Module | Job |
//! |---|---|
//! | `base` | the C library, the kernel, and the program's buffers |
//! | `process` | what there is once in a process: the descriptor table, the session, the policy |
//! | `sockets` | what each kind of socket does |
//! | `direct` | `AF_IPX` and `AF_UNSPEC` sockets |
//! | `names` | look-ups, and the interface `ipx0` |
//! | `calls` | the exported socket and descriptor calls |
//!
//! This code runs inside other people's programs, and in their signal handlers. So it starts no
//! thread, and outside `names` and its constructor it does not use the heap. It never calls a
//! function that it exports: it makes a direct system call, or calls the C library's own.

mod af_ipx;
mod calls;
mod names;
mod process;
mod sockets;
mod sys;

/// Servers clear their environment, drop privilege and chroot, so this cannot wait for first use.
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn load() {
        let errno = sys::result::errno();
        sys::real::find_all();
        process::forks::start(sockets::companion::waiters::forget_other_threads);
        process::policy::start();
        process::daemon::start();
        calls::stdio::redirect();
        sys::result::set_errno(errno);
    }
    load
};
