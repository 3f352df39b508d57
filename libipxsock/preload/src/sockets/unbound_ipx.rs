//! An `AF_IPX` or `AF_UNSPEC` socket for TCP or SPX that has no pair yet. It is called *unbound*
//! until it listens or connects, even after `bind`, which only records the port and the link.
//! (`AF_UNSPEC` here means a socket that serves both IPX and the node's own IPv4.)
//!
//! Its descriptor is a kernel TCP socket that is never bound, so socket options work on it as
//! usual. The rest of its state is packed into `TCP_FASTOPEN_KEY`, where every process that has
//! the socket can read it. The node has no TCP Fast Open, so no program needs that option.
//!
//! The [crate root](crate) defines *node*, *pair* and *SPX*.

use std::ffi::c_int;
use std::os::fd::{AsFd, BorrowedFd};

use ipxcontrol::Descriptor;
use libc::{IPPROTO_TCP, TCP_FASTOPEN_KEY};
use rustix::net::{AddressFamily, SocketFlags, SocketType};

use crate::sys::kernel::{option, set_option};
use crate::sys::result::{CallError, Result};

/// The first half of the option's value, which distinguishes the packed state from a real key.
const MARK: u64 = u64::from_be_bytes(*b"ipxsock\0");

/// The protocol of an `AF_IPX` or `AF_UNSPEC` socket. `Raw` is IPX with no transport above it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Raw,
    Udp,
    Tcp,
    Spx,
}

#[derive(Clone, Copy)]
pub struct UnboundIpx {
    pub transport: Transport,
    /// The socket's family is `AF_UNSPEC`, and not `AF_IPX`.
    pub is_unspec: bool,
    /// The index of the node's link (its network interface) whose address the socket is bound to,
    /// or `None` for all links.
    pub link: Option<u8>,
    /// The port that `bind` recorded, or 0 before `bind`.
    pub port: u16,
    /// The socket's options at `SOL_IPX`, in the layout of [`super::pair::flags`].
    pub options: u64,
}

impl UnboundIpx {
    /// Unpacks the state of `fd`. Returns `None` if `fd` is any other kind of descriptor.
    pub fn of(fd: BorrowedFd) -> Option<Self> {
        let Ok([MARK, word]) = option(fd, IPPROTO_TCP, TCP_FASTOPEN_KEY, [0u64; 2]) else {
            return None;
        };
        let [_, transport, is_unspec, link, a, b, c, d] = word.to_be_bytes();
        Some(Self {
            transport: *[
                Transport::Raw,
                Transport::Udp,
                Transport::Tcp,
                Transport::Spx,
            ]
            .get(usize::from(transport))?,
            is_unspec: is_unspec != 0,
            link: link.checked_sub(1),
            port: u16::from_be_bytes([a, b]),
            options: u16::from_be_bytes([c, d]).into(),
        })
    }

    /// Packs the state into eight bytes: a zero, the transport, `is_unspec`, the link's index
    /// plus one, and two bytes each for the port and the options.
    pub fn save(&self, fd: BorrowedFd) -> Result<()> {
        let ([a, b], [c, d]) = (self.port.to_be_bytes(), (self.options as u16).to_be_bytes());
        let link = self.link.map_or(0, |link| link + 1);
        let word = u64::from_be_bytes([
            0,
            self.transport as u8,
            self.is_unspec.into(),
            link,
            a,
            b,
            c,
            d,
        ]);
        set_option(fd, IPPROTO_TCP, TCP_FASTOPEN_KEY, [MARK, word])
    }
}

/// Creates a socket from the arguments of a `socket` call. `kind` must not be `SOCK_DGRAM`.
pub fn create(domain: c_int, kind: c_int, protocol: c_int) -> Result<Descriptor> {
    let is_unspec = domain == libc::AF_UNSPEC;
    let file_flags = kind & (libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK);
    let transport = match (kind & !file_flags, protocol) {
        (libc::SOCK_SEQPACKET, 0 | libc::PF_IPX) if !is_unspec => Transport::Spx,
        (libc::SOCK_STREAM, 0 | libc::IPPROTO_TCP) => Transport::Tcp,
        (libc::SOCK_STREAM, _) => {
            return Err(CallError::Errno(libc::EPROTONOSUPPORT));
        }
        _ => return Err(CallError::Errno(libc::ESOCKTNOSUPPORT)),
    };
    let flags = SocketFlags::from_bits_retain(file_flags as _);
    let socket: Descriptor =
        rustix::net::socket_with(AddressFamily::INET, SocketType::STREAM, flags, None)?.into();
    let unbound = UnboundIpx {
        transport,
        is_unspec,
        link: None,
        port: 0,
        options: 0,
    };
    unbound.save(socket.as_fd())?;
    Ok(socket)
}
