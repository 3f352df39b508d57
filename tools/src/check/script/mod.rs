//! The types and helpers with which the checks of `ipx check` are written.
//!
//! A [`Check`] has a script, which is a function that is given the [`Peer`] (the stack under test).
//! The script opens a [`tcp::Connection`] or a [`udp::Socket`], sends packets that it makes with
//! the builders in [`build`], and says what it expects in return. Each step returns a [`Step`], so
//! `?` ends the script at the first unmet expectation.
//!
//! Nothing here does I/O or reads a clock: both are behind the trait [`Wire`], so the tests run the
//! checks in simulated time. `trace` records the packets for the report of a failure, and
//! `reassembly` joins the peer's fragments. The packets are parsed by [`packet`] and [`segment`]
//! and not by ipxtap's stack, because a check must be able to read a packet that our stack would
//! drop.

pub mod build;
mod check;
pub mod packet;
mod peer;
mod reassembly;
pub mod segment;
pub mod tcp;
mod trace;
pub mod udp;
mod wire;

pub use self::check::{Check, Level, must, should};
pub use self::peer::{Peer, other_node};
pub use self::wire::{Step, Stop, Wire, fail, require, skip};
