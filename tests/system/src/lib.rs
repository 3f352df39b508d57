//! Fixtures for running the real programs on real devices.
//!
//! Everything happens in network namespaces that the test makes, which have no route out. That
//! takes root, and the programs built beforehand: `tests/run` sees to both. A failure panics.

mod lan;
mod namespace;
mod nfs;
mod ports;
mod process;
pub mod relay;
pub mod rpc;
pub mod soak;
mod users;
pub mod wire;

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use lan::{Lan, Node};
pub use namespace::Namespace;
pub use nfs::NfsServer;
pub use process::{Finished, Process, Run};
pub use users::{ipx_as, python_as};

/// How long anything may take before it counts as stuck. No test depends on being faster than this.
pub const TIMEOUT: Duration = Duration::from_secs(120);

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < TIMEOUT, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// The next connection of a listener, which gives up on a read or a write that is stuck.
#[track_caller]
pub fn accept(listener: &ipxsock::TcpListener) -> ipxsock::TcpStream {
    listener.set_nonblocking(true).unwrap();
    let mut accepted = None;
    eventually("a client connects", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    accepted.inspect(set_timeouts).unwrap()
}

/// Makes a socket's calls fail once they are stuck.
pub fn set_timeouts(socket: &impl AsFd) {
    let socket = socket2::SockRef::from(socket);
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket.set_write_timeout(Some(TIMEOUT)).unwrap();
}

/// One of our programs, from the same build as the running test or benchmark.
///
/// To compare two builds, `IPXTESTS_PROGRAMS` names another directory to take it from. A relative
/// path starts at the checkout.
pub fn built(name: &str) -> PathBuf {
    if let Some(directory) = std::env::var_os("IPXTESTS_PROGRAMS") {
        let checkout = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..");
        let path = checkout.join(directory).join(name);
        return (path.canonicalize()).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    }
    let own = std::env::current_exe().unwrap();
    let mut candidates = own
        .ancestors()
        .skip(1)
        .take(2)
        .map(|directory| directory.join(name));
    (candidates.find(|path| path.is_file()))
        .unwrap_or_else(|| panic!("{name} is not built: use tests/run"))
}

/// Bytes that never repeat, so that a block out of place is noticed.
pub fn test_data(len: usize) -> Vec<u8> {
    let words = (1u64..).map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    words.flat_map(u64::to_le_bytes).take(len).collect()
}
