//! `connect`: where a client joins the node.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use ipxaddress::Endpoint;
use ipxcontrol::{Address, Kind, Label, Request, SocketKey};
use libc::{sockaddr, socklen_t};
use socket2::{Domain, SockRef, Socket, Type};

use super::{join, stream};
use crate::blank::{self, Blank};
use crate::edge::{Result, Stop, answer, checked, guarded, wait};
use crate::kernel::{self, KernelSocket, borrow};
use crate::swap::Traits;
use crate::{descriptors, direct, flags, policy, real, session, settings};

/// A connection whose handshake is under way.
struct Attempt {
    socket: OwnedFd,
    traits: Traits,
}

/// A thread that is cancelled here unwinds through an [`Attempt`], which `extern "C"` would not allow.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn connect(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    let (family, remote, kernel_connect) = unsafe {
        let kernel_connect = |fd| real::connect(fd, address, len);
        (
            crate::sockaddr::family(address, len),
            crate::sockaddr::read(address, len),
            kernel_connect,
        )
    };
    if remote.is_none() && !matches!(family, Some(libc::AF_UNSPEC | libc::AF_IPX)) {
        return kernel_connect(fd);
    }
    let allowed = guarded(|| remote.map_or(Ok(()), |remote| policy::check(remote.ip())));
    let started = guarded(|| match allowed.map(|()| descriptors::label(fd))? {
        _ if family != Some(libc::AF_UNSPEC) && direct::options::identify(fd).is_some() => {
            // SAFETY: the program's arguments, as it gave them.
            start_direct(fd, unsafe { crate::sockaddr::read_direct(address, len) }?)
        }
        Some(Label {
            key,
            kind: Kind::Datagram(_),
        }) => associate(fd, key, remote.map(Address::Ip), kernel_connect).map(|()| None),
        Some(label) => Err(Stop::Fail(outcome_so_far(fd, label)?)),
        None => start(fd, remote.ok_or(Stop::NotOurs)?),
    });
    let result = started.and_then(|attempt| attempt.map_or(Ok(()), Attempt::finish));
    if let Some(remote) = remote {
        let started = result.or_else(|stop| {
            (stop == Stop::Fail(libc::EINPROGRESS))
                .then_some(())
                .ok_or(stop)
        });
        policy::trace(
            || format!("connect({fd}, {remote})"),
            &started,
            |()| policy::route(remote.ip()).into(),
        );
    }
    answer(result.map(|()| 0), || kernel_connect(fd))
}

/// Some programs call `connect` again to learn how the first call went.
fn outcome_so_far(fd: c_int, label: Label) -> Result<c_int> {
    let Kind::Stream { remote, .. } = label.kind else {
        return Ok(libc::EISCONN);
    };
    let Some(errno) = stream::connect_failure(fd) else {
        return Ok(if stream::is_connecting(fd, label.key) {
            libc::EALREADY
        } else {
            libc::EISCONN
        });
    };
    // As in the kernel, a failure is told once, and then the socket can try again.
    let was_told = kernel::int_option(fd, libc::SOL_SOCKET, libc::SO_ERROR)? == 0;
    Traits::of(fd)?.swap_in(match (remote, direct::options::identify(fd)) {
        (Address::Ip(remote), _) => {
            Socket::new(Domain::for_address(remote), Type::STREAM, None)?.into()
        }
        (Address::Spx(_), _) => blank::create(libc::AF_IPX, libc::SOCK_SEQPACKET, 0)?,
        (_, kind) => blank::create(
            kind.map_or(libc::AF_IPX, |(domain, _)| domain),
            libc::SOCK_STREAM,
            0,
        )?,
    })?;
    Ok(if was_told { libc::ECONNABORTED } else { errno })
}

fn start_direct(fd: c_int, (remote, packet_type): (Endpoint, u8)) -> Result<Option<Attempt>> {
    match Blank::of(fd) {
        Some(blank) if !blank.transport.is_datagram() => {
            let (socket, traits) = blank.start_connecting(remote)?;
            return Ok(Some(Attempt { socket, traits }));
        }
        Some(blank) => blank.open_datagram()?,
        None => {}
    }
    match descriptors::label(fd).ok_or(Stop::NotOurs)? {
        Label {
            key,
            kind: Kind::Datagram(_),
        } => associate(fd, key, Some(Address::Direct(remote)), |_| 0)?,
        label => return Err(Stop::Fail(outcome_so_far(fd, label)?)),
    }
    direct::options::set_packet_type(fd, packet_type);
    Ok(None)
}

fn start(fd: c_int, remote: SocketAddr) -> Result<Option<Attempt>> {
    if !session::is_the_nodes(remote.ip()) {
        return Err(Stop::NotOurs);
    }
    let socket = KernelSocket::of(fd)?;
    if socket.protocol != libc::IPPROTO_TCP {
        let key = join::join(fd, remote)?;
        return associate(fd, key, Some(Address::Ip(remote)), |_| 0).map(|()| None);
    }
    if SockRef::from(&borrow(fd)).peer_addr().is_ok() {
        return Err(Stop::Fail(libc::EISCONN));
    }
    if socket.address.is_ipv6() != remote.is_ipv6() {
        return Err(Stop::Fail(libc::EAFNOSUPPORT));
    }
    if !socket.can_join() {
        return Err(Stop::Fail(libc::ENETUNREACH));
    }
    let request = Request::Connect {
        local: socket.local(),
        remote: Address::Ip(remote),
        settings: settings::in_effect(fd),
    };
    // The daemon keeps a bound socket open, so that the next client does not bind the same port.
    let port_holder = (socket.address.port() != 0).then(|| borrow(fd));
    Ok(Some(Attempt {
        traits: Traits::of(fd)?,
        socket: session::open(&request, port_holder)?,
    }))
}

impl Attempt {
    /// Unlike the kernel's `connect`, `poll` is never restarted after a signal.
    fn wait(&self) -> Result<bool> {
        loop {
            match wait(
                self.socket.as_raw_fd(),
                libc::POLLOUT,
                self.traits.write_timeout,
            ) {
                Err(Stop::Fail(libc::EINTR))
                    if self.traits.write_timeout.is_none() && every_handler_restarts() => {}
                has_ended => return has_ended,
            }
        }
    }

    fn finish(self) -> Result<()> {
        let fd = self.socket.as_raw_fd();
        let has_ended = match self.traits.nonblocking {
            true => Ok(false),
            false => self.wait(),
        };
        guarded(move || {
            // The program keeps its kernel socket, and may try another address with it.
            if has_ended == Ok(true)
                && let Some(errno) = stream::connect_failure(fd)
            {
                return Err(Stop::Fail(errno));
            }
            self.traits.swap_in(self.socket)?;
            has_ended?
                .then_some(())
                .ok_or(Stop::Fail(libc::EINPROGRESS))
        })
    }
}

/// Which signal it was cannot be known. Those for faults do not come while a thread waits.
fn every_handler_restarts() -> bool {
    let faults = [
        libc::SIGSEGV,
        libc::SIGBUS,
        libc::SIGILL,
        libc::SIGFPE,
        libc::SIGABRT,
    ];
    (1..=libc::SIGRTMAX())
        .filter(|signal| !faults.contains(signal))
        .all(|signal| {
            // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only reads.
            let action = unsafe {
                let mut action: libc::sigaction = std::mem::zeroed();
                libc::sigaction(signal, std::ptr::null(), &mut action);
                action
            };
            matches!(action.sa_sigaction, libc::SIG_DFL | libc::SIG_IGN)
                || action.sa_flags & libc::SA_RESTART != 0
        })
}

/// Connects one of our UDP sockets, or with `None` disconnects it.
fn associate(
    fd: c_int,
    key: SocketKey,
    remote: Option<Address>,
    kernel_connect: impl Fn(c_int) -> c_int,
) -> Result<()> {
    join::wait_until_sent(fd);
    let is_the_nodes = remote.is_some_and(
        |remote| !matches!(remote, Address::Ip(remote) if !session::is_the_nodes(remote.ip())),
    );
    if !is_the_nodes {
        checked(kernel_connect(kernel::behind(key)?.as_raw_fd()))?;
    }
    session::ask(&Request::Associate {
        socket: key,
        remote,
    })?;
    flags::set(fd, flags::CONNECTED, remote.is_some());
    flags::set(fd, flags::KERNEL_PEER, remote.is_some() && !is_the_nodes);
    Ok(())
}
