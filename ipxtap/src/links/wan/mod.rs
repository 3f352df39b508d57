//! Wide-area links: their settings, and the serial devices and TCP connections that carry them.

mod driver;
mod pipe;
mod pipes;
mod plan;
mod serial;
mod settings;
mod status;

pub(crate) use self::settings::KINDS;
