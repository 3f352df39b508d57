//! The public, blocking interface to an open transport connection.
//!
//! A TSDU is one message. *Expedited data* is an urgent message of up to 16 bytes. To *release* a
//! connection is to close it without a failure. Classes 0 and 2 are the two variants of the
//! protocol: see [`Class`].

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipxstack_itot::{self as itot, Channel, Event, RequestError};
use nix::poll::PollFlags;
use parking_lot::Mutex;

use crate::driver::{Driver, invalid_input};
use crate::shared::SharedDriver;
use crate::socket::{ListeningSocket, Stream};
use crate::table::Reservation;
use crate::wait::wait;
use crate::{Address, Class, Classes, Expedited, Options, Release, Terms, Tsdu};

/// A transport connection.
///
/// The protocol makes progress only while a thread is inside one of the methods. Dropping a
/// connection before it is released resets its TCP connection, so that the peer cannot mistake a
/// broken transfer for a complete one.
///
/// An `io::Error` that is caused by the protocol wraps a [`Failure`](crate::Failure).
#[derive(Debug)]
pub struct Connection {
    shared: Arc<SharedDriver>,
    peer: Address,
    terms: Terms,
    connect_data: Vec<u8>,
    timeout: Mutex<Option<Duration>>,
    /// Counts this connection against its listener's limit, until the connection is dropped.
    _reservation: Option<Reservation>,
}

impl Connection {
    /// Connects to `address` with up to 32 bytes of connect data (user data in the connect
    /// request), and waits for the peer's connect confirm, which accepts the request.
    pub fn connect(address: &Address, options: Options, data: &[u8]) -> io::Result<Self> {
        // With `Expedited::Reverse`, which needs class 2, the server opens a second TCP connection
        // to our local port, so we must listen on that port.
        let is_reverse = options.expedited == Expedited::Reverse
            && options.classes != Classes::Only(Class::Zero);
        let deadline = Instant::now().checked_add(options.timeout);
        // The random number is our reference: the non-zero number that identifies this connection
        // in packets.
        let machine = itot::Connection::connect(options, fastrand::u16(1..), data);
        let machine = machine.map_err(invalid_input)?;

        let stream = Stream::connect(address, is_reverse)?;
        while wait([(stream.as_fd(), PollFlags::POLLOUT)], deadline)?[0].is_empty() {
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Err(io::Error::new(
                    ErrorKind::TimedOut,
                    "timed out waiting for the TCP connection",
                ));
            }
        }
        stream.connect_result()?;
        let reverse_listener = is_reverse.then(|| ListeningSocket::open(&stream.local()?));
        let reverse_listener = reverse_listener.transpose()?.map(|(socket, _)| socket);
        let driver = Driver::new(machine, stream, reverse_listener);
        driver.reset_on_close()?;
        Self::wait_until_open(Arc::new(SharedDriver::new(driver)?), None)
    }

    /// Waits until the state machine reports that the connection is open.
    pub(crate) fn wait_until_open(
        shared: Arc<SharedDriver>,
        reservation: Option<Reservation>,
    ) -> io::Result<Self> {
        let opened = shared.until(None, |driver| match driver.machine.next_event()? {
            Event::Confirm(data) => {
                driver.stop_listening();
                Some(Ok((driver.peer.clone(), driver.machine.terms(), data)))
            }
            _ => Some(Err(driver.request_error(RequestError::Closed))),
        })?;
        let (peer, terms, connect_data) = opened.ok_or(ErrorKind::TimedOut)??;
        Ok(Self {
            shared,
            peer,
            terms,
            connect_data,
            timeout: Mutex::default(),
            _reservation: reservation,
        })
    }

    /// The peer's address on the TCP connection that carried the connect request.
    pub fn peer_addr(&self) -> &Address {
        &self.peer
    }

    /// The class, packet size and options that the two ends have agreed.
    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// The connect data that a client received in the confirm. On a listener's connection this is
    /// empty: the client's connect data is in the [`Call`](crate::Call).
    pub fn connect_data(&self) -> &[u8] {
        &self.connect_data
    }

    /// Limits how long later sends and receives block. An operation that times out before it has
    /// queued or received anything fails with `WouldBlock`, and can be repeated.
    pub fn set_timeout(&self, timeout: Option<Duration>) {
        *self.timeout.lock() = timeout;
    }

    /// Sends one TSDU of any length, and waits until TCP has accepted it. If the time-out expires
    /// after the TSDU has been queued, this still succeeds, and later operations write the rest.
    pub fn send(&self, tsdu: &[u8]) -> io::Result<()> {
        self.submit(|driver| driver.send(tsdu).map(|()| Channel::Normal))
    }

    /// Sends 1 to 16 bytes of expedited data. If the bytes travel on a second TCP connection, they
    /// overtake normal data that is blocked.
    pub fn send_expedited(&self, data: &[u8]) -> io::Result<()> {
        self.submit(|driver| driver.machine.send_expedited(data))
    }

    /// Retries `request` until the state machine accepts it, and then waits until its data is
    /// written. `request` returns which of the two TCP connections will carry the data.
    fn submit(
        &self,
        mut request: impl FnMut(&mut Driver) -> Result<Channel, RequestError>,
    ) -> io::Result<()> {
        let mut channel = None;
        let flushed = self.shared.until(self.deadline(), |driver| {
            let queued = channel.map_or_else(|| request(driver), Ok);
            channel = queued.ok();
            match queued.and_then(|channel| driver.machine.is_flushed(channel)) {
                Ok(true) => Some(Ok(())),
                Ok(false) | Err(RequestError::WouldBlock) => None,
                Err(error) => Some(Err(driver.request_error(error))),
            }
        })?;
        // `flushed` is `None` after a time-out. The send still succeeds if the data was queued, in
        // which case `channel` is set.
        flushed.unwrap_or_else(|| channel.map(drop).ok_or(ErrorKind::WouldBlock.into()))
    }

    /// The next TSDU, or `None` once the connection has been [released](Self::release).
    ///
    /// A TSDU is never delivered in part. A failure is reported after the TSDUs that preceded it.
    pub fn receive(&self) -> io::Result<Option<Tsdu>> {
        self.wait_for_item(|machine| match machine.next_event()? {
            Event::Data(tsdu) => Some(tsdu),
            _ => None,
        })
    }

    /// Waits for the next expedited data. Normal data stays queued. Returns `None` once the
    /// connection has been released. Unread normal data can delay that `None`: unless this end has
    /// called `disconnect`, it confirms the peer's orderly release only after a call of
    /// [`receive`](Self::receive) has found no data left.
    pub fn receive_expedited(&self) -> io::Result<Option<Vec<u8>>> {
        self.wait_for_item(itot::Connection::next_expedited)
    }

    /// Waits until `next` returns an item. Returns `None` if the connection is released first.
    fn wait_for_item<T>(
        &self,
        next: impl Fn(&mut itot::Connection) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let taken = self.shared.until(self.deadline(), |driver| {
            match (next(&mut driver.machine), driver.machine.outcome()) {
                (None, None) => None,
                (None, Some(Err(failure))) => Some(Err(driver.failure_error(failure))),
                (item, _) => Some(Ok(item)),
            }
        });
        taken?.ok_or(ErrorKind::WouldBlock)?
    }

    /// Starts an orderly release (ISO's *non-disruptive disconnect*), which first delivers all data
    /// that was sent. This method returns at once. [`receive`](Self::receive) then returns whatever
    /// the peer still sends, and `None` once the peer has confirmed.
    pub fn disconnect(&self) {
        self.shared.with(|driver| driver.machine.disconnect());
    }

    /// Disconnects and waits for the peer to confirm. Data that arrives meanwhile is dropped.
    pub fn close(self) -> io::Result<()> {
        self.disconnect();
        while self.receive()?.is_some() {}
        Ok(())
    }

    /// Ends the connection at once, and drops all queued data (ISO's *disruptive disconnect*). In
    /// class 0, or if this end has already sent its request or confirmation of a release, this
    /// method resets TCP. Otherwise it waits a few seconds at most for the peer to confirm.
    pub fn abort(&self) -> io::Result<()> {
        self.shared.with(|driver| driver.machine.abort());
        let ended = self.shared.until(None, |driver| driver.machine.outcome());
        ended.map(drop)
    }

    /// While `is_delayed` is true, this end does not confirm the peer's orderly release until
    /// [`disconnect`](Self::disconnect) is called here too. This end can therefore keep sending. A
    /// peer that uses this crate delivers such data, but ISO 8073 allows other implementations to
    /// drop it.
    pub fn delay_release(&self, is_delayed: bool) {
        (self.shared).with(|driver| driver.machine.delay_release(is_delayed));
    }

    /// How the connection was released. `None` if it is still open, or if it failed.
    pub fn release(&self) -> Option<Release> {
        self.shared.with(|driver| driver.machine.outcome()?.ok())
    }

    /// When an operation that starts now times out, if there is a time-out.
    fn deadline(&self) -> Option<Instant> {
        Instant::now().checked_add((*self.timeout.lock())?)
    }
}
