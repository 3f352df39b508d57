//! What each kind of socket does.

pub mod accept;
pub mod companion;
pub mod connect;
pub mod identify;
pub mod lifetime;
pub mod multiplex;
pub mod options;
pub mod pair;
pub mod udp;
pub mod unbound_ipx;
