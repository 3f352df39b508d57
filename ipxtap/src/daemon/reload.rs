//! Reloads the configuration file, on SIGHUP or for `ipx reload`.

use std::path::PathBuf;

use anyhow::Context;
use ipxcontrol::{Answer, Descriptor, Failure, Reply};

use super::Daemon;
use crate::Settings;
use crate::context::answer::send_answer;

/// The most characters of an error message that a client gets. The message may quote a line of the
/// file, of any length, but must fit in one message on the control socket.
const MAX_REASON_LEN: usize = 4096;

impl Daemon {
    /// Reloads the file, logs the result, and sends it to the reply sockets of `clients`.
    pub(super) fn reload(&mut self, clients: Vec<Descriptor>) {
        let answer: Answer = match self.try_reload() {
            Ok(path) => {
                log::info!("reloaded {}", path.display());
                Ok(Reply::Done)
            }
            Err(error) => {
                log::error!("{error:#}");
                let reason = String::from_iter(format!("{error:#}").chars().take(MAX_REASON_LEN));
                Err(Failure::new(libc::EINVAL, reason))
            }
        };
        for client in clients {
            send_answer(client, &answer);
        }
    }

    /// Reads and applies the configuration file, and returns its path.
    fn try_reload(&mut self) -> anyhow::Result<PathBuf> {
        let path = (self.flags.config.clone())
            .context("there is nothing to reload: start the daemon with --config")?;
        (self.flags.clone().load().and_then(|new| self.apply(new)))
            .context("the reload changes nothing")?;
        Ok(path)
    }

    /// Switches to the `new` settings. On an error, the old settings stay in effect.
    fn apply(&mut self, new: Settings) -> anyhow::Result<()> {
        let old = &self.settings;
        let needs_restart = [
            ("name", new.name != old.name),
            ("control", new.control != old.control),
            ("state", new.state != old.state),
            (
                "group",
                new.group.as_ref().map(|it| it.gid) != old.group.as_ref().map(|it| it.gid),
            ),
            ("path-mtu", new.path_mtu() != old.path_mtu()),
            ("tcp-memory", new.tcp_memory != old.tcp_memory),
            (
                "short-rtt-clamp",
                new.tcp().short_rtt_clamp != old.tcp().short_rtt_clamp,
            ),
            (
                "internal-network",
                new.internal_network != old.internal_network,
            ),
            ("wan-pool", new.wan_pool != old.wan_pool),
            ("stand-in-pool", new.stand_in_pool() != old.stand_in_pool()),
            ("gateway", new.gateway != old.gateway),
            ("publish", new.publish != old.publish),
            ("pcap", new.pcap != old.pcap),
        ];
        // Refuse the whole reload: other settings in the file may depend on the one that cannot
        // change.
        if let Some((key, _)) = needs_restart.iter().find(|(_, has_changed)| *has_changed) {
            anyhow::bail!("{key} cannot change while the daemon runs: put it back, or restart");
        }
        self.links.reload(&mut self.cx, &new.links)?;
        self.cx.addresses.reconfigure(new.subnets(), &new.stand_ins);
        (self.cx.stack).set_static_services(self.cx.now, &new.services);
        self.names.hosts.clone_from(&new.hosts);
        self.settings = new;
        Ok(())
    }
}
