//! System tests of ISO transport: the library and `ipx itot`, over IP and IPX, and against
//! independent implementations.

mod bad_clients;
mod command;
mod expedited;
mod fixture;
mod library;
mod rusty_cotp;
mod snap7;
#[path = "../../../../stack/itot/tests/itot/tpdus.rs"]
mod tpdus;
mod tshark;
