//! Wide-area links in the daemon. The protocols are in the `ipxstack-wan` crate, and this module
//! does their I/O.
//!
//! `settings` parses a link's keys into a `WanConfig`. Opening that creates a `WanDriver`, which is
//! the place to start reading. The driver connects one `Port` to its `streams`: serial devices and
//! TCP connections.

mod config;
mod driver;
mod serial;
mod settings;
mod status;
mod stream;
mod streams;

pub(crate) use self::settings::KINDS;
