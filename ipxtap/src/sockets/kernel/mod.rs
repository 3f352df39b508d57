//! The daemon's references to a program's *kernel socket*: the ordinary IP socket that the program
//! created. A socket pair to the daemon either replaces it, or serves IPX beside it as its
//! *companion*.

pub mod held;
pub mod low_ports;
pub mod reference;
