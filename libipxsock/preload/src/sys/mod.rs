//! The layer above libc and the kernel: libc's own versions of the functions that this library
//! replaces, socket queries, error handling, and safe access to the program's buffers.

pub mod countdown;
pub mod kernel;
pub mod message;
pub mod real;
pub mod result;
pub mod small_array;
pub mod small_string;
pub mod sockaddr;
pub mod sockaddr_ipx;
pub mod string_array;
