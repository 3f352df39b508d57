//! `libipxsock.so`: replacements for libc's socket calls, which put unmodified programs on IPX.
//!
//! A program that asks for an IP socket gets a real kernel socket, and its ordinary IP traffic
//! always uses that socket. The *node* is the `ipxtap` daemon with its IPX stack. Traffic through
//! the node uses a Unix socket *pair* whose other end the daemon holds. *The node's peers* are all
//! the hosts that a program reaches that way: any IPX host, and any host on a subnet on which the
//! stack runs its own IPv4 (a link's `ipv4=`). A program that knows only IP refers to an IPX host
//! by its *stand-in*, an IP address that represents the host. An IPv4 stand-in is *leased* from a
//! pool.
//!
//! A pair is attached to the program's socket in one of two ways:
//!
//! - A TCP socket that connects to one of the node's peers is *replaced* by a pair, under the same
//!   descriptor number. So is an `AF_IPX` socket for TCP or *SPX* (Novell's reliable, message-based
//!   transport), once it listens or connects. An `AF_IPX` datagram socket is a pair from the start.
//! - A listener or UDP socket can serve both ordinary IP and the node's peers. To do so, it gains a
//!   *companion*: a pair under a hidden descriptor. Calls that receive or wait check both the
//!   kernel socket and the companion.
//!
//! *The program* is the code into which the library is loaded. A *hidden* descriptor is one that
//! the library opens for itself. A *holder* of a socket is any descriptor that refers to it, in any
//! process. A socket is *private* if this process created it and it can have no other holder.
//!
//! A pair's *metadata* is its kind, its addresses and its *key*, which identifies the socket to the
//! daemon. The metadata is encoded in the pair's Unix address. The *table* caches what this process
//! knows about its descriptors, in one *slot* for each.
//!
//! `docs/architecture.md` gives the reasons for this design. Start reading at `calls::connect`, and
//! follow it into `sockets::connect`. Each module uses only the ones above it in this table:
//!
//! | Module | Contents |
//! |---|---|
//! | `sys` | libc's own functions, queries to the kernel, and access to the program's buffers |
//! | `process` | per-process state: descriptor table, control connection, `ipx run`'s flags |
//! | `sockets` | the behaviour of each kind of socket |
//! | `af_ipx` | `AF_IPX` and `AF_UNSPEC` sockets |
//! | `names` | name look-ups, and the virtual interface `ipx0` |
//! | `calls` | the exported socket and descriptor functions |
//!
//! This code runs inside other programs, including their signal handlers. It therefore starts no
//! thread, and allocates only at start-up, in `names`, in `system` and `popen`, and to open a file
//! of `/proc/net/ipx`. Its calls fit on the smallest call stack that a thread can have. It never
//! calls libc by a name that it exports itself: it makes a direct system call, or calls libc's
//! version through `sys::real`.

mod af_ipx;
mod calls;
mod names;
mod process;
mod sockets;
mod sys;

/// Initialises the library when it is loaded. Waiting for the first socket call would be too late,
/// because by then a server may have cleared its environment, dropped privilege or called `chroot`.
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn load() {
        let errno = sys::result::errno();
        sys::real::find_all();
        process::forks::start(sockets::companion::waiters::forget_other_threads);
        process::environment::inherit_sandbox();
        process::helper::start();
        process::policy::start();
        process::daemon::start();
        process::environment::start();
        calls::stdio::redirect();
        sys::result::set_errno(errno);
    }
    load
};
