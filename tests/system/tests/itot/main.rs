//! System tests of ISO transport: the library and `ipx itot`, over IP and IPX, and against
//! independent implementations.
//!
//! A TSDU is one message of the application, and a TPDU is one packet of the protocol. On TCP, each
//! TPDU follows a 4-byte TPKT header. A TSAP selects a service, as a port does.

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
