//! Part of the socket code.

pub mod daemon_options;
pub mod datagram;
pub mod epoll;
pub mod flags;
pub mod replace;
pub mod spx;
pub mod stream;
