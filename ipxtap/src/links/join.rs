//! The link setting `join=`, which bridges the clients of a `dosbox-server:` link to an Ethernet
//! link of the same daemon. The clients then belong to that Ethernet's IPX network.

use anyhow::anyhow;

use super::{LinkSettings, Links, io};
use crate::context::Context;

const ETHERNET_KINDS: [&str; 2] = ["ether", "tap"];

impl LinkSettings {
    /// Whether this is the link that `server` names in its `join=`.
    fn is_joined_by(&self, server: &Self) -> bool {
        ETHERNET_KINDS.contains(&self.kind) && server.config.join() == Some(&self.target)
    }
}

/// Checks that each `join=` names exactly one link, and that no two of them name the same link.
pub(crate) fn check_joins(links: &[LinkSettings]) -> anyhow::Result<()> {
    for (index, server) in links.iter().enumerate() {
        let Some(device) = server.config.join() else {
            continue;
        };
        let is_repeated = (links[..index].iter()).any(|other| other.config.join() == Some(device));
        let error = match links.iter().filter(|it| it.is_joined_by(server)).count() {
            0 => anyhow!(
                "{server} has join={device}, but no ether: or tap: link has that target: add one, such as --link ether:{device}"
            ),
            1 if is_repeated => anyhow!(
                "two servers have join={device}: keep one, and let it listen on 0.0.0.0 if it needs several addresses"
            ),
            1 => continue,
            _ => anyhow!(
                "{server} has join={device}, but several links have that target: keep one, with frame=auto if it needs several framings"
            ),
        };
        return Err(server.with_origin_context(error));
    }
    Ok(())
}

impl Links {
    /// Bridges each DOSBox server to the link that its `join=` names, if both are open. Call this
    /// whenever a link opens or closes.
    pub(super) fn update_joins(&mut self, cx: &mut Context) {
        let indexes = Vec::from_iter(self.links.iter().map(|(index, _)| index));
        for index in indexes {
            let ethernet = &self.links[index];
            let mut others = self.links.iter().map(|(_, link)| link);
            let server = others.find(|it| ethernet.settings.is_joined_by(&it.settings));
            let is_joined = server.is_some();
            if let Some(server) = server {
                (cx.stack).join(server.driver.links()[0], ethernet.driver.links()[0]);
            }
            let link = &mut self.links[index];
            let io = &mut io(cx, index, &mut link.log, &mut self.capture);
            link.driver.set_bridged(io, is_joined);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(links: &str) -> Result<(), String> {
        let links: Result<Vec<_>, _> = links.split(' ').map(str::parse).collect();
        check_joins(&links?).map_err(|error| error.to_string())
    }

    #[test]
    fn each_mistake_has_its_remedy() {
        let server = "dosbox-server:127.0.0.1,join=eth0";
        assert_eq!(check(&format!("{server} ether:eth0")), Ok(()));
        for (links, remedy) in [
            (format!("{server} ether:eth1"), "such as --link ether:eth0"),
            (
                format!("{server} tun:eth0,ipv4=10.0.0.1/24"),
                "no ether: or tap:",
            ),
            (format!("{server} {server} tap:eth0"), "listen on 0.0.0.0"),
            (
                format!("{server} ether:eth0,frame=snap ether:eth0,frame=802.2"),
                "frame=auto",
            ),
            (
                format!("{server},network=2a ether:eth0"),
                "give network= to that link",
            ),
            (
                format!("{server},node=020000000001 ether:eth0"),
                "give node= to that link",
            ),
        ] {
            let error = check(&links).unwrap_err();
            assert!(error.contains(remedy), "{links}: {error}");
        }
    }
}
