//! The C library, the kernel, and the program's buffers.

pub mod kernel;
pub mod message;
pub mod real;
pub mod result;
pub mod small_array;
pub mod sockaddr;
pub mod sockaddr_ipx;
