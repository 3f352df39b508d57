//! What each kind of socket does.

pub mod accept;
pub mod ancillary;
pub mod blank;
pub mod companion;
pub mod connect;
pub mod datagram;
pub mod either;
pub mod epoll;
pub mod flags;
pub mod join;
pub mod lifetime;
pub mod options;
pub mod ports;
pub mod resolve;
pub mod settings;
pub mod spx;
pub mod stream;
pub mod swap;
pub mod tcp_info;
pub mod udp;
pub mod waiters;
