//! [`Client`]: the control connection (a Unix socket) through which a program asks the `ipxtap`
//! daemon to open sockets and set their options. A *node* is one running daemon, with its IPX
//! addresses. In requests, `Native` marks an address in the stack's own types (`Endpoint` or
//! `Binding`), as opposed to the socket addresses that C programs use.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipxaddress::{Binding, Endpoint, Host, Scope, strip_ipx_suffix};
use ipxcontrol::{
    Address, Attachments, ControlConnection, Description, Failure, FdKind, KeeperId, Local, Reply,
    Request, SocketOption, Spec, location,
};
use parking_lot::Mutex;

use crate::{TcpListener, TcpStream, UdpSocket};

const BACKLOG: u32 = 128;

/// Leaves the choice of the local address and port to the daemon.
const ANY_PORT: Binding = Binding {
    scope: Scope::Unspec,
    port: 0,
};

/// A control connection to a node's daemon. Sockets stay open after their `Client` is dropped.
///
/// If the daemon restarts, existing sockets fail, and the next call on the `Client` connects to the
/// new daemon. In a program under `ipx run`, listeners and UDP sockets survive the restart.
#[derive(Debug)]
pub struct Client {
    path: PathBuf,
    /// Under `ipx run`, the process that reopens this program's listeners and UDP sockets after the
    /// daemon restarts.
    keeper: Option<KeeperId>,
    /// Replaced when the daemon restarts. Each call clones the `Arc`, so that it need not hold the
    /// lock while it waits.
    connection: Mutex<Arc<ControlConnection>>,
}

impl Client {
    /// Connects to the daemon. `$IPX_CONTROL` gives the path of its control socket. If that is not
    /// set, this uses the control socket under `$XDG_RUNTIME_DIR` if one exists, and otherwise the
    /// one under `/run`.
    pub fn from_env() -> io::Result<Self> {
        Self::open(location::find(location::path_variable))
    }

    /// Connects to the daemon whose control socket is `path`.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        let (path, keeper) = (
            std::path::absolute(path)?,
            std::env::var_os(KeeperId::VARIABLE).and_then(KeeperId::parse),
        );
        let connection = Mutex::new(Arc::new(ControlConnection::open_with_keeper(
            &path, keeper,
        )?));
        Ok(Self {
            path,
            keeper,
            connection,
        })
    }

    /// Resolves a node's name, or an IPX address such as `0000002a.020000000002`. The suffix `.ipx`
    /// is optional.
    pub fn resolve(&self, name: &str) -> io::Result<Host> {
        let name = strip_ipx_suffix(name).unwrap_or(name).to_owned();
        match self.call(&Request::Resolve { name })? {
            Reply::Host { host, .. } => Ok(host),
            _ => Err(Failure::unexpected().into()),
        }
    }

    /// Opens a TCP connection, and waits until the peer has accepted it.
    pub fn connect(&self, remote: Endpoint) -> io::Result<TcpStream> {
        self.open_stream(ANY_PORT, remote)?.wait_until_connected()
    }

    /// Starts to open a TCP connection, and returns a non-blocking stream.
    ///
    /// The stream becomes writable when the attempt has ended, and [`TcpStream::take_error`] then
    /// says whether it failed. This call waits for the local daemon's answer, but never for the
    /// network.
    pub fn start_connect(&self, remote: Endpoint) -> io::Result<TcpStream> {
        self.start_connect_from(ANY_PORT, remote)
    }

    /// Like [`start_connect`](Self::start_connect), but connects from a chosen address or port of
    /// the node.
    pub fn start_connect_from(&self, local: Binding, remote: Endpoint) -> io::Result<TcpStream> {
        let stream = self.open_stream(local, remote)?;
        stream.set_nonblocking(true)?;
        Ok(stream)
    }

    fn open_stream(&self, local: Binding, remote: Endpoint) -> io::Result<TcpStream> {
        let (socket, description) = self.open_socket(Spec::Connection {
            local: Local::Native(local),
            remote: Address::Native(remote),
        })?;
        TcpStream::new(
            socket,
            description.key,
            description.source,
            Some(Address::Native(remote)),
        )
    }

    /// Opens a TCP listener.
    pub fn listen(&self, binding: Binding) -> io::Result<TcpListener> {
        let (socket, description) = self.open_socket(Spec::Listener {
            local: Local::Native(binding),
            backlog: BACKLOG,
        })?;
        TcpListener::new(socket, description)
    }

    /// Opens a UDP socket.
    pub fn bind(&self, binding: Binding) -> io::Result<UdpSocket> {
        let (socket, description) = self.open_socket(datagram_spec(binding, None))?;
        UdpSocket::new(socket, description)
    }

    /// Makes `socket` receive only from `remote`, like `connect` on a UDP socket. Fails if there is
    /// no route to `remote`.
    pub fn associate(&self, socket: &UdpSocket, remote: Endpoint) -> io::Result<()> {
        self.call(&Request::Change {
            socket: socket.key(),
            spec: datagram_spec(socket.binding(), Some(remote)),
        })?;
        Ok(())
    }

    /// Sets whether closing `stream`, or the death of this process, resets the connection instead
    /// of closing it gracefully (`SO_LINGER` with a time of zero).
    pub fn set_reset_on_close(&self, stream: &TcpStream, reset: bool) -> io::Result<()> {
        // -1 turns `SO_LINGER` off.
        let seconds = if reset { 0 } else { -1 };
        self.set_option(stream, libc::SOL_SOCKET, libc::SO_LINGER, seconds)
    }

    /// Sets whether `stream` sends small writes at once (`TCP_NODELAY`).
    pub fn set_nodelay(&self, stream: &TcpStream, nodelay: bool) -> io::Result<()> {
        self.set_option(stream, libc::IPPROTO_TCP, libc::TCP_NODELAY, nodelay.into())
    }

    /// Sets whether `stream` probes an idle peer, and fails if the peer does not answer
    /// (`SO_KEEPALIVE`).
    pub fn set_keepalive(&self, stream: &TcpStream, probe: bool) -> io::Result<()> {
        self.set_option(stream, libc::SOL_SOCKET, libc::SO_KEEPALIVE, probe.into())
    }

    fn set_option(&self, stream: &TcpStream, level: i32, name: i32, value: i32) -> io::Result<()> {
        let option = SocketOption { level, name, value };
        // With `SO_LINGER` 0, the daemon must distinguish this program's `close`, which resets the
        // connection, from its `shutdown`, which does not. To test which has happened, it needs a
        // spare Unix socket from our network namespace: `probe`. For any other option or value,
        // `probe` is `None`.
        let (socket, probe) = (stream.key(), ipxcontrol::pair::probe_for(&[option]));
        let attachments =
            Attachments::default().with(FdKind::NamespaceProbe, probe.as_ref().map(AsFd::as_fd));
        let request = Request::Set { socket, option };
        match self.with_control_connection(|connection| {
            ipxcontrol::call_with(connection.socket.as_fd(), &request, attachments)
        }) {
            // The TCP connection has already ended, so the option no longer matters.
            Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(()),
            result => result.map(drop),
        }
    }

    /// The number of bytes written to `stream` that the peer's TCP has acknowledged. Fails once the
    /// connection has ended in both directions.
    pub fn acknowledged(&self, stream: &TcpStream) -> io::Result<u64> {
        match self.call(&Request::Info {
            socket: stream.key(),
        })? {
            Reply::Info(info) => Ok(info.bytes_acked),
            _ => Err(Failure::unexpected().into()),
        }
    }

    fn call(&self, request: &Request) -> io::Result<Reply> {
        self.with_control_connection(|connection| {
            ipxcontrol::call(connection.socket.as_fd(), request)
        })
    }

    fn open_socket(&self, spec: Spec) -> io::Result<(OwnedFd, Description)> {
        let (socket, description) =
            self.with_control_connection(|connection| connection.open_socket(spec))?;
        Ok((socket.into(), description))
    }

    /// Runs `call` on the control connection. If the daemon has stopped, reconnects and retries
    /// once.
    fn with_control_connection<T>(
        &self,
        call: impl Fn(&ControlConnection) -> Result<T, Failure>,
    ) -> io::Result<T> {
        let connection = self.connection.lock().clone();
        match call(&connection) {
            // `ENETDOWN` is the error for a daemon that cannot be reached.
            Err(Failure {
                errno: libc::ENETDOWN,
                ..
            }) => {}
            result => return Ok(result?),
        }
        let connection = Arc::new(ControlConnection::open_with_keeper(
            &self.path,
            self.keeper,
        )?);
        *self.connection.lock() = connection.clone();
        Ok(call(&connection)?)
    }
}

/// Describes a UDP socket that every host may send to (it is *published*), and that does not share
/// its port.
fn datagram_spec(binding: Binding, peer: Option<Endpoint>) -> Spec {
    Spec::Datagram {
        local: Local::Native(binding),
        is_published: true,
        is_shared: false,
        peer: peer.map(Address::Native),
    }
}
