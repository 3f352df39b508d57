//! The client's end of the control connection.
//!
//! The *control connection* is a Unix socket on which a client sends requests to the `ipxtap`
//! daemon (the *node*). The daemon first sends a *greeting*, which accepts or refuses the client.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::codec::{VERSION_1_REFUSES, decode_with_list};
use crate::pair::{self, Pair};
use crate::passing::{self, Received};
use crate::{
    Answer, Attachments, Description, Descriptor, Failure, FdKind, Greeting, KeeperId, MAX_MESSAGE,
    Open, Ranges, Reply, Request, RequestError, SocketKey, SocketMetadata, SocketOption, Spec,
};

/// A daemon that takes this long to send its greeting is suspended or stuck.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

/// A control connection that the daemon has accepted in its greeting.
#[derive(Debug)]
pub struct ControlConnection {
    /// The connection.
    pub socket: Descriptor,
    /// The IPv4 ranges that are reached through the node and not through the kernel.
    pub ranges: Ranges,
}

impl ControlConnection {
    /// A buffer size that holds a greeting, or any answer about a socket. It fits on the stack of
    /// any thread.
    pub const SHORT_MESSAGE: usize = 1400;

    /// Connects to the daemon at `path`.
    pub fn open(path: &Path) -> Result<Self, Failure> {
        Self::open_with_keeper(path, None)
    }

    /// Connects to the daemon at `path` for a program that may have a [keeper](KeeperId), the
    /// process that restores the program's listeners and UDP sockets after the daemon restarts. If
    /// that keeper has exited, those sockets will not survive a restart of the daemon.
    pub fn open_with_keeper(path: &Path, keeper: Option<KeeperId>) -> Result<Self, Failure> {
        let socket = Self::connect(path, keeper, GREETING_TIMEOUT)
            .map_err(|errno| connect_failure(path, errno))?;
        let buffer = &mut [0; Self::SHORT_MESSAGE];
        let ranges = Self::greeting(socket.as_fd(), GREETING_TIMEOUT, buffer)?;
        let ranges = ranges.take(Ranges::new().capacity()).collect();
        Ok(Self { socket, ranges })
    }

    /// Connects without waiting for the greeting. Requests can be sent at once, even to a suspended
    /// daemon. `timeout` limits the wait for room in the daemon's listen backlog.
    pub fn connect(
        path: &Path,
        keeper: Option<KeeperId>,
        timeout: Duration,
    ) -> Result<Descriptor, Errno> {
        let (family, kind) = (AddressFamily::UNIX, SocketType::SEQPACKET);
        let socket: Descriptor =
            rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?.into();
        set_socket_timeout(&socket, Timeout::Send, Some(timeout))?;
        let address = SocketAddrUnix::new(path)?;
        rustix::io::retry_on_intr(|| rustix::net::connect(&socket, &address))?;
        let hello = Request::Hello { keeper };
        match passing::send_message(socket.as_fd(), &hello, &Attachments::default()) {
            // A daemon that refuses the connection may already have closed it. The greeting gives
            // the reason.
            Ok(()) | Err(Errno::PIPE | Errno::CONNRESET) => Ok(socket),
            Err(errno) => Err(errno),
        }
    }

    /// Waits for the greeting, in which the daemon accepts or refuses the connection. Returns the
    /// [`Ranges`] that the greeting lists.
    pub fn greeting<'a>(
        socket: BorrowedFd,
        timeout: Duration,
        buffer: &'a mut [u8],
    ) -> Result<impl Iterator<Item = Ipv4Net> + use<'a>, RequestError<'a>> {
        let deadline = Some(Instant::now() + timeout);
        let mut received = receive(socket, buffer, deadline)?;
        // Before the greeting, the daemon sends every client an error in the format of protocol
        // version 1, so that a client of that version can report the mismatch. Skip it.
        if buffer.starts_with(&VERSION_1_REFUSES) {
            received = receive(socket, buffer, deadline)?;
        }
        // Every message starts with a mask of its attached descriptors. If the daemon accepts the
        // client, `greeting` is `Ok` with the length of the list of ranges, and `ranges` decodes
        // its items.
        let ((_mask, greeting), ranges) =
            decode_with_list::<(u16, Greeting<&str, usize>), _>(&buffer[..received.len])?;
        Ok(ranges.take(greeting.map_err(RequestError::Refused)?))
    }

    /// Opens a socket in the daemon's stack. Unlike the listeners and UDP sockets of a program
    /// under `ipx run`, it has no ordinary kernel socket that carries IP for it. Returns the
    /// program's end of the Unix socket [`pair`] that carries its data.
    pub fn open_socket(&self, spec: Spec) -> Result<(Descriptor, Description), Failure> {
        let metadata = SocketMetadata {
            key: SocketKey::random(),
            kind: spec.into(),
        };
        let pair = Pair::new(&metadata, SocketFlags::CLOEXEC)?;
        let mut open = Open::new(metadata.key, spec);
        if let Spec::Connection { .. } = spec {
            // Make the socket unwritable until the daemon has established the connection.
            open.filler = pair::write_filler(pair.program_end.as_fd(), pair::SEND_BUFFER)?;
        }
        let end = Attachments::of(FdKind::DaemonEnd, pair.daemon_end.as_fd());
        match call_with(self.socket.as_fd(), &Request::Open(open), end)? {
            (Reply::Socket(description), _) => Ok((pair.program_end, description)),
            _ => Err(Failure::unexpected()),
        }
    }
}

fn connect_failure(path: &Path, errno: Errno) -> Failure {
    let path = path.display();
    let message = match errno {
        Errno::NOENT | Errno::CONNREFUSED => format!(
            "no daemon is listening at {path}: start ipxtap, or set IPX_CONTROL to its control socket"
        ),
        Errno::ACCESS | Errno::PERM => format!(
            "no permission to use the daemon at {path}: run as root or as the daemon's user, or join its --group"
        ),
        _ => format!("cannot reach the daemon at {path}: {errno}; check IPX_CONTROL"),
    };
    Failure::new(libc::ENETDOWN, message)
}

/// Sends `request` and waits for the answer.
pub fn call(connection: BorrowedFd, request: &Request) -> Result<Reply, Failure> {
    call_with(connection, request, Attachments::default()).map(|(reply, _)| reply)
}

/// Like [`call`], but passes descriptors in both directions.
pub fn call_with(
    connection: BorrowedFd,
    request: &Request,
    attachments: Attachments<BorrowedFd>,
) -> Result<(Reply, Attachments), Failure> {
    // Only these requests can have a long answer.
    let len = match request {
        Request::Status | Request::Sockets { .. } | Request::Network(_) => MAX_MESSAGE,
        Request::Reload | Request::Flows { .. } => MAX_MESSAGE,
        _ => ControlConnection::SHORT_MESSAGE,
    };
    let buffer = &mut vec![0; len];
    Ok(exchange(
        connection,
        request,
        attachments,
        reply_pair()?,
        None,
        buffer,
    )?)
}

/// Creates the socket pair on which one request is answered. One end is sent with the request.
pub fn reply_pair() -> Result<[Descriptor; 2], Errno> {
    pair::unnamed(SocketType::SEQPACKET, SocketFlags::CLOEXEC)
}

/// Like [`call_with`], but has a timeout and does not allocate. The caller supplies a new
/// [`reply_pair`] for the answer to arrive on, and the `buffer` to receive it into.
pub fn exchange<'a>(
    connection: BorrowedFd,
    request: &Request,
    attachments: Attachments<BorrowedFd>,
    reply_pair: [Descriptor; 2],
    timeout: Option<Duration>,
    buffer: &'a mut [u8],
) -> Result<(Reply, Attachments), RequestError<'a>> {
    let mut received = ask(
        connection,
        request,
        attachments,
        reply_pair,
        timeout,
        buffer,
    )?;
    let (answer, attachments) = received.decode::<Answer<&str>>(buffer)?;
    Ok((answer.map_err(RequestError::Refused)?, attachments))
}

/// Like [`exchange`], for a [`Request::Options`]. Its reply is a list, for which `exchange` would
/// have to allocate, so this returns an iterator that decodes the options from `buffer`.
pub fn read_options<'a>(
    connection: BorrowedFd,
    socket: SocketKey,
    reply_pair: [Descriptor; 2],
    timeout: Option<Duration>,
    buffer: &'a mut [u8],
) -> Result<impl Iterator<Item = SocketOption> + use<'a>, RequestError<'a>> {
    let (request, none) = (Request::Options { socket }, Attachments::default());
    let received = ask(connection, &request, none, reply_pair, timeout, buffer)?;
    let ((_mask, answer), options) =
        decode_with_list::<(u16, Answer<&str, usize>), _>(&buffer[..received.len])?;
    match answer.map_err(RequestError::Refused)? {
        Reply::Options(len) => Ok(options.take(len)),
        _ => Err(Errno::PROTO.into()),
    }
}

/// Sends `request`, and receives the bytes of its answer into `buffer`.
fn ask(
    connection: BorrowedFd,
    request: &Request,
    attachments: Attachments<BorrowedFd>,
    [ours, theirs]: [Descriptor; 2],
    timeout: Option<Duration>,
    buffer: &mut [u8],
) -> Result<Received, RequestError<'static>> {
    let deadline = timeout.map(|timeout| Instant::now() + timeout);
    let attachments = attachments.with(FdKind::Reply, Some(theirs.as_fd()));
    notify(connection, request, &attachments, timeout)?;
    // Close our copy, so that the daemon holds the only one, and the wait ends if the daemon dies.
    drop(theirs);
    let received = receive(ours.as_fd(), buffer, deadline)?;
    if received.lost_descriptors {
        return Err(Errno::MFILE.into());
    }
    Ok(received)
}

/// Sends `request` without asking for an answer. The daemon still handles requests in order.
pub fn notify(
    connection: BorrowedFd,
    request: &Request,
    attachments: &Attachments<BorrowedFd>,
    timeout: Option<Duration>,
) -> Result<(), RequestError<'static>> {
    let deadline = timeout.map(|timeout| Instant::now() + timeout);
    loop {
        match passing::send_message(connection, request, attachments) {
            Err(Errno::AGAIN) if becomes_ready(connection, PollFlags::OUT, deadline)? => {}
            Err(Errno::AGAIN) => return Err(RequestError::NotSent),
            Err(Errno::PIPE | Errno::CONNRESET) => return Err(RequestError::ConnectionClosed),
            sent => return Ok(sent?),
        }
    }
}

fn receive(
    socket: BorrowedFd,
    buffer: &mut [u8],
    deadline: Option<Instant>,
) -> Result<Received, RequestError<'static>> {
    while becomes_ready(socket, PollFlags::IN, deadline)? {
        match passing::receive(socket, buffer) {
            Ok(Received { len: 0, .. }) => return Err(RequestError::Dropped),
            // `ECONNRESET` means that the daemon closed its end with a message unread. The messages
            // that it sent before it closed can still be read.
            Err(Errno::AGAIN | Errno::CONNRESET) => {}
            received => return Ok(received?),
        }
    }
    Err(RequestError::TimedOut)
}

/// Returns whether `socket` became ready in time. Signals do not end the wait.
fn becomes_ready(
    socket: BorrowedFd,
    events: PollFlags,
    deadline: Option<Instant>,
) -> Result<bool, Errno> {
    rustix::io::retry_on_intr(|| {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let left = left.and_then(|left| Timespec::try_from(left).ok());
        poll(&mut [PollFd::new(&socket, events)], left.as_ref()).map(|ready| ready > 0)
    })
}
