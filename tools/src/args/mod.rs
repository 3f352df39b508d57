//! Parsers for the command-line arguments that several subcommands take.

pub mod host_port;
pub mod seconds;
