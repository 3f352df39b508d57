//! An open transport connection.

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
/// It makes progress only while some thread is in one of its calls. If it is dropped before it has
/// been released, it is reset, so that the peer cannot take a broken transfer for a whole one.
///
/// An error that comes from the protocol holds a [`Failure`](crate::Failure).
#[derive(Debug)]
pub struct Connection {
    shared: Arc<SharedDriver>,
    peer: Address,
    terms: Terms,
    connect_data: Vec<u8>,
    timeout: Mutex<Option<Duration>>,
    _reservation: Option<Reservation>,
}

impl Connection {
    /// Calls `address` with up to 32 bytes of connect data, and waits for the answer.
    pub fn connect(address: &Address, options: Options, data: &[u8]) -> io::Result<Self> {
        let is_reverse = options.expedited == Expedited::Reverse
            && options.classes != Classes::Only(Class::Zero);
        let deadline = Instant::now().checked_add(options.timeout);
        let machine = itot::Connection::connect(options, fastrand::u16(1..), data);
        let machine = machine.map_err(invalid_input)?;

        let stream = Stream::connect(address, is_reverse)?;
        while wait([(stream.as_fd(), PollFlags::POLLOUT)], deadline)?[0].is_empty() {
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Err(io::Error::new(ErrorKind::TimedOut, "TCP got no answer"));
            }
        }
        stream.connect_result()?;
        let reverse_listener = is_reverse.then(|| ListeningSocket::open(&stream.local()?));
        let reverse_listener = reverse_listener.transpose()?.map(|(port, _)| port);
        let driver = Driver::new(machine, stream, reverse_listener);
        driver.reset_on_close()?;
        Self::open(Arc::new(SharedDriver::new(driver)?), None)
    }

    /// Waits until the machine has opened.
    pub(crate) fn open(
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

    /// The peer's end of the first TCP connection.
    pub fn peer_addr(&self) -> &Address {
        &self.peer
    }

    /// What the two ends have agreed.
    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// The connect data that a caller got in the answer. A listener has the caller's in its
    /// [`Call`](crate::Call).
    pub fn connect_data(&self) -> &[u8] {
        &self.connect_data
    }

    /// Limits how long later calls wait. One that fails with `WouldBlock` has sent or received
    /// nothing, and can be made again.
    pub fn set_timeout(&self, timeout: Option<Duration>) {
        *self.timeout.lock() = timeout;
    }

    /// Sends one TSDU of any length, and waits until TCP has taken it. If the time-out passes with
    /// the TSDU under way, this succeeds and later calls send the rest.
    pub fn send(&self, tsdu: &[u8]) -> io::Result<()> {
        self.submit(|driver| driver.send(tsdu).map(|()| Channel::Normal))
    }

    /// Sends 1 to 16 bytes of expedited data. On a second TCP connection they pass normal data
    /// that is blocked.
    pub fn send_expedited(&self, data: &[u8]) -> io::Result<()> {
        self.submit(|driver| driver.machine.send_expedited(data))
    }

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
        flushed.unwrap_or_else(|| channel.map(drop).ok_or(ErrorKind::WouldBlock.into()))
    }

    /// The next TSDU, or `None` once the connection has been [released](Self::release).
    ///
    /// A TSDU comes whole or not at all. A failure is reported after those that came before it.
    pub fn receive(&self) -> io::Result<Option<Tsdu>> {
        self.take(|machine| match machine.next_event()? {
            Event::Data(tsdu) => Some(tsdu),
            _ => None,
        })
    }

    /// The next expedited data, leaving normal data where it is. It gives `None` once the
    /// connection has ended, which an orderly release does only after [`receive`](Self::receive)
    /// has taken all.
    pub fn receive_expedited(&self) -> io::Result<Option<Vec<u8>>> {
        self.take(itot::Connection::next_expedited)
    }

    fn take<T>(&self, next: impl Fn(&mut itot::Connection) -> Option<T>) -> io::Result<Option<T>> {
        let taken = self.shared.until(self.deadline(), |driver| {
            match (next(&mut driver.machine), driver.machine.outcome()) {
                (None, None) => None,
                (None, Some(Err(failure))) => Some(Err(driver.failure_error(failure))),
                (item, _) => Some(Ok(item)),
            }
        });
        taken?.ok_or(ErrorKind::WouldBlock)?
    }

    /// Begins a non-disruptive disconnect, and does not wait. [`receive`](Self::receive) then gives
    /// what the peer still sends, and `None` when that has answered.
    pub fn disconnect(&self) {
        self.shared.with(|driver| driver.machine.disconnect());
    }

    /// Disconnects and waits for the answer, dropping any data that comes first.
    pub fn close(self) -> io::Result<()> {
        self.disconnect();
        while self.receive()?.is_some() {}
        Ok(())
    }

    /// Makes a disruptive disconnect: data that is still here is dropped. Class 0 is reset. It
    /// waits a few seconds at most for the peer's answer.
    pub fn abort(&self) -> io::Result<()> {
        self.shared.with(|driver| driver.machine.abort());
        let ended = self.shared.until(None, |driver| driver.machine.outcome());
        ended.map(drop)
    }

    /// While this is set, a peer that disconnects in order gets no answer, so sending can go on.
    /// This crate's peers deliver such data, but ISO 8073 lets others drop it.
    pub fn delay_release(&self, is_delayed: bool) {
        (self.shared).with(|driver| driver.machine.delay_release(is_delayed));
    }

    /// How the connection was released, if it has been and did not fail.
    pub fn release(&self) -> Option<Release> {
        self.shared.with(|driver| driver.machine.outcome()?.ok())
    }

    fn deadline(&self) -> Option<Instant> {
        Instant::now().checked_add((*self.timeout.lock())?)
    }
}
