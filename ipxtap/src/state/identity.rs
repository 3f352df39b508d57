//! `identity.toml`: the default node address, for links that get none from `node=` or from their
//! network card. A node address is the six-byte host part of an IPX address. On Ethernet it is also
//! the MAC address.

use anyhow::{Context, anyhow, ensure};
use ipxstack::address::Node;
use serde::Deserialize;

use super::{StateDirectory, cannot_write, read_if_exists, write_atomically};

/// The version of the file's format.
const FORMAT: u32 = 1;

#[derive(Deserialize)]
struct Identity {
    format: u32,
    node: String,
}

impl StateDirectory {
    /// Returns the stored node address. On the first start, generates and stores one.
    pub fn node(&self) -> anyhow::Result<Node> {
        let path = self.path.join("identity.toml");
        if let Some(text) = read_if_exists(&path)? {
            return parse(&text).with_context(|| {
                format!(
                    "{} is damaged (repair it, or delete it to get a new node number)",
                    path.display()
                )
            });
        }
        // The address is random. We cannot use a TAP device's own MAC address, because a bridge
        // delivers frames for that address to the kernel, and not to us. A first byte of 02 marks a
        // locally administered address.
        let mut node = Node([0x02; 6]);
        getrandom::fill(&mut node.0[1..])?;
        write_atomically(&path, &format!("format = {FORMAT}\nnode = \"{node}\"\n"))
            .with_context(|| cannot_write(&path))?;
        Ok(node)
    }
}

fn parse(text: &str) -> anyhow::Result<Node> {
    let identity: Identity =
        toml::from_str(text).map_err(|error| anyhow!("{}", error.message()))?;
    ensure!(
        identity.format == FORMAT,
        "format {} needs a later release of ipxtap",
        identity.format
    );
    let node: Node = identity.node.parse()?;
    ensure!(
        node.is_unicast(),
        "{node} cannot be a station's MAC address"
    );
    Ok(node)
}
