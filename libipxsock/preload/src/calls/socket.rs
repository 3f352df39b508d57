//! `socket` and `socketpair`. The library creates `AF_IPX` and `AF_UNSPEC` sockets itself. (An
//! `AF_UNSPEC` socket, which Linux does not offer, serves both IPX and the daemon's own IPv4, which
//! is separate from the kernel's.) libc creates any other socket, and the library only records its
//! kind in the library's table of descriptors.

use std::ffi::c_int;

use crate::af_ipx;
use crate::process::table::State;
use crate::sockets::{lifetime, unbound_ipx};
use crate::sys::real;
use crate::sys::result::{CallError, keeping_errno, ours_or_libc};

#[unsafe(no_mangle)]
pub(super) extern "C" fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int {
    let is_ipx_family = [libc::AF_IPX, libc::AF_UNSPEC].contains(&domain);
    let socket_type = kind & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK);
    let ours = || match is_ipx_family {
        true if socket_type == libc::SOCK_DGRAM => {
            Ok(af_ipx::datagram::create(domain, kind, protocol)?.into_raw())
        }
        true => Ok(unbound_ipx::create(domain, kind, protocol)?.into_raw()),
        false => Err(CallError::PassThrough),
    };
    // SAFETY: `socket` takes no pointer.
    let fd = ours_or_libc(ours, || unsafe { real::socket(domain, kind, protocol) });
    let is_ip = [libc::AF_INET, libc::AF_INET6].contains(&domain);
    let state = match (socket_type, protocol) {
        (libc::SOCK_DGRAM, _) if is_ipx_family => State::MessagePair,
        _ if is_ipx_family => State::UnboundIpx,
        (libc::SOCK_STREAM, 0 | libc::IPPROTO_TCP | libc::IPPROTO_MPTCP) if is_ip => {
            State::KernelTcp
        }
        (libc::SOCK_DGRAM, 0 | libc::IPPROTO_UDP) if is_ip => State::KernelUdp,
        (_, libc::NETLINK_ROUTE) if domain == libc::AF_NETLINK => State::Netlink,
        _ => State::Unmanaged,
    };
    keeping_errno(|| lifetime::init_socket_slot(fd, state, domain == libc::AF_INET6, kind));
    fd
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn socketpair(
    domain: c_int,
    kind: c_int,
    protocol: c_int,
    ends: *mut [c_int; 2],
) -> c_int {
    // SAFETY: these are the program's own arguments. After a success `ends` holds two descriptors.
    unsafe {
        let result = real::socketpair(domain, kind, protocol, ends);
        if result == 0 {
            for fd in *ends {
                // `false` means that the socket is not IPv6.
                keeping_errno(|| lifetime::init_socket_slot(fd, State::Unmanaged, false, kind));
            }
        }
        result
    }
}
