//! Part of the socket code.

pub mod low_ports;
pub mod reference;
