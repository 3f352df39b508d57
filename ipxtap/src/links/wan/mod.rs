//! Wide-area links: their settings, and the serial devices and TCP connections that carry them.

mod config;
mod driver;
mod serial;
mod settings;
mod status;
mod stream;
mod streams;

pub(crate) use self::settings::KINDS;
