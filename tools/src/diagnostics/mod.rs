//! The subcommands that inspect a running node (an ipxtap daemon): `doctor`, `status`, `sockets`,
//! `routes`, `services`, `stations`, `resolve`, `ping` and `capture`.
//!
//! Each sends its requests over a [`daemon::DaemonConnection`], and prints the replies as text or
//! as JSON. [`routes`] is the shortest example.

pub mod capture;
pub mod daemon;
pub mod doctor;
pub mod interrupt;
pub mod ping;
mod prometheus;
pub mod resolve;
pub mod routes;
pub mod services;
pub mod sockets;
pub mod stations;
pub mod status;
pub mod table;
mod well_known;
