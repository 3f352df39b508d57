//! Subcommands of `ipx`. The `network` target tests those that inspect the network, such as `ipx ping`.

mod cat;
mod cat_protocols;
mod check;
mod demo;
mod doctor;
mod forward;
mod monitoring;
mod reload;
mod resolve;
mod run;
mod serve;
mod sockets;
