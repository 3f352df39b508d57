//! Part of the socket code.

mod common;
mod datagram;
mod keepers;
pub(crate) mod kernel;
mod listener;
mod spx;
mod table;
mod tcp;

pub(crate) use self::common::accounts::Requester;
pub(crate) use self::common::options::Options;
pub(crate) use self::keepers::Keepers;
pub(crate) use self::table::Sockets;
