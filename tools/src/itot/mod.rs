//! `ipx itot`.

/// ISO transport between stdio and a peer.
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Itot {}

impl Itot {
    pub fn run(self) -> anyhow::Result<()> {
        anyhow::bail!("this command is not written yet")
    }
}
