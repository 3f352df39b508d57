//! The node number that a link gets when it is given none.

use anyhow::{Context, anyhow, ensure};
use ipxstack::address::Node;
use serde::Deserialize;

use super::{StateDirectory, cannot_write, read_if_exists, write_atomically};

const FORMAT: u32 = 1;

#[derive(Deserialize)]
struct Identity {
    format: u32,
    node: String,
}

impl StateDirectory {
    /// The stored node number, or a new one that is stored now.
    pub fn node(&self) -> anyhow::Result<Node> {
        let path = self.path.join("identity.toml");
        if let Some(text) = read_if_exists(&path)? {
            return parse(&text).with_context(|| {
                format!(
                    "{} is damaged (mend it, or delete it to get a new node number)",
                    path.display()
                )
            });
        }
        // Random, so it is not the MAC address of the TAP device's own side, to which a bridge
        // forwards nothing. A first byte of 02 marks it as no maker's.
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
        "format {} is a later release's",
        identity.format
    );
    let node: Node = identity.node.parse()?;
    ensure!(
        node.is_unicast(),
        "{node} cannot be a station's MAC address"
    );
    Ok(node)
}
