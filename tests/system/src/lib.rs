//! Fixtures for the system tests and benchmarks, which run the real programs on real devices.
//!
//! Start with [`Lan`]: it is a bridge in a new network namespace, and [`Lan::node`] starts a daemon
//! on it. A [`Node`] makes the commands that use that daemon, and the [`Run`] trait runs them:
//!
//! ```no_run
//! use ipxtests::{Lan, Run};
//!
//! let lan = Lan::default();
//! let (alpha, beta) = (lan.node(1), lan.node(2));
//! let _server = beta.ipx(&["cat", "-lv", "9"]).start_with_input(b"hi").wait_for("listening");
//! assert_eq!(alpha.ipx(&["cat", &beta.address, "9"]).succeeds(), "hi");
//! ```
//!
//! No namespace has a route out of the machine. Creating them needs root, and the programs must be
//! built first; `tests/run` takes care of both. Every helper panics on failure.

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

/// How long any wait may last before the test fails. It is generous, because no test should depend
/// on the machine's speed.
pub const TIMEOUT: Duration = Duration::from_secs(120);

/// Polls `condition` until it holds. Panics after [`TIMEOUT`], with `what` in the message.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < TIMEOUT, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Accepts the next connection within [`TIMEOUT`], and calls [`set_timeouts`] on it.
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

/// Makes the socket's reads and writes fail after [`TIMEOUT`].
pub fn set_timeouts(socket: &impl AsFd) {
    let socket = socket2::SockRef::from(socket);
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket.set_write_timeout(Some(TIMEOUT)).unwrap();
}

/// The path of one of our programs or libraries, such as `ipx`, from the same build as the running
/// test or benchmark.
///
/// `IPXTESTS_PROGRAMS` overrides the directory, for comparing two builds. If it is relative, it
/// starts at the root of the repository.
pub fn built(name: &str) -> PathBuf {
    if let Some(directory) = std::env::var_os("IPXTESTS_PROGRAMS") {
        let checkout = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..");
        let path = checkout.join(directory).join(name);
        return (path.canonicalize()).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    }
    // A test runs from `target/PROFILE/deps`, and the programs are one directory above that.
    let own = std::env::current_exe().unwrap();
    let mut candidates = own
        .ancestors()
        .skip(1)
        .take(2)
        .map(|directory| directory.join(name));
    (candidates.find(|path| path.is_file()))
        .unwrap_or_else(|| panic!("{name} is not built: use tests/run"))
}

/// Deterministic bytes in which no aligned 8-byte word repeats, so that a comparison detects a
/// misplaced block.
pub fn test_data(len: usize) -> Vec<u8> {
    let words = (1u64..).map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    words.flat_map(u64::to_le_bytes).take(len).collect()
}
