//! This process's control connection to the daemon, and the ranges of IPv4 addresses that are
//! reached through the node. The daemon announces those ranges in its *greeting*, the first message
//! on the connection.
//!
//! The [crate root](crate) defines *node* and *stand-in*.

use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use arrayvec::ArrayVec;
use ipnet::Ipv4Net;
use ipxaddress::Host;
use ipxcontrol::{
    Address, Attachments, ControlConnection, DEFAULT_POOL, Description, Descriptor, FdKind,
    InheritedConnection, KeeperId, MAX_MESSAGE, Reply, Request, RequestError, Role, SocketKey,
    SocketOptions, ipx_address_of, location,
};
use once_cell::race::OnceBox;

use super::hidden::{self, SingletonFd};
use super::{forks, helper};
use crate::sys::result::{CallError, Result, fail};

/// The error of a request that was sent and not answered in time. The daemon will still act on it.
pub const UNANSWERED: CallError = CallError::Errno(libc::ETIME);

/// How long a call waits for a daemon that may be suspended, as by `SIGSTOP`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyWait {
    /// Under a second. This is for a call that can proceed without the answer, and must not hold up
    /// the program's IP traffic.
    Short,
    /// Ten seconds. This is for a call that fails unless it gets the answer.
    Long,
}

struct Settings {
    /// The path of the control socket.
    path: PathBuf,
    /// The pool of stand-ins, and then the subnets on which the node itself runs IPv4.
    ranges: Vec<Ipv4Net>,
    /// The program's keeper: the process that restores its servers after the daemon restarts.
    keeper: Option<KeeperId>,
}

static SETTINGS: OnceBox<Settings> = OnceBox::new();

static CONNECTION: SingletonFd = SingletonFd::new();

/// When a request last timed out, in seconds since the epoch.
static TIMED_OUT_AT: AtomicU64 = AtomicU64::new(0);

impl ReplyWait {
    fn timeout(self) -> Duration {
        match self {
            Self::Long => Duration::from_secs(10),
            // Wait even less if a request timed out in this second or the previous one, because one
            // call may make several requests, and their total wait must stay short.
            Self::Short if seconds().abs_diff(TIMED_OUT_AT.load(Relaxed)) <= 1 => {
                Duration::from_millis(20)
            }
            Self::Short => Duration::from_millis(800),
        }
    }
}

/// The wall-clock time. It is used only for short intervals, where a jump is harmless.
pub fn time() -> Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
}

/// The wall-clock time in whole seconds.
pub fn seconds() -> u64 {
    time().as_secs()
}

/// Reads an environment variable. Unlike `getenv`, this finds nothing in a set-user-ID program.
pub fn variable(name: &str) -> Option<PathBuf> {
    unsafe extern "C" {
        fn secure_getenv(name: *const c_char) -> *const c_char;
    }
    let name = CString::new(name).ok()?;
    // SAFETY: `name` ends with a NUL, and so does a result that is not null. The result is copied
    // at once, before the environment can change.
    let value = unsafe { CStr::from_ptr(secure_getenv(name.as_ptr()).as_ref()?) };
    (!value.is_empty()).then(|| OsStr::from_bytes(value.to_bytes()).into())
}

/// Reads the environment and connects, on the first call. The first call normally comes from this
/// library's constructor, but another library's constructor may make a socket call earlier.
fn settings() -> &'static Settings {
    SETTINGS.get_or_init(|| {
        let path = location::find(variable);
        let inherited: Option<InheritedConnection> =
            variable(InheritedConnection::VARIABLE).and_then(|text| text.to_str()?.parse().ok());
        // Ignore a connection that leads to a different daemon.
        let inherited = inherited.filter(|inherited| inherited.path == path);
        let mut settings = Settings {
            path,
            // Even without a daemon, connections to stand-ins must fail and not go out over IP.
            ranges: vec![DEFAULT_POOL],
            keeper: variable(KeeperId::VARIABLE).and_then(KeeperId::parse),
        };
        if let Some(inherited) = &inherited {
            settings.ranges.clone_from(&inherited.ranges);
        }
        // The daemon's greeting carries the ranges. The long wait for it is needed only if
        // `ipx run` has not passed the ranges in the environment.
        let reply_wait = inherited
            .as_ref()
            .map_or(ReplyWait::Long, |_| ReplyWait::Short);
        let mut ranges = Vec::new();
        // Use the inherited connection if it is still open, and otherwise make a new one. A seccomp
        // filter might forbid connecting, so in a sandbox we connect only at the first request.
        if !inherited.is_some_and(|inherited| CONNECTION.inherit(inherited.connection))
            && !forks::is_sandboxed()
            && let Ok(connection) = connect(&settings, reply_wait, Some(&mut ranges))
        {
            let _ = CONNECTION.replace(connection);
        }
        if !ranges.is_empty() {
            settings.ranges = ranges;
        }
        Box::new(settings)
    })
}

/// Opens a new control connection, and adds the ranges in the daemon's greeting to `ranges`. If the
/// daemon is suspended, no greeting arrives. The connection is still returned, because the daemon
/// will accept it on resuming.
#[inline(never)]
fn connect(
    settings: &Settings,
    reply_wait: ReplyWait,
    ranges: Option<&mut Vec<Ipv4Net>>,
) -> Result<Descriptor> {
    let connection =
        ControlConnection::connect(&settings.path, settings.keeper, reply_wait.timeout()).map_err(
            |errno| match errno.raw_os_error() {
                libc::EMFILE => CallError::Errno(libc::EMFILE),
                _ => CallError::Errno(libc::ENETDOWN),
            },
        )?;
    let buffer = &mut [0; ControlConnection::SHORT_MESSAGE];
    match ControlConnection::greeting(connection.as_fd(), reply_wait.timeout(), buffer)
        .map_err(to_call_error)
    {
        Ok(listed) => ranges.map_or((), |ranges| ranges.extend(listed)),
        Err(UNANSWERED) => {}
        Err(error) => return Err(error),
    }
    Ok(connection)
}

/// Converts the error of a request, and records the time if it was a timeout.
fn to_call_error(error: RequestError) -> CallError {
    if matches!(error, RequestError::TimedOut | RequestError::NotSent) {
        TIMED_OUT_AT.store(seconds(), Relaxed);
    }
    match error {
        RequestError::TimedOut => UNANSWERED,
        RequestError::Refused(failure) if failure.errno == libc::EMFILE => CallError::OverQuota,
        error => CallError::Errno(error.errno()),
    }
}

/// Reads the settings and connects to the daemon, at start-up.
pub fn start() {
    settings();
}

/// Whether `fd` is the number of the control connection.
pub fn is_connection_fd(fd: c_int) -> bool {
    CONNECTION.has_number(fd)
}

/// The pool of IPv4 stand-ins.
pub fn pool() -> Ipv4Net {
    settings().ranges.first().copied().unwrap_or(DEFAULT_POOL)
}

/// Whether the node itself runs IPv4 on any link.
pub fn has_ipv4_subnet() -> bool {
    settings().ranges.len() > 1
}

/// Whether `address` is an IPv6 stand-in, or is in the pool of IPv4 stand-ins, leased or not.
pub fn is_stand_in(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => pool().contains(&address),
        IpAddr::V6(address) => ipx_address_of(address).is_some(),
    }
}

/// Whether traffic to `address` goes through the node and not through the kernel.
pub fn is_routed_through_node(address: IpAddr) -> bool {
    ipxcontrol::is_routed_through_node(address, &settings().ranges)
}

/// Runs `exchange` on the control connection. If the connection turns out to be closed, or its
/// daemon has exited, reconnects and runs `exchange` again.
fn with_connection<T>(
    reply_wait: ReplyWait,
    mut exchange: impl FnMut(BorrowedFd) -> Result<T>,
) -> Result<T> {
    let settings = settings();
    match CONNECTION.get_unchecked().map(&mut exchange) {
        // The program closed the connection with a call that bypassed the library.
        None | Some(Err(CallError::Errno(libc::EBADF | libc::ENOTSOCK))) => {}
        // The daemon has exited. A request that timed out before it could be sent gives the same
        // error. A new connection would not help then, so do not reconnect if a request has timed
        // out in the current second.
        Some(Err(CallError::Errno(libc::ENETDOWN))) if seconds() != TIMED_OUT_AT.load(Relaxed) => {}
        Some(result) => return result,
    }
    match (connect(settings, reply_wait, None), CONNECTION.get()) {
        // This is a child of `vfork` or a helper process. It shares its parent's memory, including
        // `CONNECTION`, but the parent does not get the new descriptor. So do not store it.
        (Ok(new), _) if forks::shares_parents_memory() => exchange(new.as_fd()),
        (Ok(new), _) => exchange(CONNECTION.replace(new)?),
        // Reconnecting has failed, so try the old connection again. If the daemon died during the
        // request, the keeper now answers there, because it holds a duplicate of the daemon's end.
        (Err(_), Some(old)) => exchange(old),
        (Err(error), None) => Err(error),
    }
}

/// Runs `ask` with a new pair of sockets, on which the answer to one request will arrive. If no
/// descriptors are free for that pair, a [`helper`] (a short-lived child process) makes the
/// request. `attachments` are the request's descriptors, which the helper must keep open.
///
/// # Safety
/// `ask` must return no descriptor, because it may run in the helper, which has its own descriptor
/// table.
unsafe fn with_reply_pair<T>(
    attachments: Attachments<BorrowedFd>,
    mut ask: impl FnMut([Descriptor; 2]) -> Result<T>,
) -> Result<T> {
    match new_reply_pair() {
        Err(CallError::Errno(libc::EMFILE)) => {
            let needed: ArrayVec<_, { ipxcontrol::FD_KINDS }> =
                attachments.iter().copied().collect();
            // SAFETY: the caller meets this function's safety requirements.
            unsafe { helper::with_own_descriptors(&needed, || ask(ipxcontrol::reply_pair()?)) }
        }
        reply_pair => ask(reply_pair?),
    }
}

fn new_reply_pair() -> Result<[Descriptor; 2]> {
    hidden::retry_beyond_limit(|| Ok(ipxcontrol::reply_pair()?))
}

/// Sends a request with descriptors, and waits for the answer. Descriptors in the answer are
/// closed.
#[inline(never)]
pub fn exchange(
    request: &Request,
    attachments: Attachments<BorrowedFd>,
    reply_wait: ReplyWait,
) -> Result<Reply> {
    with_connection(reply_wait, |connection| {
        let timeout = Some(reply_wait.timeout());
        let buffer = &mut [0; ControlConnection::SHORT_MESSAGE];
        let ask = |reply_pair| {
            ipxcontrol::exchange(
                connection,
                request,
                attachments,
                reply_pair,
                timeout,
                buffer,
            )
            .map(|(reply, _)| reply)
            .map_err(to_call_error)
        };
        // SAFETY: `ask` returns only the `Reply`, which contains no descriptor.
        unsafe { with_reply_pair(attachments, ask) }
    })
}

/// Makes a [`Request::Attach`], which asks for the socket pair that carries a kernel socket's IPX
/// traffic. `weak_reference` is an epoll instance that identifies the kernel socket. The answer
/// brings descriptors, including the program's end of that pair.
#[inline(never)]
pub fn attach(weak_reference: BorrowedFd) -> Result<(Description, Attachments)> {
    with_connection(ReplyWait::Short, |connection| {
        let timeout = Some(ReplyWait::Short.timeout());
        let buffer = &mut [0; ControlConnection::SHORT_MESSAGE];
        let (request, sent) = (
            Request::Attach,
            Attachments::of(FdKind::WeakReference, weak_reference),
        );
        let (reply, received) = ipxcontrol::exchange(
            connection,
            &request,
            sent,
            new_reply_pair()?,
            timeout,
            buffer,
        )
        .map_err(to_call_error)?;
        Ok((description(reply)?, received))
    })
}

/// The options that the daemon has stored for a socket. The list is empty if the daemon does not
/// answer.
#[inline(never)]
pub fn stored_options(socket: SocketKey) -> SocketOptions {
    let mut options = SocketOptions::new();
    let _ = with_connection(ReplyWait::Short, |connection| {
        let timeout = Some(ReplyWait::Short.timeout());
        let buffer = &mut [0; ControlConnection::SHORT_MESSAGE];
        let ask = |reply_pair| {
            let stored = ipxcontrol::read_options(connection, socket, reply_pair, timeout, buffer);
            options.extend(stored.map_err(to_call_error)?.take(options.capacity()));
            Ok(())
        };
        // SAFETY: `ask` returns nothing.
        unsafe { with_reply_pair(Attachments::default(), ask) }
    });
    options
}

/// Sends a request whose answer the call can do without, and waits only briefly.
pub fn request_optional(request: &Request) -> Result<Reply> {
    exchange(request, Attachments::default(), ReplyWait::Short)
}

/// Sends a request whose answer the call needs. If none arrives in time, fails with `ENETDOWN`.
pub fn request(request: &Request) -> Result<Reply> {
    match exchange(request, Attachments::default(), ReplyWait::Long) {
        Err(UNANSWERED) => fail(libc::ENETDOWN),
        answer => answer,
    }
}

/// Like [`request`], for an answer of up to `MAX_MESSAGE` bytes. Unlike the other requests, this
/// allocates memory.
pub fn request_large(request: &Request) -> Result<Reply> {
    let (timeout, buffer) = (ReplyWait::Long.timeout(), &mut vec![0; MAX_MESSAGE]);
    with_connection(ReplyWait::Long, |connection| {
        let (none, reply_pair) = (Attachments::default(), ipxcontrol::reply_pair()?);
        ipxcontrol::exchange(connection, request, none, reply_pair, Some(timeout), buffer)
            .map(|(reply, _)| reply)
            .map_err(|error| CallError::Errno(error.errno()))
    })
}

/// Sends a request without waiting for an answer.
#[inline(never)]
pub fn notify(request: &Request, attachments: Attachments<BorrowedFd>) -> Result<()> {
    with_connection(ReplyWait::Short, |connection| {
        let timeout = Some(ReplyWait::Short.timeout());
        ipxcontrol::notify(connection, request, &attachments, timeout).map_err(to_call_error)
    })
}

/// Extracts the description of a socket from a reply.
pub fn description(reply: Reply) -> Result<Description> {
    match reply {
        Reply::Socket(description) => Ok(description),
        _ => fail(libc::EPROTO),
    }
}

/// Converts an address from the daemon to an IP address for a socket of the family that `is_ipv6`
/// gives. If an IPX host has no stand-in yet, this leases one, and `role` selects the quota that
/// the lease counts against.
pub fn as_ip(address: Address, is_ipv6: bool, role: Role) -> Result<SocketAddr> {
    let endpoint = match address {
        Address::Ip(address) => return Ok(address),
        Address::Native(endpoint) | Address::AfIpx(endpoint) | Address::Spx(endpoint) => endpoint,
    };
    let ipv4 = match endpoint.host {
        Host::Inet(address) => address,
        Host::Ipx(address) => match request_optional(&Request::LeaseStandIn { address, role }) {
            Ok(Reply::StandIn(stand_in)) => stand_in,
            // Without a lease, an IPv6 socket can still use the IPv6 stand-in, which is computed.
            _ if is_ipv6 => return Ok((ipxcontrol::ipv6_stand_in(address), endpoint.port).into()),
            _ => return fail(libc::ENOBUFS),
        },
    };
    Ok(match is_ipv6 {
        true => (ipv4.to_ipv6_mapped(), endpoint.port).into(),
        false => (ipv4, endpoint.port).into(),
    })
}
