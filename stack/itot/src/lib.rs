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

mod channel;
mod connection;
mod event;
mod expedited;
mod failure;
mod negotiate;
mod options;
mod reassembly;
mod receive_queue;
mod release;
mod tcp;
mod timer;
pub mod wire;

pub use channel::{Channel, SecondConnection};
pub use connection::Connection;
pub use event::{Event, Request};
pub use failure::{Failure, RequestError};
pub use options::{Class, Classes, Expedited, Options, Terms};
pub use receive_queue::Tsdu;
pub use release::Release;
pub use wire::Reason;
