//! Three hosts, each on a lossy cable to one router, and their servers.
//!
//! ```text
//! alpha (clients) ~~ router ~~ beta (servers)
//!                      ~
//!                    gamma (clients and servers; its daemon is restarted)
//! ```

use std::fs;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use parking_lot::{Mutex, RwLock};

use super::data::{Digest, digest, random_bytes};
use super::fault_counters::FaultCounters;
use crate::relay::{Cable, Impairment, LinkStats};
use crate::{Lan, NfsServer, Node, Process, Run, eventually};

/// The names of the nodes. Each host has a bridge with its name, and a cable from there to the
/// router's bridge `to-NAME`.
pub const NAMES: [&str; 4] = ["alpha", "beta", "gamma", "router"];
pub const ALPHA: usize = 0;
pub const BETA: usize = 1;
pub const GAMMA: usize = 2;
pub const ROUTER: usize = 3;

/// The port of the nginx that is never killed. It sends no Content-Length, so curl cannot detect a
/// truncated body unless the connection reports an error.
pub const STABLE_PORT: u16 = 80;

/// The port of the nginx that gets killed. Its connections then close normally, so it must send
/// Content-Length for curl to detect truncation.
pub const VICTIM_PORT: u16 = 81;

const FILE_LENGTHS: [usize; 8] = [1, 526, 3_000, 9_000, 20_000, 40_000, 65_536, 90_000];

/// A file that every server has.
pub struct File {
    pub name: String,
    pub digest: Digest,
}

/// The servers of one host that run for the whole soak.
pub struct Servers {
    pub nfs: NfsServer,
    /// The echo server, and the nginx that is never killed.
    _others: [Process; 2],
}

pub struct Network {
    pub files: Vec<File>,
    pub fault_counters: FaultCounters,
    /// The nginx at [`VICTIM_PORT`] on beta.
    victim: Mutex<Option<Process>>,
    /// The servers on beta and on gamma.
    servers: [Servers; 2],
    pub nodes: [RwLock<Node>; 4],
    /// Each host's cable to the router.
    pub cables: [Cable; 3],
    pub lan: Lan,
}

impl Network {
    pub fn start(random: &mut fastrand::Rng) -> Self {
        let lan = Lan::default();
        let cables = [ALPHA, BETA, GAMMA].map(|host| add_cable(&lan, NAMES[host], random.u64(..)));
        let nodes =
            [ALPHA, BETA, GAMMA, ROUTER].map(|node| lan.start(node as u8, &mut daemon(&lan, node)));
        let servers = [BETA, GAMMA].map(|host| serve(&lan, &nodes[host]));
        let files = FILE_LENGTHS.map(|len| {
            let (name, data) = (format!("file{len}"), random_bytes(random, len));
            lan.file(&format!("www/{name}"), &data);
            for servers in &servers {
                fs::write(servers.nfs.path(&name), &data).unwrap();
            }
            let digest = digest(&data);
            File { name, digest }
        });
        Self {
            files: files.into(),
            fault_counters: FaultCounters::default(),
            victim: Mutex::new(Some(nginx(&lan, &nodes[BETA], VICTIM_PORT))),
            servers,
            nodes: nodes.map(RwLock::new),
            cables,
            lan,
        }
    }

    pub fn servers(&self, host: usize) -> &Servers {
        &self.servers[host - BETA]
    }

    /// Kills the nginx at [`VICTIM_PORT`], and starts another.
    pub fn replace_victim(&self) {
        let mut victim = self.victim.lock();
        assert!(victim.take().unwrap().is_running(), "nginx has ended");
        *victim = Some(nginx(&self.lan, &self.nodes[BETA].read(), VICTIM_PORT));
    }

    /// Stops gamma's daemon with `signal`, calls `meanwhile`, and starts a new daemon.
    pub fn restart_gamma(&self, signal: Signal, meanwhile: impl FnOnce()) {
        let gamma = &self.nodes[GAMMA];
        assert!(gamma.read().daemon.is_running(), "gamma's daemon has ended");
        gamma.read().daemon.signal(signal);
        eventually("the daemon ends", || !gamma.read().daemon.is_running());
        meanwhile();
        let next = daemon(&self.lan, GAMMA).start().wait_for("ready");
        let previous = std::mem::replace(&mut gamma.write().daemon, next).finish();
        let is_clean = signal == Signal::SIGKILL || previous.status.success();
        assert!(is_clean, "{}: {}", previous.status, previous.stderr);
    }

    /// Requires that the keepers end with their programs and the daemons stop cleanly.
    pub fn stop(self) -> Vec<LinkStats> {
        drop((self.victim, self.servers));
        for node in self.nodes.map(RwLock::into_inner) {
            eventually("no keeper is left", || node.host.keepers().is_empty());
            node.daemon.signal(Signal::SIGTERM);
            node.daemon.succeeds();
        }
        self.cables.into_iter().flat_map(Cable::finish).collect()
    }
}

/// Connects a host to the router. A path crosses two cables, so it loses 3% of frames in each
/// direction and has a round trip of 8 ms.
fn add_cable(lan: &Lan, host: &str, seed: u64) -> Cable {
    let bridges = [host, &format!("to-{host}")];
    for bridge in bridges {
        let add = format!("ip link add {bridge} up type bridge mcast_snooping 0");
        lan.host.shell(&add).succeeds();
    }
    let impairment = Impairment {
        seed,
        loss: 0.015,
        reordering: 0.01,
        duplication: 0.005,
        delay: Duration::from_millis(2),
    };
    Cable::join(lan, bridges, impairment)
}

/// The command for a node's daemon. Only the router is configured with network numbers. The TAP
/// device on bridge `NAME` is called `NAME0`.
fn daemon(lan: &Lan, node: usize) -> Command {
    let (mut daemon, name) = (lan.daemon(node as u8), NAMES[node]);
    daemon.args(["--name", name]);
    if node != ROUTER {
        daemon.arg(format!("--link=tap:{name}0,bridge={name}"));
        return daemon;
    }
    for (host, network) in NAMES.iter().zip(["2a", "2b", "2c"]) {
        let link = format!("tap:to-{host}0,bridge=to-{host},network={network}");
        daemon.args(["--link", &link]);
    }
    daemon.arg("--internal-network=a001");
    daemon
}

fn serve(lan: &Lan, node: &Node) -> Servers {
    let script = lan.file("echo.py", include_str!("echo_server.py"));
    let echo = node
        .run(&["python3"])
        .arg(script)
        .start()
        .wait_for("serving");
    Servers {
        nfs: NfsServer::start(lan, node),
        _others: [echo, nginx(lan, node, STABLE_PORT)],
    }
}

/// Starts nginx with a rate limit, so that faults hit downloads in progress.
fn nginx(lan: &Lan, node: &Node, port: u16) -> Process {
    // With server-side includes (`ssi`) on, nginx sends no Content-Length.
    let style = match port {
        STABLE_PORT => "ssi on; ssi_types *; chunked_transfer_encoding off; limit_rate 24k;",
        _ => "sendfile on; limit_rate 24k;",
    };
    let configuration = format!(
        "daemon off; user nobody nogroup; pid /run/nginx{port}.pid; error_log stderr notice; events {{}}
         http {{ access_log off; server {{ listen {port} so_keepalive=3:2:100; root {}; {style} }} }}",
        lan.path("www").display()
    );
    let mut nginx = node.run(&["nginx", "-e", "stderr", "-c"]);
    nginx.arg(lan.file(&format!("nginx{port}.conf"), configuration));
    nginx.start().wait_for("start worker process ")
}
