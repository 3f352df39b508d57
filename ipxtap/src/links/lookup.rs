//! Looks up a host's name without blocking the loop.

use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, LazyLock};
use std::{io, thread};

use mio::{Registry, Token};

use crate::context::registry::RegistryExt;
use crate::parse::HostPort;

/// A thread outlives a lookup that is given up, so callers of a switch could pile them up.
const MAX_LOOKUPS: usize = 256;

/// Each lookup's thread holds a clone.
static RUNNING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// A name being looked up on a thread of its own, since the resolver blocks.
pub(crate) struct Lookup {
    answer: Receiver<io::Result<Vec<SocketAddr>>>,
    _wakeup: UnixStream,
}

impl Lookup {
    /// The loop is woken with `token` when the answer is there.
    pub fn start(host_port: HostPort, registry: &Registry, token: Token) -> io::Result<Self> {
        let running = Arc::clone(&RUNNING);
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

    /// The answer, once.
    pub fn answer(&self) -> Option<io::Result<Vec<SocketAddr>>> {
        self.answer.try_recv().ok()
    }
}
