//! Runs a function that may block, without blocking the event loop.

use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, sync_channel};
use std::{io, thread};

use mio::{Registry, Token};

use super::registry::RegistryExt;

/// A function that runs on its own thread. The thread keeps running if this is dropped.
pub(crate) struct BackgroundTask<T> {
    result: Receiver<T>,
    /// Becomes readable when the thread finishes and drops the other end.
    _wakeup: UnixStream,
}

impl<T: Send + 'static> BackgroundTask<T> {
    /// Starts `work`. The event loop gets an event with `token` when the result is ready.
    pub fn start(
        registry: &Registry,
        token: Token,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Self> {
        let (wakeup, notifier) = UnixStream::pair()?;
        registry.register_readable(&wakeup, token)?;
        let (sender, result) = sync_channel(1);
        thread::Builder::new().spawn(move || {
            _ = sender.send(work());
            drop(notifier);
        })?;
        Ok(Self {
            result,
            _wakeup: wakeup,
        })
    }

    /// Takes the result, if it is ready. Later calls return `None`.
    pub fn result(&self) -> Option<T> {
        self.result.try_recv().ok()
    }
}
