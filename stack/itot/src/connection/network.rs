//! RFC 2126 §3.2.3: what the driver tells a connection about TCP, and what it is asked to do there.

use super::{Connection, State};
use crate::tcp::Status;
use crate::{Channel, SecondConnection};

impl Connection {
    /// Whether to read from `channel`.
    pub fn wants_input(&self, channel: Channel) -> bool {
        let tcp = &self.tcp[channel];
        tcp.status() == Status::Open && self.may_read(channel) && !tcp.input().has_packet()
    }

    /// Offers room for TCP's bytes to `read`, which returns how many it wrote.
    pub fn receive_with(&mut self, channel: Channel, read: impl FnOnce(&mut [u8]) -> usize) {
        if self.wants_input(channel) {
            let len = self.tcp[channel].input_mut().fill_with(read);
            self.timer.on_traffic(len);
        }
    }

    /// A read has found the end: the peer's FIN, or else an error.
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

    /// TCP has taken `len` of them.
    pub fn written(&mut self, channel: Channel, len: usize) {
        self.tcp[channel].on_written(len);
        self.timer.on_traffic(len);
    }

    /// A write has failed. Reading goes on, since what has arrived may tell why.
    pub fn output_failed(&mut self, channel: Channel) {
        self.tcp[channel].on_error();
    }

    /// Whether to send a FIN on `channel` now.
    pub fn is_finished(&self, channel: Channel) -> bool {
        self.tcp[channel].is_finished()
    }

    /// What to do about the second connection, for as long as it is to be done.
    pub fn second_connection(&self) -> Option<SecondConnection> {
        match self.state {
            State::AwaitingReverse => Some(SecondConnection::Accept),
            _ if self.tcp.expedited.status() == Status::Wanted => Some(SecondConnection::Open),
            _ => None,
        }
    }
}
