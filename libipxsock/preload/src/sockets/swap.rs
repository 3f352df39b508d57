//! Puts another socket behind a program's descriptor number.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use ipxcontrol::{Kind, Local};
use nix::fcntl::{FcntlArg, fcntl};
use socket2::{Domain, SockRef, Socket, Type};

use crate::edge::{Result, Stop, checked, wait_briefly};
use crate::kernel::{bind_to, borrow};
use crate::{descriptors, policy, real};

/// What a program has set on a descriptor, and `dup2` would lose.
pub struct Traits {
    fd: c_int,
    pub nonblocking: bool,
    close_on_exec: bool,
    read_timeout: Option<Duration>,
    pub write_timeout: Option<Duration>,
}

impl Traits {
    /// Read them before the daemon gets the socket, since it makes it non-blocking.
    pub fn of(fd: c_int) -> Result<Self> {
        let socket = borrow(fd);
        let socket = SockRef::from(&socket);
        Ok(Self {
            fd,
            nonblocking: socket.nonblocking()?,
            close_on_exec: fcntl(socket.as_fd(), FcntlArg::F_GETFD)? & libc::FD_CLOEXEC != 0,
            read_timeout: socket.read_timeout()?,
            write_timeout: socket.write_timeout()?,
        })
    }

    /// From now on the descriptor is `socket`.
    pub fn swap_in(&self, socket: impl AsFd) -> Result<()> {
        let (fd, socket) = (self.fd, SockRef::from(&socket));
        if self.nonblocking {
            socket.set_nonblocking(true)?;
        }
        if self.read_timeout.or(self.write_timeout).is_some() {
            socket.set_read_timeout(self.read_timeout)?;
            socket.set_write_timeout(self.write_timeout)?;
        }
        let flags = if self.close_on_exec {
            libc::O_CLOEXEC
        } else {
            0
        };
        // SAFETY: these calls follow no pointer but the one to `event`.
        unsafe {
            // nginx joins epoll before it connects. If the note is out of date, the deletion fails.
            let registration = descriptors::registration(fd).filter(|&(epoll, mut event)| {
                real::epoll_ctl(epoll, libc::EPOLL_CTL_DEL, fd, &mut event) == 0
            });
            let swapped = checked(real::dup3(socket.as_raw_fd(), fd, flags));
            if let Some((epoll, mut event)) = registration {
                real::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, fd, &mut event);
            }
            swapped?;
        }
        descriptors::note(fd);
        Ok(())
    }
}

/// Gives a listener or UDP socket back to the kernel, because its daemon has gone.
///
/// The dead pair would be readable for ever, and its server would spin.
pub fn back_to_kernel(fd: c_int, kind: Kind) -> Result<()> {
    let (shape, address, v6_only) = match kind {
        Kind::Listener(Local::Ip { address, v6_only }) => (Type::STREAM, address, v6_only),
        Kind::Datagram(Local::Ip { address, v6_only }) => (Type::DGRAM, address, v6_only),
        // An `AF_IPX` socket has nothing to fall back on.
        _ => return Err(Stop::Fail(libc::ENETDOWN)),
    };
    policy::warn_of_no_daemon(address.port());
    let domain = Domain::for_address(address);
    let serve = || {
        let socket = Socket::new(domain, shape, None)?;
        // Each of a server's processes comes here by itself.
        socket.set_reuse_address(shape == Type::STREAM)?;
        socket.set_reuse_port(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(v6_only)?;
        }
        policy::confine(socket.as_raw_fd())?;
        bind_to(socket.as_raw_fd(), address)?;
        if shape == Type::STREAM {
            // SAFETY: it follows no pointer. Our own `listen` would ask the daemon.
            checked(unsafe { real::listen(socket.as_raw_fd(), libc::SOMAXCONN) })?;
        }
        Result::Ok(socket)
    };
    // A daemon that is dying may have closed the pair, and not yet the socket that holds the port.
    let mut served = Err(Stop::NotOurs);
    wait_briefly(|| {
        served = serve();
        !matches!(served, Err(Stop::Fail(libc::EADDRINUSE)))
    });
    // If the port is now beyond the program's rights, a socket that never has anything is left.
    Traits::of(fd)?.swap_in(served.or_else(|_| Socket::new(domain, Type::DGRAM, None))?)
}
