//! Accepts ISO transport connections.
//!
//! [`Listener`] starts an [`Acceptor`] thread, which reads each client's connect request and passes
//! it to the program as a [`Call`].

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

/// Listens for transport connections on a TCP port.
///
/// A background thread waits for connect requests, so that a slow or misbehaving client delays no
/// other client. After the listener is dropped, the thread refuses new requests. It keeps the port
/// open only while a [`Call`] is unanswered, or while an existing connection may still get a second
/// TCP connection for its [expedited (urgent) data](crate::Expedited::Forward).
#[derive(Debug)]
pub struct Listener {
    address: Address,
    accept_queue: Mutex<Receiver<io::Result<Call>>>,
    table: Arc<ConnectionTable>,
    acceptor: Option<JoinHandle<()>>,
}

impl Listener {
    /// Listens at `address`, where port 0 means any free port. Requests that `options` do not allow
    /// are refused.
    pub fn bind(address: &Address, options: Options) -> io::Result<Self> {
        // Check only the options. The empty slice is the connect data, of which there is none yet.
        options.check(&[]).map_err(invalid_input)?;
        let (listening_socket, address) = ListeningSocket::open(address)?;
        let table = Arc::new(ConnectionTable::new(options.max_connections)?);
        let (sender, accept_queue) = mpsc::channel();
        let acceptor = Acceptor::new(listening_socket, options, table.clone(), sender);
        let thread = thread::Builder::new().name("itot listener".into());
        Ok(Self {
            address,
            accept_queue: Mutex::new(accept_queue),
            table,
            acceptor: Some(thread.spawn(|| acceptor.serve())?),
        })
    }

    /// The address that the listener is bound to.
    pub fn local_addr(&self) -> &Address {
        &self.address
    }

    /// Waits for the next connect request. Fails only if the listener itself has failed, for
    /// example because the ipxtap daemon stopped.
    pub fn next_call(&self) -> io::Result<Call> {
        let stopped = || io::Error::new(ErrorKind::NetworkDown, "the listener has stopped");
        self.accept_queue.lock().recv().map_err(|_| stopped())?
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // Replace the receiver with an unused one, in order to drop it. That refuses the queued
        // requests, and any that the acceptor is about to queue.
        *self.accept_queue.get_mut() = mpsc::channel().1;
        // `close` returns false if the thread must keep running, for an unanswered `Call` or an
        // existing connection.
        if self.table.close()
            && let Some(acceptor) = self.acceptor.take()
        {
            // Wait for the thread, so that the port is free when `drop` returns.
            let _ = acceptor.join();
        }
    }
}
