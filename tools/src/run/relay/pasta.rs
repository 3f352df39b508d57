//! Runs pasta, of the passt project, which connects a network namespace to the host's sockets.
//!
//! pasta copies the host's address and default route into the namespace. It also forwards ports
//! both ways: the program can reach servers on the host's loopback, and the program's own servers
//! can be reached at the same ports on the host.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Seek};
use std::ops::RangeInclusive;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use ipxexecutable::RUN_VARIABLE;
use ipxtap::KernelSocketRow;
use nix::unistd::{getegid, geteuid};
use rustix::process::Pid;

/// By default, pasta copies its settings from the interface of the host's default route. These
/// arguments are for a host that has no default route. The addresses are link-local, and never
/// leave the namespace.
const WITHOUT_DEFAULT_ROUTE: &str = "-4 --interface lo --address 169.254.53.1 --netmask 30 --gateway 169.254.53.2 --mac-addr 02:00:00:00:35:02";

// TCP states, as numbered in `netinet/tcp.h`.
const FIN_WAIT_2: u8 = 5;
const TIME_WAIT: u8 = 6;
const LISTEN: u8 = 10;

/// Linux's default range of ephemeral ports, which a new namespace has. A UDP socket on one of them
/// is assumed to be a client's, and not a server's.
const EPHEMERAL_PORTS: RangeInclusive<u16> = 32_768..=60_999;

/// The path of pasta.
pub fn find() -> anyhow::Result<PathBuf> {
    // A program whose environment was cleared has no `PATH`.
    (which::which("pasta").ok())
        .or_else(|| which::which_in("pasta", Some("/usr/bin"), "/").ok())
        .context("pasta is missing (install the package passt)")
}

/// A running pasta, which is killed when this is dropped.
pub(super) struct Pasta {
    process: Child,
    namespace: Namespace,
    /// The namespace's UDP server ports at the previous call of `supervise`.
    udp_ports: BTreeSet<u16>,
    /// The namespace's UDP server ports that are no reason to restart pasta: those that pasta
    /// itself binds in the namespace, so that the program can reach the host's servers, and those
    /// that a restart has already tried to forward.
    ignored_udp_ports: BTreeSet<u16>,
    /// The UDP ports that pasta was told to forward.
    listed_udp_ports: BTreeSet<u16>,
}

/// A program's namespaces and their socket tables in `/proc`. The files are kept open, because the
/// program may exit while its children still use the namespaces.
struct Namespace {
    network: File,
    /// `None` if the program is in our own user namespace.
    user: Option<File>,
    tcp_tables: Vec<File>,
    udp_tables: Vec<File>,
}

impl Pasta {
    /// Starts pasta for the network namespace of `program`, and waits until pasta has configured
    /// that namespace.
    pub fn start(program: Pid) -> anyhow::Result<Self> {
        let namespace = Namespace::of(program)?;
        Ok(Self {
            process: namespace.start_pasta(&BTreeSet::new())?,
            listed_udp_ports: BTreeSet::new(),
            udp_ports: BTreeSet::new(),
            ignored_udp_ports: udp_server_ports(&namespace.udp_tables),
            namespace,
        })
    }

    /// Makes the program's UDP servers reachable. Versions of pasta from before November 2023 do
    /// not detect UDP servers. So if a server was already there at the previous call of this
    /// function, and its port is still not open on the host, this restarts pasta with an explicit
    /// list of ports. A restart would break TCP connections, so it is postponed while any TCP
    /// socket in the namespace may still have data to send.
    pub fn supervise(&mut self) {
        let ports = udp_server_ports(&self.namespace.udp_tables);
        // The program's ports that are open now and were at the previous call.
        let programs_ports = &(&ports & &self.udp_ports) - &self.ignored_udp_ports;
        // The ports that are not open on the host, and so are not being forwarded.
        let missed = match programs_ports.is_empty() {
            true => BTreeSet::new(),
            false => &programs_ports - &udp_server_ports(&tables("self", "udp")),
        };
        if !missed.is_empty() && !self.namespace.has_connections() {
            self.kill();
            // Read the host's ports while pasta is not running. Otherwise they would include the
            // program's ports, which pasta binds on the host.
            let hosts_ports = host_server_ports();
            let listed = &(&self.listed_udp_ports & &ports) | &missed;
            // pasta fails if it cannot bind a port, as when that needs privilege. Then fall back to
            // the previous list, and finally to no list.
            for listed in [listed, self.listed_udp_ports.clone(), BTreeSet::new()] {
                if let Ok(process) = self.namespace.start_pasta(&listed) {
                    (self.process, self.listed_udp_ports) = (process, listed);
                    break;
                }
            }
            // Also ignore the ports just tried, and the host's ports, which pasta may bind in the
            // namespace. Any other open port that is not forwarded belongs to a newer server of the
            // program, and needs another restart.
            let ignored = &(&self.ignored_udp_ports | &missed) | &hosts_ports;
            self.ignored_udp_ports = &ignored & &udp_server_ports(&self.namespace.udp_tables);
        }
        self.udp_ports = ports;
    }

    /// Ends pasta once the TCP sockets in the namespace have sent what the program wrote before it
    /// exited. The wait ends even if a peer no longer responds, because TCP's timers then close the
    /// connection.
    pub fn finish(mut self) {
        while self.namespace.has_connections() && matches!(self.process.try_wait(), Ok(None)) {
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Drop for Pasta {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Namespace {
    fn of(program: Pid) -> anyhow::Result<Self> {
        let program = program.as_raw_nonzero().to_string();
        let open = |kind| File::open(format!("/proc/{program}/ns/{kind}"));
        let user = open("user")?;
        let is_ours = user.metadata()?.ino() == fs::metadata("/proc/self/ns/user")?.ino();
        Ok(Self {
            network: open("net")?,
            user: (!is_ours).then_some(user),
            tcp_tables: tables(&program, "tcp"),
            udp_tables: tables(&program, "udp"),
        })
    }

    /// Whether any TCP socket in the namespace may still send or receive data.
    fn has_connections(&self) -> bool {
        (sockets(&self.tcp_tables).iter()).any(|socket| match socket.state {
            LISTEN | TIME_WAIT => false,
            // Everything is sent, but a process that holds the socket can still read.
            FIN_WAIT_2 => socket.inode != 0,
            _ => true,
        })
    }

    /// Starts pasta with the settings that it copies from the host. If that fails, tries again with
    /// [`WITHOUT_DEFAULT_ROUTE`]. `udp_ports` are forwarded explicitly.
    fn start_pasta(&self, udp_ports: &BTreeSet<u16>) -> anyhow::Result<Child> {
        let ports = match Vec::from_iter(udp_ports.iter().map(u16::to_string)).join(",") {
            list if list.is_empty() => list,
            list => format!("--udp-ports {list}"),
        };
        (self.start_pasta_with(&ports))
            .or_else(|_| self.start_pasta_with(&format!("{WITHOUT_DEFAULT_ROUTE} {ports}")))
    }

    fn start_pasta_with(&self, settings: &str) -> anyhow::Result<Child> {
        let mut command = Command::new(find()?);
        command
            .args([
                "--quiet",
                "--foreground",
                "--config-net",
                "--ns-ifname",
                "host0",
            ])
            // With its default MTU of 65,520, a transfer to a peer with a small window stalls.
            .args(["--mtu", "1500"])
            // Otherwise pasta would redirect traffic for the default router to the host's loopback.
            .arg("--no-map-gw")
            .args(["--runas", &format!("{}:{}", geteuid(), getegid())])
            // pasta drops the privilege to open another process's network namespace, and closes all
            // but its standard descriptors. So pass the namespace as its standard input.
            .args(["--no-netns-quit", "--netns", "/proc/self/fd/0"])
            .stdin(self.network.try_clone()?)
            // pasta writes its process id when it is ready.
            .args(["--pid", "/proc/self/fd/1"])
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .args(settings.split_whitespace())
            .env_clear()
            // If this process itself runs under `ipx run`, an empty `RUN_VARIABLE` keeps the
            // preload library from adding itself to pasta's environment.
            .env(RUN_VARIABLE, "");
        if let Some(user) = &self.user {
            let path = format!("/proc/{}/fd/{}", std::process::id(), user.as_raw_fd());
            command.args(["--userns", &path]);
        }
        let mut process = command.spawn().context("cannot run pasta")?;
        if (process.stdout.take()).is_some_and(|mut out| out.read_exact(&mut [0]).is_ok()) {
            process.stderr = None;
            return Ok(process);
        }
        let said = String::from_utf8_lossy(&process.wait_with_output()?.stderr).into_owned();
        // The cause is pasta's last message, ignoring its complaints that it cannot log to syslog.
        let cause = said
            .lines()
            .rfind(|line| !line.is_empty() && !line.ends_with("to syslog"));
        bail!(
            "pasta has failed ({})",
            cause.unwrap_or("without a message")
        )
    }
}

/// Opens the IPv4 and IPv6 socket tables of one protocol, in the network namespace of a process.
fn tables(process: &str, protocol: &str) -> Vec<File> {
    let open = |version| File::open(format!("/proc/{process}/net/{protocol}{version}")).ok();
    ["", "6"].into_iter().filter_map(open).collect()
}

fn sockets(tables: &[File]) -> Vec<KernelSocketRow> {
    let mut text = String::new();
    for mut table in tables {
        let _ = table
            .rewind()
            .and_then(|()| table.read_to_string(&mut text));
    }
    KernelSocketRow::all(&text).collect()
}

/// The ports of the host's UDP and TCP servers. pasta may bind a UDP port in the namespace for
/// either kind.
fn host_server_ports() -> BTreeSet<u16> {
    let tcp = sockets(&tables("self", "tcp")).into_iter();
    let listeners = tcp.filter(|socket| socket.state == LISTEN);
    let mut ports = udp_server_ports(&tables("self", "udp"));
    ports.extend(listeners.map(|socket| socket.local.port()));
    ports
}

/// The ports of the unconnected UDP sockets in `tables`, except for ephemeral ports.
fn udp_server_ports(tables: &[File]) -> BTreeSet<u16> {
    let unconnected = sockets(tables)
        .into_iter()
        .filter(|socket| socket.remote.port() == 0);
    (unconnected.map(|socket| socket.local.port()))
        .filter(|port| !EPHEMERAL_PORTS.contains(port))
        .collect()
}
