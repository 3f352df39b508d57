//! Answering calls.

mod acceptor;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};

use ipxstack_itot::Request;
use parking_lot::Mutex;

use self::acceptor::Acceptor;
use crate::driver::{Driver, invalid_input};
use crate::shared::SharedDriver;
use crate::socket::ListeningSocket;
use crate::table::{ConnectionTable, Reservation};
use crate::{Address, Connection, Options, Reason};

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

/// A connect request that waits for an answer. Dropping it refuses it.
#[derive(Debug)]
pub struct Call {
    shared: Arc<SharedDriver>,
    peer: Address,
    request: Request,
    reservation: Option<Reservation>,
}

impl Call {
    /// The caller's end of the TCP connection.
    pub fn peer_addr(&self) -> &Address {
        &self.peer
    }

    /// The caller's TSAP.
    pub fn calling_tsap(&self) -> Option<&[u8]> {
        self.request.calling_tsap.as_deref()
    }

    /// The TSAP that it calls.
    pub fn called_tsap(&self) -> Option<&[u8]> {
        self.request.called_tsap.as_deref()
    }

    /// Its connect data.
    pub fn connect_data(&self) -> &[u8] {
        &self.request.data
    }

    /// Answers with up to 32 bytes of connect data. For the reverse procedure it first connects
    /// to the caller, and falls back on the forward one if that takes more than a few seconds.
    pub fn accept(mut self, data: &[u8]) -> io::Result<Connection> {
        let reservation = self.reservation.take().expect("a call is answered once");
        self.shared.with(|driver| {
            driver.reset_on_close()?;
            // Before the confirm leaves, since the forward connection may follow at once.
            reservation.set_joinable(Some((self.peer.clone(), Arc::downgrade(&self.shared))));
            driver
                .machine
                .accept(reservation.reference, data)
                .map_err(invalid_input)
        })?;
        let opened = |driver: &mut Driver| {
            (driver.machine.has_event()).then(|| driver.machine.may_be_joined())
        };
        if self.shared.until(None, opened)? != Some(true) {
            reservation.set_joinable(None);
        }
        Connection::open(self.shared.clone(), Some(reservation))
    }

    /// Refuses it.
    pub fn refuse(self, reason: Reason) {
        self.shared.with(|driver| driver.machine.refuse(reason));
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        // It does nothing to a call that has been answered.
        (self.shared).with(|driver| driver.machine.refuse(Reason::UNSPECIFIED));
    }
}
