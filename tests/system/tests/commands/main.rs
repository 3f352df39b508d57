//! Subcommands of `ipx`. The `network` target tests those that inspect the network, such as `ipx ping`.

mod cat;
mod check;
mod demo;
mod forward;
mod run;
mod serve;
mod sockets;
