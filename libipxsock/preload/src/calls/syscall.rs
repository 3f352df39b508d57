//! `syscall`, which programs use for calls that their libc may lack. libuv makes `sendmmsg` and
//! `recvmmsg` this way. Each call is dispatched to this library's own function for it, if any.

use std::ffi::{c_int, c_long};

use super::{
    accept, addresses, bind, connect, descriptors, epoll, exec, options, poll, process, receive,
    select, send, socket, splice,
};
use crate::process::table::{LocalFlags, State};
use crate::process::{forks, wait};
use crate::sockets::lifetime;
use crate::sys::countdown::{Countdown, Timespec64};
use crate::sys::real;

#[cfg(target_arch = "x86")]
const SYS_PSELECT6_TIME64: c_long = 413;
#[cfg(target_arch = "x86")]
const SYS_PPOLL_TIME64: c_long = 414;

/// In C this function is variadic. Declaring six fixed arguments after `number` works, because
/// Linux's calling conventions pass variadic and fixed arguments in the same way.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    // The first argument as an int. It is a descriptor in most calls, but not in `socket`,
    // `socketpair`, `select` or `prctl`.
    let fd = a as c_int;
    // SAFETY: these are the program's own arguments, passed to the function for the same call.
    unsafe {
        let c_library = || real::syscall(number, a, b, c, d, e, f);
        // This library may wait several times for one call, so each wait must get only what is left
        // of the timeout. For `ppoll` and every form of `select`, the kernel itself writes the time
        // left back to the argument. `poll` and the epoll waits need a `Countdown`.
        let poll = |fds, count, timeout| {
            real::syscall(number, fds as usize, count as usize, timeout, d, e, f) as c_int
        };
        let ppoll = |fds, count| poll(fds, count, c);
        let epoll_wait = |timeout| real::syscall(number, a, b, c, timeout, e, f) as c_int;
        let left = Countdown::new();
        let millis = |timeout: usize| left.millis(timeout as c_int) as usize;
        let select = |count, [read, write, except]: [*mut libc::fd_set; 3]| {
            real::syscall(
                number,
                count as usize,
                read as usize,
                write as usize,
                except as usize,
                e,
                f,
            ) as c_int
        };
        match number {
            libc::SYS_socket => socket::socket(fd, b as _, c as _).into(),
            libc::SYS_socketpair => socket::socketpair(fd, b as _, c as _, d as _).into(),
            libc::SYS_bind => bind::bind(fd, b as _, c as _).into(),
            libc::SYS_listen => bind::listen(fd, b as _).into(),
            libc::SYS_shutdown => bind::shutdown(fd, b as _).into(),
            libc::SYS_connect => connect::connect(fd, b as _, c as _).into(),
            #[cfg(not(target_arch = "x86"))]
            libc::SYS_accept => accept::accept(fd, b as _, c as _).into(),
            libc::SYS_accept4 => accept::accept4(fd, b as _, c as _, d as _).into(),
            libc::SYS_getsockname => addresses::getsockname(fd, b as _, c as _).into(),
            libc::SYS_getpeername => addresses::getpeername(fd, b as _, c as _).into(),
            libc::SYS_setsockopt => options::setsockopt(fd, b as _, c as _, d as _, e as _).into(),
            libc::SYS_getsockopt => options::getsockopt(fd, b as _, c as _, d as _, e as _).into(),

            libc::SYS_write if send::may_be_ours(fd) => send::write(fd, b as _, c) as c_long,
            libc::SYS_writev if send::may_be_ours(fd) => send::writev(fd, b as _, c as _) as c_long,
            libc::SYS_pwritev2 if send::may_be_ours(fd) => {
                send::pwritev2(fd, b as _, c as _, d as _, f as _) as c_long
            }
            libc::SYS_sendto => send::send_one(fd, b as _, c, d as _, e as _, f as _) as c_long,
            libc::SYS_sendmsg => send::sendmsg(fd, b as _, c as _) as c_long,
            libc::SYS_sendmmsg => send::sendmmsg(fd, b as _, c as _, d as _).into(),
            libc::SYS_sendfile => splice::sendfile(fd, b as _, c as _, d) as c_long,
            libc::SYS_splice => splice::splice(fd, b as _, c as _, d as _, e, f as _) as c_long,

            libc::SYS_read => receive::read_one(fd, b as _, c, || c_library() as isize) as c_long,
            libc::SYS_readv if send::may_be_ours(fd) => {
                receive::readv(fd, b as _, c as _) as c_long
            }
            libc::SYS_preadv2 if send::may_be_ours(fd) => {
                receive::preadv2(fd, b as _, c as _, d as _, f as _) as c_long
            }
            libc::SYS_recvfrom => {
                receive::recvfrom(fd, b as _, c, d as _, e as _, f as _) as c_long
            }
            libc::SYS_recvmsg => receive::recvmsg(fd, b as _, c as _) as c_long,
            libc::SYS_recvmmsg => receive::recvmmsg(fd, b as _, c as _, d as _, e as _).into(),

            libc::SYS_close => descriptors::close_with(fd, || c_library() as c_int).into(),
            libc::SYS_close_range => descriptors::close_range(a as _, b as _, c as _).into(),
            libc::SYS_dup => descriptors::dup(fd).into(),
            libc::SYS_dup3 => descriptors::dup3(fd, b as _, c as _).into(),
            libc::SYS_fcntl => descriptors::fcntl(fd, b as _, c).into(),
            libc::SYS_ioctl if send::may_be_ours(fd) => descriptors::ioctl(fd, b as _, c).into(),

            libc::SYS_ppoll => poll::poll_by(a as _, b as _, ppoll).into(),
            libc::SYS_pselect6 => select::select_by(fd, [b as _, c as _, d as _], select).into(),
            libc::SYS_epoll_ctl => epoll::epoll_ctl(fd, b as _, c as _, d as _).into(),
            libc::SYS_epoll_pwait => {
                epoll::wait_and_merge(fd, b as _, || epoll_wait(millis(d))).into()
            }
            libc::SYS_epoll_pwait2 => {
                let left = Countdown::<Timespec64>::new();
                epoll::wait_and_merge(fd, b as _, || epoll_wait(left.pointer(d as _) as usize))
                    .into()
            }
            // Newer architectures have only the forms above.
            #[cfg(any(target_arch = "x86_64", target_arch = "x86"))]
            libc::SYS_dup2 => descriptors::dup2(fd, b as _).into(),
            #[cfg(any(target_arch = "x86_64", target_arch = "x86"))]
            libc::SYS_poll => {
                poll::poll_by(a as _, b as _, |fds, count| poll(fds, count, millis(c))).into()
            }
            #[cfg(target_arch = "x86_64")]
            libc::SYS_select => select::select_by(fd, [b as _, c as _, d as _], select).into(),
            #[cfg(any(target_arch = "x86_64", target_arch = "x86"))]
            libc::SYS_epoll_wait => {
                epoll::wait_and_merge(fd, b as _, || epoll_wait(millis(d))).into()
            }
            #[cfg(target_arch = "x86")]
            libc::SYS_fcntl64 => descriptors::fcntl64(fd, b as _, c).into(),
            #[cfg(target_arch = "x86")]
            SYS_PPOLL_TIME64 => poll::poll_by(a as _, b as _, ppoll).into(),
            #[cfg(target_arch = "x86")]
            libc::SYS__newselect | SYS_PSELECT6_TIME64 => {
                select::select_by(fd, [b as _, c as _, d as _], select).into()
            }

            libc::SYS_execve => exec::execve(a as _, b as _, c as _).into(),
            libc::SYS_execveat => exec::execveat(fd, b as _, c as _, d as _, e as _).into(),
            libc::SYS_prctl => process::prctl(fd, b, c, d, e).into(),
            _ => record_effect(number, a, c_library()),
        }
    }
}

/// Records the effect of a call that the library only observes, and returns its result. `first` is
/// the call's first argument.
fn record_effect(number: c_long, first: usize, result: c_long) -> c_long {
    let is_fork = number == libc::SYS_clone && first & libc::CLONE_VM as usize == 0;
    #[cfg(any(target_arch = "x86_64", target_arch = "x86"))]
    let is_fork = is_fork || number == libc::SYS_fork;
    match number {
        _ if result < 0 => {}
        _ if is_fork => {
            forks::record_new_process();
            if result == 0 {
                forks::become_child();
            }
        }
        // Operation 0 enters strict mode, and operation 1 installs a filter. The others are
        // queries.
        libc::SYS_seccomp if first <= libc::SECCOMP_SET_MODE_FILTER as usize => {
            forks::record_sandbox()
        }
        libc::SYS_rt_sigaction => wait::record_handler_change(first as c_int),
        // The new descriptor comes from another process, and may be of any kind.
        libc::SYS_pidfd_getfd => {
            _ = lifetime::init_slot(result as c_int, State::Unknown, LocalFlags::empty())
        }
        _ => {}
    }
    result
}
