//! Resolves the host names in links' settings without blocking the event loop.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, OnceLock};
use std::{fmt, io};

use mio::{Registry, Token};

use crate::context::background::BackgroundTask;
use crate::parse::HostPort;

/// The most resolver threads at a time. A thread keeps running after its lookup is dropped. Each
/// X.25 call that the node forwards to a named host starts a lookup, so without a limit, remote
/// callers could accumulate threads.
const MAX_LOOKUPS: usize = 256;

/// Each resolver thread holds a clone, so the reference count gives the number of threads.
static RUNNING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// A lookup in progress. It runs on its own thread, because `getaddrinfo` blocks.
pub(crate) struct Lookup(BackgroundTask<io::Result<Vec<SocketAddr>>>);

impl Lookup {
    /// Starts a lookup. The event loop gets an event with `token` when the answer is ready.
    pub fn start(host_port: HostPort, registry: &Registry, token: Token) -> io::Result<Self> {
        let running = Arc::clone(&RUNNING);
        // `RUNNING` itself holds one reference. The others are the threads, including this new one.
        if Arc::strong_count(&running) - 1 > MAX_LOOKUPS {
            return Err(io::Error::other("too many names are being looked up"));
        }
        let resolve = move || {
            let _running = running;
            host_port.resolve()
        };
        BackgroundTask::start(registry, token, resolve).map(Self)
    }

    /// Takes the answer, if it is ready. Later calls return `None`.
    pub fn answer(&self) -> Option<io::Result<Vec<SocketAddr>>> {
        self.0.result()
    }
}

/// The `HOST:PORT` on which a link listens. The link cannot open without the host's addresses, so a
/// reload of the configuration looks them up beforehand, on another thread so that the event loop
/// is not blocked. They are kept here.
pub(crate) struct ListenAddress {
    host_port: HostPort,
    addresses: OnceLock<io::Result<Vec<SocketAddr>>>,
}

impl ListenAddress {
    pub fn new(host_port: HostPort) -> Self {
        Self {
            host_port,
            addresses: OnceLock::new(),
        }
    }

    /// The host's addresses. Only the first call may block.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        match self.addresses.get_or_init(|| self.host_port.resolve()) {
            Ok(addresses) => Ok(addresses.clone()),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host_port.fmt(f)
    }
}

/// Leaves `addresses` out. A reload compares settings by their `Debug` output, and equal settings
/// must match whether or not their hosts have been looked up.
impl fmt::Debug for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host_port.fmt(f)
    }
}
