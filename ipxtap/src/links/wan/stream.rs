//! One byte stream: a serial device, or a TCP connection and the steps that lead to it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::{Registry, Token};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::serial::{Serial, SerialSettings};
use crate::context::registry::RegistryExt;
use crate::links::lookup::Lookup;
use crate::parse::HostPort;

/// A connection that gets no answer for this long is dead. X.25 and Frame Relay have no echo that
/// would tell.
const USER_TIMEOUT: Duration = Duration::from_secs(30);
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// The kernel takes no more while it holds this much unsent, so packets wait in the fair queue.
const MAX_UNSENT: u32 = 2048;

pub(super) enum Stream {
    Resolving(Lookup),
    /// With the addresses still to try, last first.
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

    pub fn start_connect(place: HostPort, registration: Registration) -> io::Result<Self> {
        match place.literal() {
            Some(address) => connect(vec![address], ErrorKind::NotFound.into(), registration),
            None => Lookup::start(place, registration.0, registration.1).map(Self::Resolving),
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

    /// Takes the next step towards being open, if that is possible yet.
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
                // A port of this host that nobody listens on can be given to its own caller.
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

/// Where a pipe's events go.
#[derive(Clone, Copy)]
pub(super) struct Registration<'a>(pub &'a Registry, pub Token);

impl Registration<'_> {
    fn add(self, source: &impl AsRawFd) -> io::Result<()> {
        self.0.register_read_write(source, self.1)
    }
}

pub(super) fn listen(place: &HostPort, registration: Registration) -> io::Result<Socket> {
    // Of a name such as localhost, callers are likelier to mean the IPv4 address.
    let address = place.resolve()?.into_iter().min_by_key(SocketAddr::is_ipv6);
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

/// Starts on the last of `addresses` that does not fail at once.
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
