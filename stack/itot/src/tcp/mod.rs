//! The state and the buffers of one TCP connection that carries an ISO transport connection.
//! A class 2 transport connection may have a second TCP connection, for expedited (urgent) data.
//!
//! The *driver*, the code that does the I/O, owns the socket. [`TcpConnection`] records what the
//! driver has reported, and what the driver must do next. A *packet* here is a TPDU of ISO
//! transport, not a TCP segment.

mod input;
mod output;

use std::io::IoSlice;

pub(crate) use self::input::ReceiveBuffer;
use self::output::SendBuffer;
use crate::wire::Tpdu;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Status {
    /// The connection does not exist, and is not needed yet.
    #[default]
    Absent,
    /// The driver must open the connection.
    Wanted,
    Open,
    /// A read returned end-of-file or an error. The receive buffer may still hold packets.
    Ended,
    /// No more packets will be processed. Either the input has ended and every complete packet has
    /// been processed, or we have stopped reading.
    Drained,
}

#[derive(Debug, Default)]
pub(crate) struct TcpConnection {
    status: Status,
    /// A read or write failed, so a later end-of-file is not an orderly close.
    is_broken: bool,
    /// The driver must send a FIN once the send buffer is empty.
    is_fin_scheduled: bool,
    /// Data that was queued for this connection may never reach the peer.
    has_lost_output: bool,
    input: ReceiveBuffer,
    output: SendBuffer,
}

impl TcpConnection {
    pub fn status(&self) -> Status {
        self.status
    }

    /// Asks the driver to open the connection, unless it has already been requested or opened.
    pub fn request_open(&mut self) {
        if self.status == Status::Absent {
            self.status = Status::Wanted;
        }
    }

    /// Withdraws a [`Self::request_open`] that the driver has not completed.
    pub fn cancel_open(&mut self) {
        if self.status == Status::Wanted {
            self.drop_output();
            self.status = Status::Absent;
        }
    }

    pub fn on_opened(&mut self) {
        self.status = Status::Open;
    }

    pub fn on_input_ended(&mut self) {
        if self.status == Status::Open {
            self.status = Status::Ended;
        }
    }

    pub fn on_drained(&mut self) {
        self.status = Status::Drained;
    }

    pub fn on_error(&mut self) {
        self.is_broken = true;
        self.drop_output();
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    /// Whether no more packets are expected: the connection is drained, or it is absent (though it
    /// may still be opened later).
    pub fn is_input_over(&self) -> bool {
        matches!(self.status, Status::Absent | Status::Drained)
    }

    pub fn input(&self) -> &ReceiveBuffer {
        &self.input
    }

    pub fn input_mut(&mut self) -> &mut ReceiveBuffer {
        &mut self.input
    }

    pub fn send(&mut self, tpdu: Tpdu) {
        self.output.push(tpdu);
    }

    /// Passes data packets straight to `write`, and buffers what it does not take. See
    /// [`SendBuffer::write_through`].
    pub fn write_through<'a>(
        &mut self,
        tpdus: impl Iterator<Item = Tpdu<'a>> + Clone,
        write: impl FnOnce(&[IoSlice]) -> usize,
    ) {
        self.output.write_through(tpdus, write);
    }

    pub fn has_room_for_expedited(&self) -> bool {
        self.output.has_room_for_expedited()
    }

    /// Whether another acknowledgement of expedited (urgent) data may be queued.
    pub fn has_room_for_ack(&self) -> bool {
        self.output.has_room_for_ack()
    }

    /// The bytes that the driver can write now.
    pub fn unsent(&self) -> &[u8] {
        match self.status {
            Status::Absent | Status::Wanted => &[],
            _ => self.output.unsent(),
        }
    }

    pub fn on_written(&mut self, len: usize) {
        self.output.consume(len);
    }

    pub fn is_flushed(&self) -> bool {
        self.output.is_empty()
    }

    pub fn has_lost_output(&self) -> bool {
        self.has_lost_output
    }

    /// Drops the queued packets, except for the rest of one that is partly written.
    pub fn drop_unstarted_packets(&mut self) {
        self.has_lost_output |= !self.output.is_empty();
        self.output.drop_unstarted_packets();
    }

    fn drop_output(&mut self) {
        self.has_lost_output |= !self.output.is_empty();
        self.output.clear();
    }

    /// Schedules a FIN after the queued output.
    pub fn schedule_fin(&mut self) {
        self.is_fin_scheduled = true;
    }

    /// Whether the driver must send the FIN now.
    pub fn should_send_fin(&self) -> bool {
        self.is_fin_scheduled && self.output.is_empty()
    }

    /// Drops the queued output and cancels the FIN. When the transport connection ends, the driver
    /// resets each TCP connection that has no FIN due.
    pub fn reset(&mut self) {
        self.drop_output();
        self.is_fin_scheduled = false;
    }

    /// Stops reading, and schedules a FIN after the queued output.
    pub fn shut_down(&mut self) {
        *self = Self {
            status: Status::Drained,
            is_fin_scheduled: true,
            output: std::mem::take(&mut self.output),
            ..Self::default()
        };
    }

    /// Stops reading and writing. The caller says in `has_lost_output` whether that loses data. The
    /// send buffer cannot tell, since the answer depends on whether the peer has acknowledged the
    /// data, and on whether a copy travels on the transport connection's other TCP connection.
    pub fn abandon(&mut self, has_lost_output: bool) {
        *self = Self {
            status: Status::Drained,
            has_lost_output,
            ..Self::default()
        };
    }
}
