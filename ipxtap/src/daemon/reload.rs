//! Reloads the configuration file, on SIGHUP or for `ipx reload`.
//!
//! Reading the file and looking up the host names in it may block, so another thread does both. The
//! event loop then applies the result.

use anyhow::Context;
use ipxcontrol::{Answer, Descriptor, Failure, Reply};

use super::Daemon;
use crate::Settings;
use crate::context::answer::send_answer;
use crate::context::background::BackgroundTask;
use crate::context::token::EventSource;

/// The most characters of an error's text that a client gets. The text may quote a line of the
/// file, of any length, but must fit in one message on the control socket.
const MAX_REASON_LEN: usize = 4096;

type Loading = BackgroundTask<anyhow::Result<Settings>>;

/// The reloads that have not finished. Each has the reply sockets of the clients that wait for it.
#[derive(Default)]
pub(super) struct Reloads {
    /// The reload whose thread is reading the file.
    running: Option<(Loading, Vec<Descriptor>)>,
    /// The reload to start next. All requests that come during a reload share this one further
    /// reload, because the file may have changed since it was read.
    next: Option<Vec<Descriptor>>,
}

impl Daemon {
    /// Applies the settings of the running reload if they are ready, and starts a reload if one has
    /// been asked for.
    pub(super) fn serve_reloads(&mut self, got_sighup: bool) {
        let Some(control) = &mut self.control else {
            return;
        };
        let clients = control.take_reload_requests();
        if got_sighup || !clients.is_empty() {
            self.reloads.next.get_or_insert_default().extend(clients);
        }
        if let Some(loaded) = (self.reloads.running.as_ref()).and_then(|(task, _)| task.result())
            && let Some((_, clients)) = self.reloads.running.take()
        {
            let applied = loaded.and_then(|new| self.apply(new));
            self.report_reload(applied.context("the reload changes nothing"), clients);
        }
        if self.reloads.running.is_none()
            && let Some(clients) = self.reloads.next.take()
        {
            match self.start_loading() {
                Ok(task) => self.reloads.running = Some((task, clients)),
                Err(error) => self.report_reload(Err(error), clients),
            }
        }
    }

    fn start_loading(&self) -> anyhow::Result<Loading> {
        anyhow::ensure!(
            self.flags.config.is_some(),
            "there is nothing to reload: start the daemon with --config"
        );
        let (flags, running) = (self.flags.clone(), self.settings.links.clone());
        let load = move || {
            let mut new = flags.load()?;
            for link in &mut new.links {
                link.resolve_listen_address(&running);
            }
            Ok(new)
        };
        BackgroundTask::start(&self.cx.registry, EventSource::Reload.into(), load)
            .context("the reload changes nothing: cannot start a thread")
    }

    /// Logs the result of a reload, and sends it to the reply sockets of `clients`.
    fn report_reload(&self, result: anyhow::Result<()>, clients: Vec<Descriptor>) {
        let answer: Answer = match result {
            Ok(()) => {
                let path = self.flags.config.clone().unwrap_or_default();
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
