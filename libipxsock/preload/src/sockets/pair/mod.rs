//! Operations on the program's end of a pair.
//!
//! [`replace`] puts a pair in the place of a kernel socket, and carries over its [`epoll`]
//! registrations and [`daemon_options`]. [`stream`], [`datagram`] and [`spx`] read and write a
//! pair, and [`flags`] stores state on it. `original` keeps the replaced socket, in case the
//! attempt to connect fails.
//!
//! The [crate root](crate) defines *pair*.

pub mod daemon_options;
pub mod datagram;
pub mod epoll;
pub mod flags;
pub mod original;
pub mod replace;
pub mod spx;
pub mod stream;
