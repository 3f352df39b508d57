//! The ipxtap daemon: one event loop that joins a stack to its devices and to programs.
//!
//! It is a library so that `ipx demo` can run nodes in its own process. It is no stable interface.

mod capture;
mod context;
mod control;
mod daemon;
mod device;
mod gateway;
mod host;
mod keeper;
mod links;
mod parse;
mod settings;
mod sockets;
mod state;

pub use capture::CaptureWriter;
pub use daemon::Daemon;
pub use device::Cable;
pub use gateway::{GatewayAddresses, bring_up_loopback, open_gateway_device};
pub use host::{raise_descriptor_limit, reload_and_resume_signals, stop_signals};
pub use keeper::Keeper;
pub use links::LinkSettings;
pub use settings::Settings;
