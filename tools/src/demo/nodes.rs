//! Runs the demo's two daemons, each on its own thread.

use std::io::{self, PipeWriter};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};

use anyhow::{Context, anyhow};
use ipxsock::{IpxAddress, NetworkNumber, Node};
use ipxtap::{Cable, Daemon, LinkSettings, Settings};
use tempfile::TempDir;

#[derive(Clone, Copy)]
pub(super) struct DemoNode {
    pub name: &'static str,
    pub address: IpxAddress,
}

pub(super) const ALPHA: DemoNode = node("alpha", 1);
pub(super) const BETA: DemoNode = node("beta", 2);

/// A node on IPX network 0x2a, whose node address (its MAC address) ends with `number`.
const fn node(name: &'static str, number: u8) -> DemoNode {
    let address = IpxAddress {
        network: NetworkNumber(0x2a),
        node: Node([2, 0, 0, 0, 0, number]),
    };
    DemoNode { name, address }
}

pub(super) struct Nodes {
    /// Closing this pipe stops the daemons.
    stop: PipeWriter,
    threads: Vec<JoinHandle<anyhow::Result<()>>>,
    /// Holds the daemons' control sockets and state directories.
    directory: TempDir,
}

impl Nodes {
    /// Starts both daemons. `observer` sees every frame. Only alpha writes the capture file `pcap`,
    /// which is enough because every frame is from or to alpha.
    pub fn start(
        observer: impl FnMut(&[u8]) + Send + 'static,
        mut pcap: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        let directory = TempDir::with_prefix("ipx-demo-")
            .context("the demo needs a temporary directory (set TMPDIR)")?;
        let (stopped, stop) = io::pipe()?;
        let mut nodes = Self {
            stop,
            threads: Vec::new(),
            directory,
        };
        for (node, end) in [ALPHA, BETA].into_iter().zip(Cable::pair(observer)) {
            let mut settings = Settings::new(LinkSettings::cable(
                end,
                node.address.network,
                node.address.node,
            ));
            settings.name = Some(node.name.into());
            settings.control = Some(nodes.control_path(node));
            settings.state = Some(nodes.control_path(node).with_extension("state"));
            settings.pcap = pcap.take();
            let (daemon, stopped) = (Daemon::start(settings)?, stopped.try_clone()?);
            nodes
                .threads
                .push(thread::spawn(move || daemon.run(stopped.as_fd())));
        }
        Ok(nodes)
    }

    pub fn control_path(&self, node: DemoNode) -> PathBuf {
        self.directory.path().join(node.name)
    }

    pub fn stop(self) -> anyhow::Result<()> {
        drop(self.stop);
        for thread in self.threads {
            thread.join().map_err(|_| anyhow!("a node panicked"))??;
        }
        Ok(self.directory.close()?)
    }
}
