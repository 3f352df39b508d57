//! ISO transport on TCP (RFC 2126, and its predecessor RFC 1006), over the kernel's IP or, through
//! a running `ipxtap` daemon, over IPX. ISO transport is OSI's connection-oriented protocol, and
//! preserves message boundaries.
//!
//! ```no_run
//! use ipxitot::{Address, Connection, Options, Tsdu};
//!
//! let mut options = Options::caller();
//! // The service to reach on the server.
//! options.called_tsap = Some(vec![1, 2]);
//! let address = Address::Ip(([127, 0, 0, 1], ipxitot::PORT).into());
//! let connection = Connection::connect(&address, options, &[])?;
//! connection.send(b"hello")?;
//! if let Some(Tsdu::Normal(answer)) = connection.receive()? {
//!     println!("{answer:02x?}");
//! }
//! connection.close()?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Start with [`Connection`] for a client, and [`Listener`] for a server. Their methods block.
//! Threads may share a [`Connection`], so one can send while another receives. A [`Listener`] runs
//! a thread of its own, and reports clients that violate the protocol through the `log` crate.
//!
//! A TSDU (transport service data unit) is one message, and a TSAP (transport service access point)
//! selects a service on a host, as a port does. The protocol itself is in the `ipxstack-itot`
//! crate, which this crate connects to sockets and the clock.
#![forbid(unsafe_code)]

mod address;
mod connection;
mod driver;
mod listener;
mod notation;
mod shared;
mod socket;
mod table;
mod wait;

pub use address::Address;
pub use connection::Connection;
pub use ipxstack_itot::{
    Class, Classes, Expedited, Failure, Options, Reason, Release, Terms, Tsdu,
};
pub use listener::{Call, Listener};
pub use notation::{AddressError, PresentationAddress, nsap};

/// The well-known TCP port.
pub const PORT: u16 = 102;
