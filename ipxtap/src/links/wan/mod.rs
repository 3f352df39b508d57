//! Wide-area links in the daemon. The protocols are in the `ipxstack-wan` crate, and this module
//! does their I/O.
//!
//! `settings` parses a link's `KEY=VALUE` settings into a `WanConfig`. Opening that configuration
//! creates a `WanDriver`, which is the place to start reading. The driver connects one `Port` to
//! its `streams`: serial devices and TCP connections. A `Port` holds the PPP, Frame Relay or X.25
//! state of one `--link`. It is a port in the sense of a router's, and unrelated to TCP ports.

mod config;
mod driver;
mod serial;
mod settings;
mod status;
mod stream;
mod streams;

pub(crate) use self::settings::KINDS;
