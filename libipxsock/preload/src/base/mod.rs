//! The C library, the kernel, and the program's buffers.

pub mod edge;
pub mod kernel;
pub mod message;
pub mod real;
pub mod scratch;
pub mod sockaddr;
pub mod sockaddr_ipx;
