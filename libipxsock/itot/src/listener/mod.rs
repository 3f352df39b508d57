//! Answering calls.

mod acceptor;
mod call;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use self::acceptor::Acceptor;
pub use self::call::Call;
use crate::driver::invalid_input;
use crate::socket::ListeningSocket;
use crate::table::ConnectionTable;
use crate::{Address, Options};

/// Takes calls on a TCP port.
///
/// A thread of its own waits for connect requests, so that a slow or bad caller holds up no other.
/// Once the listener is dropped, that thread refuses calls, and keeps the port only while a
/// connection may yet get a forward connection for its expedited data.
#[derive(Debug)]
pub struct Listener {
    address: Address,
    calls: Mutex<Receiver<io::Result<Call>>>,
    table: Arc<ConnectionTable>,
    acceptor: Option<JoinHandle<()>>,
}

impl Listener {
    /// Listens at `address`, where port 0 asks for any. It refuses what `options` do not allow.
    pub fn bind(address: &Address, options: Options) -> io::Result<Self> {
        options.check(&[]).map_err(invalid_input)?;
        let (port, address) = ListeningSocket::open(address)?;
        let table = Arc::new(ConnectionTable::new(options.max_connections)?);
        let (sender, calls) = mpsc::channel();
        let acceptor = Acceptor::new(port, options, table.clone(), sender);
        let thread = thread::Builder::new().name("itot listener".into());
        Ok(Self {
            address,
            calls: Mutex::new(calls),
            table,
            acceptor: Some(thread.spawn(|| acceptor.serve())?),
        })
    }

    /// Where it listens.
    pub fn local_addr(&self) -> &Address {
        &self.address
    }

    /// Waits for the next call. It fails only if the listener has, as when the daemon stops.
    pub fn next_call(&self) -> io::Result<Call> {
        let stopped = || io::Error::new(ErrorKind::NetworkDown, "the listener has stopped");
        self.calls.lock().recv().map_err(|_| stopped())?
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // This refuses the calls that wait, and any that the thread is about to pass on.
        *self.calls.get_mut() = mpsc::channel().1;
        if self.table.close()
            && let Some(acceptor) = self.acceptor.take()
        {
            // So that the port is free when this returns.
            let _ = acceptor.join();
        }
    }
}
