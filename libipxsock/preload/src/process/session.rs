//! This process's session with the daemon.

use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ipnet::Ipv4Net;
use ipxaddress::Host;
use ipxcontrol::{
    Address, Attachments, CallError, DEFAULT_POOL, Description, Descriptor, Handover, KeeperId,
    Ranges, Reply, Request, Role, Session, location, stood_in_for,
};
use once_cell::race::OnceBox;

use super::hidden::Permanent;
use crate::base::edge::{Result, Stop, fail};

/// The error of a request that was sent and not answered in time. The daemon will still act on it.
pub const UNANSWERED: Stop = Stop::Fail(libc::ETIME);

/// How long a call waits for a daemon that may be suspended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// The call can go on without the answer, and must not keep the program from its IP traffic.
    Brief,
    /// It fails without the answer.
    Long,
}

struct Settings {
    path: PathBuf,
    /// The pool of stand-ins, and then the subnets of the stack's own IPv4.
    ranges: Vec<Ipv4Net>,
    keeper: Option<KeeperId>,
}

static SETTINGS: OnceBox<Settings> = OnceBox::new();

static SESSION: Permanent = Permanent::new();

/// The second in which a wait for the daemon last ran out.
static TIMED_OUT_AT: AtomicU64 = AtomicU64::new(0);

impl Patience {
    fn timeout(self) -> Duration {
        match self {
            Self::Long => Duration::from_secs(10),
            // One call may make several requests.
            Self::Brief if seconds().abs_diff(TIMED_OUT_AT.load(Relaxed)) <= 1 => {
                Duration::from_millis(20)
            }
            Self::Brief => Duration::from_millis(800),
        }
    }
}

/// A clock for short pauses, which a jump does no harm to.
pub fn time() -> Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
}

pub fn seconds() -> u64 {
    time().as_secs()
}

/// Unlike `getenv`, it finds nothing in a set-user-ID program.
pub fn variable(name: &str) -> Option<PathBuf> {
    unsafe extern "C" {
        fn secure_getenv(name: *const c_char) -> *const c_char;
    }
    let name = CString::new(name).ok()?;
    // SAFETY: `name` ends with a NUL, and so does a result that is not null. It is copied at once.
    let value = unsafe { CStr::from_ptr(secure_getenv(name.as_ptr()).as_ref()?) };
    (!value.is_empty()).then(|| OsStr::from_bytes(value.to_bytes()).into())
}

/// Only another library's constructor can get here before ours has made them.
fn settings() -> &'static Settings {
    SETTINGS.get_or_init(|| {
        let path = location::find(variable);
        let inherited: Option<Handover> =
            variable(Handover::VARIABLE).and_then(|text| text.to_str()?.parse().ok());
        // One that was meant for another node is of no use.
        let inherited = inherited.filter(|handover| handover.path == path);
        let mut settings = Settings {
            path,
            // With no daemon the stand-ins must still fail, not leak onto IP.
            ranges: vec![DEFAULT_POOL],
            keeper: variable(KeeperId::VARIABLE).and_then(KeeperId::parse),
        };
        if let Some(handover) = &inherited {
            settings.ranges.clone_from(&handover.ranges);
        }
        // A launcher's ranges are enough to start with. Without them, the greeting is worth a wait.
        let patience = inherited
            .as_ref()
            .map_or(Patience::Long, |_| Patience::Brief);
        if !inherited.is_some_and(|handover| SESSION.inherit(handover.session))
            && let Ok((session, ranges)) = connect(&settings, patience)
        {
            let _ = SESSION.replace(session);
            settings.ranges = ranges.map_or(settings.ranges, |ranges| ranges.to_vec());
        }
        Box::new(settings)
    })
}

/// Opens a session of this process's own. A suspended daemon gives no ranges, but will serve it later.
#[inline(never)]
fn connect(settings: &Settings, patience: Patience) -> Result<(Descriptor, Option<Ranges>)> {
    let session =
        Session::connect(&settings.path, settings.keeper, patience.timeout()).map_err(|errno| {
            match errno.raw_os_error() {
                libc::EMFILE => Stop::Fail(libc::EMFILE),
                _ => Stop::Fail(libc::ENETDOWN),
            }
        })?;
    let buffer = &mut [0; Session::SHORT_MESSAGE];
    match Session::greeting(session.as_fd(), patience.timeout(), buffer).map_err(to_stop) {
        Ok(ranges) => Ok((session, Some(ranges))),
        Err(UNANSWERED) => Ok((session, None)),
        Err(stop) => Err(stop),
    }
}

fn to_stop(error: CallError) -> Stop {
    if matches!(error, CallError::TimedOut | CallError::NotSent) {
        TIMED_OUT_AT.store(seconds(), Relaxed);
    }
    match error {
        CallError::TimedOut => UNANSWERED,
        CallError::Refused(failure) if failure.errno == libc::EMFILE => Stop::OverQuota,
        error => Stop::Fail(error.errno()),
    }
}

pub fn start() {
    settings();
}

/// Whether `fd` is the session's number.
pub fn has_number(fd: c_int) -> bool {
    SESSION.has_number(fd)
}

/// Where IPv4 stand-ins come from.
pub fn pool() -> Ipv4Net {
    settings().ranges.first().copied().unwrap_or(DEFAULT_POOL)
}

/// Whether `address` stands for an IPX node, or might.
pub fn is_stand_in(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => pool().contains(&address),
        IpAddr::V6(address) => stood_in_for(address).is_some(),
    }
}

/// Whether `address` is for the node to reach, not the kernel.
pub fn is_the_nodes(address: IpAddr) -> bool {
    ipxcontrol::is_the_nodes(address, &settings().ranges)
}

/// Runs `exchange` on the session, or on a new one if that is gone or its daemon is.
fn with_session<T>(
    patience: Patience,
    mut exchange: impl FnMut(BorrowedFd) -> Result<T>,
) -> Result<T> {
    let settings = settings();
    match SESSION.as_in_table().map(&mut exchange) {
        // It was closed behind the library's back.
        None | Some(Err(Stop::Fail(libc::EBADF | libc::ENOTSOCK))) => {}
        // A new session would not help if the daemon is merely suspended.
        Some(Err(Stop::Fail(libc::ENETDOWN))) if seconds() != TIMED_OUT_AT.load(Relaxed) => {}
        Some(result) => return result,
    }
    match (connect(settings, patience), SESSION.get()) {
        (Ok((new, _)), _) => exchange(SESSION.replace(new)?),
        // If the daemon went in the middle of the request, the keeper has the session now.
        (Err(_), Some(old)) => exchange(old),
        (Err(stop), None) => Err(stop),
    }
}

/// Sends a request with descriptors, and waits for the answer.
#[inline(never)]
pub fn exchange(
    request: &Request,
    attachments: Attachments<BorrowedFd>,
    patience: Patience,
) -> Result<(Reply, Attachments)> {
    with_session(patience, |session| {
        let (timeout, buffer) = (Some(patience.timeout()), &mut [0; Session::SHORT_MESSAGE]);
        ipxcontrol::exchange(session, request, attachments, timeout, buffer).map_err(to_stop)
    })
}

/// Asks for what the call can do without.
pub fn ask_briefly(request: &Request) -> Result<Reply> {
    Ok(exchange(request, Attachments::default(), Patience::Brief)?.0)
}

/// Asks for what the call needs.
pub fn ask(request: &Request) -> Result<Reply> {
    match exchange(request, Attachments::default(), Patience::Long) {
        Err(UNANSWERED) => fail(libc::ENETDOWN),
        answer => Ok(answer?.0),
    }
}

/// Sends a request without waiting for an answer.
#[inline(never)]
pub fn tell(request: &Request, attachments: Attachments<BorrowedFd>) -> Result<()> {
    with_session(Patience::Brief, |session| {
        let timeout = Some(Patience::Brief.timeout());
        ipxcontrol::notify(session, request, &attachments, timeout).map_err(to_stop)
    })
}

/// The socket in a reply.
pub fn description(reply: Reply) -> Result<Description> {
    match reply {
        Reply::Socket(description) => Ok(description),
        _ => fail(libc::EPROTO),
    }
}

/// The IP form of an address from the daemon, for a socket of that family. A native one gets a loan.
pub fn as_ip(address: Address, is_ipv6: bool, role: Role) -> Result<SocketAddr> {
    let endpoint = match address {
        Address::Ip(address) => return Ok(address),
        Address::Native(endpoint) | Address::Direct(endpoint) | Address::Spx(endpoint) => endpoint,
    };
    let ipv4 = match endpoint.host {
        Host::Inet(address) => address,
        Host::Ipx(address) => match ask_briefly(&Request::Lend { address, role }) {
            Ok(Reply::StandIn(stand_in)) => stand_in,
            // IPv6 stand-ins need no loan.
            _ if is_ipv6 => return Ok((ipxcontrol::ipv6_stand_in(address), endpoint.port).into()),
            _ => return fail(libc::ENOBUFS),
        },
    };
    Ok(match is_ipv6 {
        true => (ipv4.to_ipv6_mapped(), endpoint.port).into(),
        false => (ipv4, endpoint.port).into(),
    })
}
