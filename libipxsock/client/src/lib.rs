//! TCP and UDP sockets on an ipxtap node (a running `ipxtap` daemon, which carries them over IPX),
//! with an interface like that of `std::net`.
//!
//! Start with [`Client`], which connects to the node's daemon and opens each [`TcpStream`],
//! [`TcpListener`] and [`UdpSocket`].
//!
//! ```no_run
//! use std::io::{Read, Write};
//!
//! let node = ipxsock::Client::from_env()?;
//! let server = node.resolve("0000002a.020000000002")?.port(8000);
//! let mut stream = node.connect(server)?;
//! stream.write_all(b"GET / HTTP/1.0\r\n\r\n")?;
//! let mut page = String::new();
//! stream.read_to_string(&mut page)?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Every socket has a file descriptor, which works with `poll` and `epoll`. With the `mio` crate,
//! make the socket non-blocking and register `SourceFd(&socket.as_raw_fd())`;
//! [`Client::start_connect`] connects without waiting.
#![forbid(unsafe_code)]

mod client;
mod error;
mod tcp;
mod udp;

pub use client::Client;
pub use ipxaddress::{Binding, Endpoint, Family, Host, IpxAddress, NetworkNumber, Node, Scope};
pub use tcp::{TcpListener, TcpStream};
pub use udp::UdpSocket;
