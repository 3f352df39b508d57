//! ISO transport: the library and `ipx itot`, over IP and over IPX, and against other people's code.

mod bad_callers;
mod command;
mod expedited;
mod library;
mod rig;
mod rusty_cotp;
mod snap7;
mod tshark;
