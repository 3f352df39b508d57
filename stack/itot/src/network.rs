//! RFC 2126 §3.2.3: what the driver tells a connection about TCP, and what it is asked to do there.

use super::connection::State;
use super::tcp::Status;
use super::{Channel, Connection};

/// What the driver is to do about the second TCP connection. It answers with
/// [`Connection::second_opened`] or [`Connection::second_failed`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SecondConnection {
    /// Connect to the address and port at the far end of the first.
    Open,
    /// Accept it on the port of the first, from the same host. Listen before sending the request.
    Accept,
}

impl Connection {
    /// Whether to read from `channel`.
    pub fn wants_input(&self, channel: Channel) -> bool {
        let tcp = &self.tcp[channel];
        tcp.status == Status::Open && self.may_read(channel) && !tcp.input.has_packet()
    }

    /// Offers room for TCP's bytes to `read`, which returns how many it wrote.
    pub fn receive_with(&mut self, channel: Channel, read: impl FnOnce(&mut [u8]) -> usize) {
        if self.wants_input(channel) {
            self.timer.has_progressed |= self.tcp[channel].input.fill_with(read) > 0;
        }
    }

    /// A read has found the end: the peer's FIN, or else an error.
    pub fn input_ended(&mut self, channel: Channel, is_orderly: bool) {
        if !is_orderly {
            self.output_failed(channel);
        }
        if self.tcp[channel].status == Status::Open {
            self.tcp[channel].status = Status::Ended;
        }
    }

    /// The bytes to write to `channel`.
    pub fn output(&self, channel: Channel) -> &[u8] {
        match self.tcp[channel].status {
            Status::Absent | Status::Wanted => &[],
            _ => self.tcp[channel].output.unsent(),
        }
    }

    /// TCP has taken `len` of them.
    pub fn written(&mut self, channel: Channel, len: usize) {
        self.tcp[channel].output.consume(len);
        self.timer.has_progressed |= len > 0;
    }

    /// A write has failed. Reading goes on, since what has arrived may tell why.
    pub fn output_failed(&mut self, channel: Channel) {
        self.tcp[channel].is_broken = true;
        self.tcp[channel].drop_output();
    }

    /// Whether to send a FIN on `channel` now.
    pub fn is_finished(&self, channel: Channel) -> bool {
        let tcp = &self.tcp[channel];
        tcp.is_finishing && tcp.output.is_empty()
    }

    /// What to do about the second connection, for as long as it is to be done.
    pub fn second_connection(&self) -> Option<SecondConnection> {
        match self.state {
            State::AwaitingReverse => Some(SecondConnection::Accept),
            _ if self.tcp.expedited.status == Status::Wanted => Some(SecondConnection::Open),
            _ => None,
        }
    }
}
