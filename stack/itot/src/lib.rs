//! ISO transport on TCP (RFC 2126): classes (variants) 0 and 2 of ISO 8073, the OSI transport
//! protocol, as a state machine without I/O.
//!
//! The protocol carries messages (transport service data units, or TSDUs) over TCP's byte stream. A
//! TSDU is split into protocol packets (TPDUs), and each TPDU travels behind a four-byte TPKT
//! header that gives its length.
//!
//! Start at [`Connection`]. It has two sides. Its *user*, the application, calls the primitives
//! (operations) of RFC 2126 §3.1.1, listed below. Its *driver* moves bytes between the `Connection`
//! and one or two TCP sockets, and supplies the time. The `ipxitot` crate has such a driver. The
//! packet formats are in [`wire`].
//!
//! | Primitive | Request | Indication or confirmation |
//! |---|---|---|
//! | T-CONNECT | [`Connection::connect`], [`Connection::accept`] | [`Event::Connect`], [`Event::Confirm`] |
//! | T-DATA | [`Connection::send`] | [`Event::Data`] |
//! | T-EXPEDITED DATA | [`Connection::send_expedited`] | [`Event::Data`] |
//! | T-DISCONNECT | [`Connection::disconnect`], [`Connection::abort`], [`Connection::refuse`] | [`Event::Disconnect`] |
//!
//! The comments use ISO 8073's terms. The *initiator* (the client) sends the connect request, and
//! the *responder* (the listener) answers it. A TSAP selects a service on a host, as a port does.
//! [`wire::Tpdu`] lists the abbreviations for the TPDUs: CR, CC, DT, ED, EA, DR, DC and ER.
//! *Expedited data* is an urgent message of up to 16 bytes. In class 2, it may use a second TCP
//! connection, which is called the *forward* connection if the initiator opens it, and the
//! *reverse* connection if the responder does.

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
