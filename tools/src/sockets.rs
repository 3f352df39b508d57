//! `ipx sockets`.

/// Lists the node's sockets.
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Sockets {}

impl Sockets {
    pub fn run(self) -> anyhow::Result<()> {
        anyhow::bail!("this command is not written yet")
    }
}
