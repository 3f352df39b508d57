//! What a transport connection knows of one of its TCP connections.

pub(crate) mod input;
pub(crate) mod output;

use std::ops::{Index, IndexMut};

use crate::tcp::input::ReceiveBuffer;
use crate::tcp::output::SendBuffer;

/// One of the two TCP connections.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Channel {
    /// The one that the connect request came on.
    Normal,
    /// The second one, which only class 2 can have.
    Expedited,
}

impl Channel {
    /// Both, the one to serve first before the other.
    pub const BOTH: [Self; 2] = [Self::Expedited, Self::Normal];
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Status {
    #[default]
    Absent,
    /// The driver is to make it.
    Wanted,
    Open,
    /// Nothing more will come, but the inbox may hold packets.
    Ended,
    /// The end has been acted on.
    Drained,
}

#[derive(Debug, Default)]
pub(super) struct TcpConnection {
    pub status: Status,
    /// It has failed, so its end is not an orderly one.
    pub is_broken: bool,
    /// A FIN is to follow the outbox.
    pub is_finishing: bool,
    /// Some of the outbox was thrown away.
    pub has_lost_output: bool,
    pub input: ReceiveBuffer,
    pub output: SendBuffer,
    /// The TSDU that has begun to arrive.
    pub partial: Vec<u8>,
    /// The length of the one before.
    pub latest_len: usize,
    pub has_carried_data: bool,
    pub expedited_received: u64,
}

impl TcpConnection {
    /// Whether the peer has said all that it will say here.
    pub fn has_no_input(&self) -> bool {
        matches!(self.status, Status::Absent | Status::Drained)
    }

    pub fn cut_output(&mut self) {
        self.has_lost_output |= !self.output.is_empty();
        self.output.cut();
    }

    pub fn drop_output(&mut self) {
        self.has_lost_output |= !self.output.is_empty();
        self.output.clear();
    }
}

#[derive(Debug, Default)]
pub(super) struct TcpConnections {
    pub normal: TcpConnection,
    pub expedited: TcpConnection,
}

impl TcpConnections {
    pub fn both(&mut self) -> [&mut TcpConnection; 2] {
        [&mut self.normal, &mut self.expedited]
    }

    pub fn are_flushed(&self) -> bool {
        self.normal.output.is_empty() && self.expedited.output.is_empty()
    }
}

impl Index<Channel> for TcpConnections {
    type Output = TcpConnection;

    fn index(&self, channel: Channel) -> &TcpConnection {
        match channel {
            Channel::Normal => &self.normal,
            Channel::Expedited => &self.expedited,
        }
    }
}

impl IndexMut<Channel> for TcpConnections {
    fn index_mut(&mut self, channel: Channel) -> &mut TcpConnection {
        match channel {
            Channel::Normal => &mut self.normal,
            Channel::Expedited => &mut self.expedited,
        }
    }
}
