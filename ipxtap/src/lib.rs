//! The ipxtap daemon: one event loop that connects an [`ipxstack::Stack`] to devices and to
//! programs.
//!
//! The stack implements the protocols and does no I/O. This crate does all the I/O for it. Start
//! reading at [`Daemon`], whose `run_iteration` calls each of these parts in order:
//!
//! - `links` moves frames between the stack and each `device` or remote peer, and copies them to
//!   `capture`.
//! - `sockets` moves data between the stack's sockets and the programs that own them.
//! - `gateway` moves packets between the stack and the kernel's IP stack, through TUN devices.
//! - `divert` moves whole IPX packets between the stack and `ipx check`, the conformance tester.
//! - `control` answers requests on the control socket, the Unix socket to which programs and the
//!   `ipx` command connect.
//!
//! These parts share a `context`. [`Settings`] holds the flags and the configuration file, and
//! `state` holds what survives a restart. `parse` reads the values of settings. `host` handles
//! signals and descriptor limits, and reads the kernel's tables of routes and sockets. A [`Keeper`]
//! is a separate process that preserves a program's listeners, datagram sockets and gateway while
//! the daemon restarts.
//!
//! One running daemon is called a *node*. The crate is a library so that `ipx demo` can run nodes
//! in its own process. Its API is not stable.

mod capture;
mod context;
mod control;
mod daemon;
mod device;
mod divert;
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
pub use device::{Cable, open_device_for_address};
pub use gateway::{GatewayAddresses, TcpNameServer, bring_up_loopback, open_gateway_device};
pub use gateway::{is_resolved_running, register_with_resolved};
pub use host::routes::overlapping_route;
pub use host::{
    KernelSocketRow, raise_descriptor_limit, signalfd_for_sighup_and_sigcont,
    signalfd_for_sigint_and_sigterm,
};
pub use keeper::{Keeper, run_detached};
pub use links::LinkSettings;
pub use settings::Settings;
