//! Establishes a transport connection on a TCP connection (RFC 2126 §4.1.1 and §4.2.1).
//!
//! The *initiator* (the client) sends a connect request, and the *responder* accepts with a connect
//! confirm. Expedited (urgent) data may use a second TCP connection: the *forward* connection if
//! the initiator opens it, and the *reverse* connection if the responder does. Names such as
//! T-CONNECT.REQUEST are the RFC's names for the application's calls. *User data* is a few bytes
//! that the application adds to a request or confirm. In *non-blocking* mode, which is unrelated to
//! `O_NONBLOCK`, expedited data is sent on both TCP connections.

use super::{Connection, State};
use crate::wire::{Connect, Tpdu};
use crate::{Class, Event, Expedited, Failure, Options, Reason, Request, RequestError, negotiate};

impl Connection {
    /// T-CONNECT.REQUEST: creates an initiator (a client) on an open TCP connection. `reference` is
    /// the number that identifies the connection at this end, and must not be 0. `data` is up to 32
    /// bytes of user data for the request.
    pub fn connect(options: Options, reference: u16, data: &[u8]) -> Result<Self, RequestError> {
        options.check(data)?;
        let mut connection = Self::new(options, State::AwaitingConfirm);
        connection.reference = reference;
        let request = Connect {
            source: reference,
            data,
            ..negotiate::propose(&connection.options)
        };
        connection.tcp.normal.send(Tpdu::ConnectRequest(request));
        Ok(connection)
    }

    /// Creates a responder (a listener's end), which waits for a connect request on an accepted TCP
    /// connection.
    pub fn listen(options: Options) -> Result<Self, RequestError> {
        options.check(&[])?;
        Ok(Self::new(options, State::AwaitingRequest))
    }

    /// Whether this is a responder that has not received a single byte yet.
    pub fn has_no_input(&self) -> bool {
        self.state == State::AwaitingRequest && self.tcp.normal.input().is_empty()
    }

    /// T-CONNECT.RESPONSE: accepts the connect request. `reference`, the number that identifies the
    /// connection at this end, must be unique among the listener's connections. `data` is user data
    /// for the confirm.
    pub fn accept(&mut self, reference: u16, data: &[u8]) -> Result<(), RequestError> {
        self.options.check(data)?;
        if self.state != State::AwaitingUser {
            return Err(RequestError::Closed);
        }
        (self.reference, self.connect_data) = (reference, data.to_vec());
        if self.terms.expedited == Expedited::Reverse {
            self.state = State::OpeningReverse;
            self.tcp.expedited.request_open();
        } else {
            self.send_connect_confirm();
        }
        Ok(())
    }

    /// T-DISCONNECT.REQUEST: refuses the connect request. Does nothing if the request has already
    /// been answered.
    pub fn refuse(&mut self, reason: Reason) {
        if self.state == State::AwaitingUser {
            self.fail(Failure::Declined(reason));
        }
    }

    pub(super) fn on_request(&mut self, request: &Connect) -> Result<(), Failure> {
        self.peer_reference = request.source;
        (self.terms, self.confirmed_size) =
            negotiate::responder_terms(&self.options, request).map_err(Failure::Declined)?;
        // Keep only the TSAPs (service selectors, like ports), for the confirm. The user data goes
        // into the event.
        self.request = Request {
            calling_tsap: request.calling_tsap.map(<[u8]>::to_vec),
            called_tsap: request.called_tsap.map(<[u8]>::to_vec),
            data: Vec::new(),
        };
        self.setup_event = Some(Event::Connect(Request {
            data: request.data.to_vec(),
            ..self.request.clone()
        }));
        self.state = State::AwaitingUser;
        Ok(())
    }

    pub(super) fn send_connect_confirm(&mut self) {
        // The confirm repeats the request's TSAPs. An overlong TSAP is left out, since it might
        // leave no room in the header for the packet size and the options.
        fn repeated(tsap: &Option<Vec<u8>>) -> Option<&[u8]> {
            (tsap.as_deref()).filter(|tsap| tsap.len() <= Options::MAX_TSAP)
        }
        self.tcp.normal.send(Tpdu::ConnectConfirm(Connect {
            destination: self.peer_reference,
            source: self.reference,
            calling_tsap: repeated(&self.request.calling_tsap),
            called_tsap: repeated(&self.request.called_tsap),
            data: &std::mem::take(&mut self.connect_data),
            ..negotiate::confirm(self.terms, self.confirmed_size)
        }));
        self.open();
    }

    pub(super) fn on_confirm(&mut self, confirm: &Connect) -> Result<(), Failure> {
        self.peer_reference = confirm.source;
        if confirm.class == Class::Two as u8 {
            // Set the class first, so that an error below is reported to the peer as class 2
            // requires: with a disconnect request, and not with an error packet.
            self.terms.class = Class::Two;
            self.check_reference(confirm.destination)?;
        }
        self.terms = negotiate::initiator_terms(&self.options, confirm)?;
        self.connect_data = confirm.data.to_vec();
        match self.terms.expedited {
            Expedited::Reverse => self.state = State::AwaitingReverse,
            // §6.9: only non-blocking mode opens the forward connection at once. Other modes open
            // it for the first expedited data.
            Expedited::Forward if self.terms.non_blocking => {
                self.tcp.expedited.request_open();
                self.open();
            }
            _ => self.open(),
        }
        Ok(())
    }

    /// Enters the open state, and reports that to the application.
    pub(super) fn open(&mut self) {
        self.setup_event = Some(Event::Confirm(std::mem::take(&mut self.connect_data)));
        self.state = State::Open;
    }
}
