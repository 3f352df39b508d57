//! This process's session with the daemon.

use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::net::IpAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ipnet::Ipv4Net;
use ipxcontrol::{
    DEFAULT_POOL, Failure, Handover, KeeperId, Reply, Request, Session, location, stood_in_for,
};
use once_cell::race::OnceBox;

use crate::edge::Result;
use crate::real;

struct Settings {
    path: PathBuf,
    /// The pool of stand-ins, and then the subnets of the stack's own IPv4.
    ranges: Vec<Ipv4Net>,
    keeper: Option<KeeperId>,
}

static SETTINGS: OnceBox<Settings> = OnceBox::new();

/// The session's descriptor and inode in one word, so that they change together. 0 means none.
static CURRENT: AtomicU64 = AtomicU64::new(0);

fn pack(handover: &Handover) -> u64 {
    handover.inode << 32 | handover.fd as u64
}

/// The descriptor in `session`, unless the program has closed it or put something else there.
fn still_open(session: u64) -> Option<c_int> {
    let fd = session as c_int;
    (session != 0 && Handover::inode_of(fd)? as u32 == (session >> 32) as u32).then_some(fd)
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

fn settings() -> &'static Settings {
    SETTINGS.get_or_init(|| {
        let path = location::find(variable);
        let inherited: Option<Handover> =
            variable(Handover::VARIABLE).and_then(|text| text.to_str()?.parse().ok());
        // One that was meant for another node is of no use.
        let inherited = inherited.filter(|handover| handover.path == path);
        let keeper = variable(KeeperId::VARIABLE).and_then(KeeperId::parse);
        let open = || connect(&path, keeper).ok();
        let handover = inherited
            .clone()
            .filter(|handover| still_open(pack(handover)).is_some())
            .or_else(open);
        CURRENT.store(handover.as_ref().map_or(0, pack), Relaxed);
        // With no daemon the stand-ins must still fail, not leak onto IP.
        let ranges = handover
            .or(inherited)
            .map_or(vec![DEFAULT_POOL], |handover| handover.ranges);
        Box::new(Settings {
            path,
            ranges,
            keeper,
        })
    })
}

/// Opens a session of this process's own.
fn connect(path: &Path, keeper: Option<KeeperId>) -> Result<Handover> {
    Ok(Handover::new(
        Session::open_kept(path, keeper)?,
        path,
        false,
    )?)
}

pub fn start() {
    settings();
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

/// The session's descriptor, if it is in `range`. Otherwise this makes no system call.
pub fn descriptor_in(range: std::ops::RangeInclusive<u32>) -> Option<c_int> {
    let session = CURRENT.load(Relaxed);
    range
        .contains(&(session as u32))
        .then(|| still_open(session))?
}

/// Runs `exchange` on the session, or on a new one if that is gone or its daemon is.
fn with_session<T>(exchange: impl Fn(BorrowedFd) -> std::result::Result<T, Failure>) -> Result<T> {
    let (path, old) = (&settings().path, CURRENT.load(Relaxed));
    // SAFETY: it is open. This library never closes a session's descriptor, and hides it from `close`.
    let on = |fd| exchange(unsafe { BorrowedFd::borrow_raw(fd) });
    let old_fd = still_open(old);
    match old_fd.map(on) {
        None
        | Some(Err(Failure {
            errno: libc::ENETDOWN,
            ..
        })) => {}
        Some(result) => return Ok(result?),
    }
    let mut new = match (connect(path, settings().keeper), old_fd) {
        // If the daemon went in the middle of the request, the keeper has the session now.
        (Err(_), Some(fd)) => return Ok(on(fd)?),
        (new, _) => new?,
    };
    if let Some(fd) = old_fd {
        // Another thread may be using the old number, so it is taken over instead of closed.
        // SAFETY: both descriptors are this library's.
        unsafe {
            real::dup3(new.fd, fd, libc::O_CLOEXEC);
            real::close(std::mem::replace(&mut new.fd, fd));
        }
    }
    CURRENT.store(pack(&new), Relaxed);
    Ok(on(new.fd)?)
}

pub fn ask(request: &Request) -> Result<Reply> {
    with_session(|session| Ok(ipxcontrol::call(session, request, None)?.0))
}

/// Asks without waiting for the answer.
pub fn tell(request: &Request) -> Result<()> {
    with_session(|session| ipxcontrol::notify(session, request))
}

/// Asks for a socket, and hands over the program's `kernel` socket with the request.
pub fn open(request: &Request, kernel: Option<BorrowedFd>) -> Result<OwnedFd> {
    with_session(|session| {
        ipxcontrol::call(session, request, kernel)?
            .1
            .ok_or_else(Failure::unexpected)
    })
}
