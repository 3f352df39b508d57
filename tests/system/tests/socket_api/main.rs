//! The socket calls that programs make through the preload library and the Rust client.

mod af_ipx;
mod broken_transfers;
mod differential;
mod i386;
mod linux_ipx;
mod preload;
mod spx;
mod toolchains;
