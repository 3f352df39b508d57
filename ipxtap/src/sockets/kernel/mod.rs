//! What the daemon knows and holds of a program's kernel socket.

pub mod held;
pub mod low_ports;
pub mod reference;
