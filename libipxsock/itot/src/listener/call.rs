//! An ISO transport connect request that the program has yet to accept or refuse.

use std::io;
use std::sync::Arc;

use ipxstack_itot::Request;

use crate::driver::{Driver, invalid_input};
use crate::shared::SharedDriver;
use crate::table::Reservation;
use crate::{Address, Connection, Reason};

/// A connect request that awaits an answer. Dropping it refuses the connection.
#[derive(Debug)]
pub struct Call {
    shared: Arc<SharedDriver>,
    peer: Address,
    request: Request,
    /// This connection's entry in the listener's table. `accept` moves it to the `Connection`.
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

    /// The client's TCP address.
    pub fn peer_addr(&self) -> &Address {
        &self.peer
    }

    /// The client's TSAP (transport service access point), which names its end as a port does.
    pub fn calling_tsap(&self) -> Option<&[u8]> {
        self.request.calling_tsap.as_deref()
    }

    /// The TSAP that the client wants to reach.
    pub fn called_tsap(&self) -> Option<&[u8]> {
        self.request.called_tsap.as_deref()
    }

    /// The user data in the connect request.
    pub fn connect_data(&self) -> &[u8] {
        &self.request.data
    }

    /// Accepts the connection, and sends `data` (at most 32 bytes) to the client in the
    /// confirmation. If [`Expedited::Reverse`](crate::Expedited::Reverse) was agreed, this
    /// first opens a second TCP connection to the client, for expedited (urgent) data. If opening
    /// it fails or takes more than five seconds (or `Options::timeout`, if that is shorter), the
    /// two ends fall back on [`Expedited::Forward`](crate::Expedited::Forward), in which the client
    /// opens the second connection.
    pub fn accept(mut self, data: &[u8]) -> io::Result<Connection> {
        let reservation = self.reservation.take().expect("a call is answered once");
        self.shared.with(|driver| {
            driver.reset_on_close()?;
            // Mark the connection as joinable (able to take a second TCP connection from the
            // client) before the confirm is sent, since the client may open that connection at
            // once.
            reservation.set_joinable(Some((self.peer.clone(), Arc::downgrade(&self.shared))));
            driver
                .machine
                .accept(reservation.reference, data)
                .map_err(invalid_input)
        })?;
        // Whether a second TCP connection can come is known only once the ISO connection has opened
        // or failed, which its first event reports. Wait for that event, and remove the joinable
        // mark if no second connection can come.
        let is_joinable_once_open = |driver: &mut Driver| {
            (driver.machine.has_event()).then(|| driver.machine.may_be_joined())
        };
        if self.shared.until(None, is_joinable_once_open)? != Some(true) {
            reservation.set_joinable(None);
        }
        Connection::wait_until_open(self.shared.clone(), Some(reservation))
    }

    /// Refuses the connection.
    pub fn refuse(self, reason: Reason) {
        self.shared.with(|driver| driver.machine.refuse(reason));
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        // This has no effect if the request has already been accepted or refused.
        (self.shared).with(|driver| driver.machine.refuse(Reason::UNSPECIFIED));
    }
}
