//! The client's end of the control connection.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use ipnet::Ipv4Net;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::{Answer, Failure, KeeperId, MAX_MESSAGE, Reply, Request, decode, encode, passing};

/// A daemon that takes this long to greet is stopped or stuck.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

/// Longer than any answer but a status, and short enough for the stack of any thread.
const SHORT_MESSAGE: usize = 1024;

/// An admitted connection to the daemon.
#[derive(Debug)]
pub struct Session {
    /// The connection.
    pub socket: OwnedFd,
    /// The IPv4 ranges that are the node's, not the kernel's.
    pub ranges: Vec<Ipv4Net>,
}

impl Session {
    /// Connects to the daemon at `path`.
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let socket = connect(path).map_err(|error| explain(path, error))?;
        let (Reply::Welcome(ranges), _) = receive(socket.as_fd(), &mut [0; SHORT_MESSAGE])? else {
            return Err(Failure::unexpected());
        };
        socket.set_write_timeout(None)?;
        Ok(Self {
            socket: socket.into(),
            ranges,
        })
    }

    /// The same, for a program that may have a keeper. If that has gone, its servers end with this daemon.
    pub fn open_kept(path: &Path, keeper: Option<KeeperId>) -> Result<Self, Failure> {
        let session = Self::open(path)?;
        if let Some(keeper) = keeper {
            notify(session.socket.as_fd(), &Request::Join(keeper))?;
        }
        Ok(session)
    }
}

fn connect(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
    socket.set_write_timeout(Some(GREETING_TIMEOUT))?;
    socket.set_read_timeout(Some(GREETING_TIMEOUT))?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket)
}

fn explain(path: &Path, error: io::Error) -> Failure {
    let path = path.display();
    let message = match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => format!(
            "no daemon is listening at {path}: start ipxtap, or set IPX_CONTROL to its control socket"
        ),
        ErrorKind::PermissionDenied => format!(
            "no permission to use the daemon at {path}: run as root or as the daemon's user, or join its --group"
        ),
        _ => format!("cannot reach the daemon at {path}: {error}; check IPX_CONTROL"),
    };
    Failure::new(libc::ENETDOWN, message)
}

/// Sends `request` on a session, with the program's kernel socket if it has one to hand over, and
/// waits for the answer.
pub fn call(
    session: BorrowedFd,
    request: &Request,
    kernel: Option<BorrowedFd>,
) -> Result<(Reply, Option<OwnedFd>), Failure> {
    call_with(session, request, kernel.as_slice())
}

/// The same, with any descriptors.
pub fn call_with(
    session: BorrowedFd,
    request: &Request,
    descriptors: &[BorrowedFd],
) -> Result<(Reply, Option<OwnedFd>), Failure> {
    let (ours, theirs) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
    let descriptors: Vec<_> = [&[theirs.as_fd()], descriptors].concat();
    send(session, request, &descriptors)?;
    // Now only the daemon holds that end, so its death ends the wait.
    drop(theirs);
    match request {
        Request::Status | Request::Sockets { .. } | Request::Network(_) => {
            receive(ours.as_fd(), &mut vec![0; MAX_MESSAGE])
        }
        _ => receive(ours.as_fd(), &mut [0; SHORT_MESSAGE]),
    }
}

/// Sends `request` and asks for no answer. Later requests on the session still come after it.
pub fn notify(session: BorrowedFd, request: &Request) -> Result<(), Failure> {
    send(session, request, &[])
}

fn send(session: BorrowedFd, request: &Request, descriptors: &[BorrowedFd]) -> Result<(), Failure> {
    let message = encode(request);
    uninterrupted(|| passing::send(session, &message, descriptors, 0))
}

fn receive(socket: BorrowedFd, buffer: &mut [u8]) -> Result<(Reply, Option<OwnedFd>), Failure> {
    let mut received = uninterrupted(|| passing::receive(socket, buffer, 0))?;
    if received.len == 0 {
        return Err(daemon_gone());
    }
    if received.lost_descriptors {
        return Err(io::Error::from_raw_os_error(libc::EMFILE).into());
    }
    let answer: Answer =
        decode(&buffer[..received.len]).map_err(|error| Failure::new(libc::EPROTO, error))?;
    Ok((answer?, received.descriptors.pop()))
}

fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> Result<T, Failure> {
    loop {
        let error = match call() {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };
        return Err(match error.kind() {
            ErrorKind::Interrupted => continue,
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => daemon_gone(),
            ErrorKind::WouldBlock => Failure::new(
                libc::ENETDOWN,
                "the daemon does not answer: is it suspended?",
            ),
            _ => error.into(),
        });
    }
}

fn daemon_gone() -> Failure {
    Failure::new(
        libc::ENETDOWN,
        "the daemon dropped the request: see its log, and start it again if it has stopped",
    )
}
