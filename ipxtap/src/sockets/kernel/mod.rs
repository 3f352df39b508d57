//! The daemon's references to a program's *kernel socket*: the ordinary IP socket that the program
//! created.
//!
//! IPX traffic travels over a Unix socket pair between the program and the daemon. For a TCP
//! connection, the program's end of that pair replaces the kernel socket. A listener or UDP socket
//! keeps its kernel socket for IP, and the pair beside it is called its *companion*.

pub mod held;
pub mod low_ports;
pub mod reference;
