//! The network layer: IPX with its routing, IPXF's fragmentation, and the stack's own IPv4.
//!
//! Start with `transport_api.rs`, whose `Network` trait is all that TCP and UDP see of this layer.
//! `layers.rs` implements that trait by choosing between `ipx/` and `inet/` (IPv4). `ipxf.rs`
//! fragments large IPX datagrams, and `reassembly/` reassembles the fragments of both families.

pub(crate) mod inet;
pub(crate) mod ipx;
pub(crate) mod ipxf;
pub(crate) mod layers;
pub(crate) mod reassembly;
mod transport_api;

pub use crate::link::LinkId;
pub use transport_api::IpOptions;
pub(crate) use transport_api::{Arrival, IcmpError, Network, Path, SendError};
