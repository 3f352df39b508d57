//! ISO transport. The packets in the scripts are written out from ISO 8073's layouts, in hex.

mod bad_input;
mod establish;
mod expedited;
mod pairs;
mod release;
mod script;
mod tpdus;
mod transfer;
mod wire;
