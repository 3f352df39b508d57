//! ISO transport on TCP (RFC 2126): classes 0 and 2 of ISO 8073, with the RFC's extensions.
//!
//! A [`Connection`] stands between a user, who calls the primitives of §3.1.1, and one or two TCP
//! connections of any kind, which its driver serves.
//!
//! | Primitive | Request | Indication or confirmation |
//! |---|---|---|
//! | T-CONNECT | [`Connection::connect`], [`Connection::accept`] | [`Event::Connect`], [`Event::Confirm`] |
//! | T-DATA | [`Connection::send`] | [`Event::Data`] |
//! | T-EXPEDITED DATA | [`Connection::send_expedited`] | [`Event::Data`] |
//! | T-DISCONNECT | [`Connection::disconnect`], [`Connection::abort`], [`Connection::refuse`] | [`Event::Disconnect`] |

#![forbid(unsafe_code)]

mod arrival;
mod connection;
mod establish;
mod expedited;
mod failure;
mod receive_queue;

mod negotiate;
mod network;
mod options;
mod tcp;

mod release;
mod timer;
mod transfer;
pub mod wire;

pub use connection::{Connection, Event, Request};
pub use failure::{Failure, RequestError};
pub use network::SecondConnection;
pub use options::{Class, Classes, Expedited, Options, Terms};
pub use receive_queue::Tsdu;
pub use release::Release;
pub use tcp::Channel;

pub use crate::wire::Reason;
