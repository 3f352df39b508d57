//! The driver's side of an ISO transport connection: TCP input, output and errors (RFC 2126
//! §3.2.3).
//!
//! The *driver* is the code that does the socket I/O. An ISO connection uses one TCP connection,
//! and may use a second for expedited data. A [`Channel`] says which of the two is meant.

use super::{Connection, State};
use crate::tcp::Status;
use crate::{Channel, SecondConnection};

impl Connection {
    /// Whether the driver should read from `channel`.
    pub fn wants_input(&self, channel: Channel) -> bool {
        let tcp = &self.tcp[channel];
        tcp.status() == Status::Open && self.may_read(channel) && !tcp.input().has_packet()
    }

    /// Passes free buffer space to `read`, which fills it from TCP and returns the number of bytes.
    /// Does nothing unless `wants_input` is true.
    pub fn receive_with(&mut self, channel: Channel, read: impl FnOnce(&mut [u8]) -> usize) {
        if self.wants_input(channel) {
            let len = self.tcp[channel].input_mut().fill_with(read);
            self.timer.on_traffic(len);
        }
    }

    /// Reports that a read returned end-of-file or, if `is_orderly` is false, an error.
    pub fn input_ended(&mut self, channel: Channel, is_orderly: bool) {
        if !is_orderly {
            self.output_failed(channel);
        }
        self.tcp[channel].on_input_ended();
    }

    /// The bytes to write to `channel`.
    pub fn output(&self, channel: Channel) -> &[u8] {
        self.tcp[channel].unsent()
    }

    /// Reports that TCP has accepted the first `len` bytes of [`Connection::output`].
    pub fn written(&mut self, channel: Channel, len: usize) {
        self.tcp[channel].on_written(len);
        self.timer.on_traffic(len);
    }

    /// Reports that a write failed. Reading continues, because data that has already arrived may
    /// include the peer's reason for disconnecting.
    pub fn output_failed(&mut self, channel: Channel) {
        self.tcp[channel].on_error();
    }

    /// Whether the driver should send a FIN on `channel` now.
    pub fn should_send_fin(&self, channel: Channel) -> bool {
        self.tcp[channel].should_send_fin()
    }

    /// How the driver must set up the second TCP connection. Returns `None` if no second connection
    /// is needed now, or once the driver has reported the result.
    pub fn second_connection(&self) -> Option<SecondConnection> {
        match self.state {
            State::AwaitingReverse => Some(SecondConnection::Accept),
            _ if self.tcp.expedited.status() == Status::Wanted => Some(SecondConnection::Connect),
            _ => None,
        }
    }
}
