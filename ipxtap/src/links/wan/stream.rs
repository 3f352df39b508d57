//! One byte stream under a wide-area link: a serial device, or a TCP connection that may still be
//! resolving its host name or connecting.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::{Registry, Token};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::serial::{Serial, SerialSettings};
use crate::context::registry::RegistryExt;
use crate::links::lookup::{ListenAddress, Lookup};
use crate::parse::HostPort;

/// A TCP connection whose data or keep-alives go unacknowledged for this long is closed. X.25 and
/// Frame Relay have no echo of their own to detect a dead peer.
const USER_TIMEOUT: Duration = Duration::from_secs(30);
/// The idle time before the first keep-alive probe, and the interval between probes.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// `TCP_NOTSENT_LOWAT`: the kernel accepts no more data while it holds this much unsent. Packets
/// then wait in the link's own queue instead, which is fair between flows.
const MAX_UNSENT: u32 = 2048;

pub(super) enum Stream {
    Resolving(Lookup),
    /// A connection attempt, and the remaining addresses to try, in reverse order.
    Connecting(Socket, Vec<SocketAddr>),
    Tcp(Socket),
    Serial(Serial),
}

impl Stream {
    pub fn serial(
        path: &str,
        settings: SerialSettings,
        registration: Registration,
    ) -> io::Result<Self> {
        let serial = Serial::open(path, settings)?;
        registration.add(&serial.file)?;
        Ok(Self::Serial(serial))
    }

    pub fn start_connect(host_port: HostPort, registration: Registration) -> io::Result<Self> {
        match host_port.literal() {
            Some(address) => connect(vec![address], ErrorKind::NotFound.into(), registration),
            None => Lookup::start(host_port, registration.0, registration.1).map(Self::Resolving),
        }
    }

    pub fn accepted(socket: Socket, registration: Registration) -> io::Result<Self> {
        set_socket_options(&socket)?;
        registration.add(&socket)?;
        Ok(Self::Tcp(socket))
    }

    pub fn is_open(&self) -> bool {
        matches!(self, Self::Tcp(_) | Self::Serial(_))
    }

    /// Continues the name lookup or the connection attempt, if its current step has finished.
    pub fn advance(self, registration: Registration) -> io::Result<Self> {
        match self {
            Self::Resolving(lookup) => match lookup.answer().transpose()? {
                Some(mut addresses) => {
                    addresses.reverse();
                    connect(addresses, ErrorKind::NotFound.into(), registration)
                }
                None => Ok(Self::Resolving(lookup)),
            },
            Self::Connecting(socket, rest) => match socket.take_error()? {
                Some(error) => connect(rest, error, registration),
                None if socket.peer_addr().is_err() => Ok(Self::Connecting(socket, rest)),
                // If the target is a port of this host on which nothing listens, the kernel may
                // pick it as the source port, and TCP then connects the socket to itself. Treat
                // that as a refusal.
                None if socket.peer_addr().ok() == socket.local_addr().ok() => {
                    connect(rest, ErrorKind::ConnectionRefused.into(), registration)
                }
                None => Ok(Self::Tcp(socket)),
            },
            open => Ok(open),
        }
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(socket) => socket.read(buffer),
            Self::Serial(serial) => serial.file.read(buffer),
            _ => Err(ErrorKind::WouldBlock.into()),
        }
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(socket) => socket.send_with_flags(bytes, libc::MSG_NOSIGNAL),
            Self::Serial(serial) => serial.file.write(bytes),
            _ => Err(ErrorKind::WouldBlock.into()),
        }
    }
}

/// The registry and the token with which a stream's descriptor is registered.
#[derive(Clone, Copy)]
pub(super) struct Registration<'a>(pub &'a Registry, pub Token);

impl Registration<'_> {
    fn add(self, source: &impl AsRawFd) -> io::Result<()> {
        self.0.register_read_write(source, self.1)
    }
}

pub(super) fn listen(host_port: &ListenAddress, registration: Registration) -> io::Result<Socket> {
    // If a name such as localhost has both IPv4 and IPv6 addresses, listen on IPv4, which peers are
    // more likely to use.
    let address = host_port
        .resolve()?
        .into_iter()
        .min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or(ErrorKind::NotFound)?;
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(libc::SOMAXCONN)?;
    registration.add(&socket)?;
    Ok(socket)
}

/// Starts to connect, trying `addresses` from the end until one does not fail immediately. `error`
/// is returned if there is no address left to try.
fn connect(
    mut addresses: Vec<SocketAddr>,
    mut error: io::Error,
    registration: Registration,
) -> io::Result<Stream> {
    let start = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        set_socket_options(&socket)?;
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => registration.add(&socket).map(|()| socket),
        }
    };
    while let Some(address) = addresses.pop() {
        match start(address) {
            Ok(socket) => return Ok(Stream::Connecting(socket, addresses)),
            Err(latest) => error = latest,
        }
    }
    Err(error)
}

fn set_socket_options(socket: &Socket) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(MAX_UNSENT)?;
    socket.set_tcp_user_timeout(Some(USER_TIMEOUT))?;
    let keep_alive = TcpKeepalive::new().with_time(KEEP_ALIVE);
    socket.set_tcp_keepalive(&keep_alive.with_interval(KEEP_ALIVE))
}
