//! `ipx register-dns`: makes systemd-resolved send queries for `.ipx` names to the DNS server of
//! the host's gateway, the TUN device that `ipxtap --gateway` creates.
//!
//! A daemon that runs as root does this itself. The daemon of `ipxtap.service` does not run as
//! root, so that unit runs this command.

use anyhow::Context;
use ipxcontrol::Gateway;
use ipxtap::{GatewayAddresses, is_resolved_running, register_with_resolved};

const EXAMPLES: &str = "\
Examples:
  ipx register-dns

It needs root, and lasts until the gateway's device disappears. ipxtap.service runs it at each
start. On a host without a gateway or without systemd-resolved, it says so and succeeds.";

/// Makes systemd-resolved ask the host's gateway for .ipx names.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct RegisterDns {}

impl RegisterDns {
    pub fn run(self) -> anyhow::Result<()> {
        let gateways = Gateway::all();
        if gateways.is_empty() {
            println!("nothing to register: this host has no gateway");
        } else if !is_resolved_running() {
            println!("nothing to register: systemd-resolved does not run here");
        } else {
            for Gateway { device, pool, .. } in gateways {
                register_with_resolved(&device, GatewayAddresses::new(pool)).with_context(
                    || {
                        format!(
                            "cannot register {device} (run as root, and see `resolvectl status`)"
                        )
                    },
                )?;
                println!("systemd-resolved now asks {device} for .ipx names");
            }
        }
        Ok(())
    }
}
