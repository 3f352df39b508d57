//! Resolves a host name without blocking the event loop.

use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, LazyLock};
use std::{io, thread};

use mio::{Registry, Token};

use crate::context::registry::RegistryExt;
use crate::parse::HostPort;

/// The most resolver threads at a time. A thread keeps running after its lookup is dropped. Each
/// X.25 call that the node forwards to a named host starts a lookup, so without a limit, remote
/// callers could accumulate threads.
const MAX_LOOKUPS: usize = 256;

/// Each resolver thread holds a clone, so the reference count gives the number of threads.
static RUNNING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// A lookup in progress. It runs on its own thread, because `getaddrinfo` blocks.
pub(crate) struct Lookup {
    answer: Receiver<io::Result<Vec<SocketAddr>>>,
    /// Becomes readable when the thread finishes and drops the other end.
    _wakeup: UnixStream,
}

impl Lookup {
    /// Starts a lookup. The event loop gets an event with `token` when the answer is ready.
    pub fn start(host_port: HostPort, registry: &Registry, token: Token) -> io::Result<Self> {
        let running = Arc::clone(&RUNNING);
        // `RUNNING` itself holds one reference. The others are the threads, including this new one.
        if Arc::strong_count(&running) - 1 > MAX_LOOKUPS {
            return Err(io::Error::other("too many names are being looked up"));
        }
        let (wakeup, notifier) = UnixStream::pair()?;
        registry.register_readable(&wakeup, token)?;
        let (sender, answer) = sync_channel(1);
        thread::Builder::new().spawn(move || {
            _ = sender.send(host_port.resolve());
            drop((notifier, running));
        })?;
        Ok(Self {
            answer,
            _wakeup: wakeup,
        })
    }

    /// Takes the answer, if it is ready. Later calls return `None`.
    pub fn answer(&self) -> Option<io::Result<Vec<SocketAddr>>> {
        self.answer.try_recv().ok()
    }
}
