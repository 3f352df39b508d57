//! What the daemon can learn about a program's kernel socket without holding it open.

pub mod low_ports;
pub mod reference;
