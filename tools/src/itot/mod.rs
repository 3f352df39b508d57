//! `ipx itot`: copies between stdio and an ISO transport connection (RFC 2126, ISO Transport on top
//! of TCP), as netcat does for TCP.
//!
//! The modules `connect` and `listen` set up the connection, from the command-line options that
//! they share in `flags`. The module `relay` then copies the data, which `stdio` reads and writes
//! as raw bytes or as hex.

mod connect;
mod flags;
mod listen;
mod relay;
mod stdio;
mod target;

use std::io::Write;

const EXAMPLES: &str = "\
Examples:
  ipx itot listen --echo localhost:10102
  echo hello | ipx itot connect --class 2 localhost:10102
  ipx itot listen --tsap 0102 ipx:102 > copy
  ipx itot connect --tsap 0102 0000002a.020000000002.ipx:102 < file
  printf '0102\\n!ff\\n' | ipx itot connect -x --class 2 --expedited=forward --ack localhost:10102

A .ipx name means IPX, a bare ipx means this node, and anything else means the host's ordinary IP,
which needs no daemon. An OSI presentation address, in the notation of RFC 1278, works too.";

/// Joins stdin and stdout to an ISO transport connection (RFC 2126)
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Itot {
    #[command(subcommand)]
    role: Role,
}

#[derive(clap::Subcommand)]
enum Role {
    #[command(after_help = EXAMPLES)]
    Listen(listen::Listen),
    #[command(after_help = EXAMPLES)]
    Connect(connect::Connect),
}

impl Itot {
    pub fn run(self) -> anyhow::Result<()> {
        // Show the `ipxitot` library's warnings about misbehaving clients.
        env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("warn"))
            .format(|stderr, record| writeln!(stderr, "ipx: {}", record.args()))
            .init();
        match self.role {
            Role::Listen(listen) => listen.run(),
            Role::Connect(connect) => connect.run(),
        }
    }
}
