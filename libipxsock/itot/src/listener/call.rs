//! A connect request that the program has yet to accept or refuse.

use std::io;
use std::sync::Arc;

use ipxstack_itot::Request;

use crate::driver::{Driver, invalid_input};
use crate::shared::SharedDriver;
use crate::table::Reservation;
use crate::{Address, Connection, Reason};

/// A connect request that waits for an answer. Dropping it refuses it.
#[derive(Debug)]
pub struct Call {
    shared: Arc<SharedDriver>,
    peer: Address,
    request: Request,
    reservation: Option<Reservation>,
}

impl Call {
    pub(super) fn new(
        shared: SharedDriver,
        peer: Address,
        request: Request,
        reservation: Reservation,
    ) -> Self {
        Self {
            shared: Arc::new(shared),
            peer,
            request,
            reservation: Some(reservation),
        }
    }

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
