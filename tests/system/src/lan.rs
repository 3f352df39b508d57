//! [`Lan`], a bridge in a network namespace, and [`Node`], a daemon on that bridge.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Namespace, Process, Run, built};

/// The bridge `br0` in a new namespace, and a temporary directory for the test's files.
pub struct Lan {
    /// The namespace of the bridge and the daemons.
    pub host: Namespace,
    directory: TempDir,
}

/// A daemon on a [`Lan`].
pub struct Node {
    /// The `ipxtap` process.
    pub daemon: Process,
    /// The path of the daemon's control socket.
    pub control: PathBuf,
    /// The node's IPX address.
    pub address: String,
    /// The namespace in which the node's programs run. Its only interface is loopback.
    pub host: Namespace,
}

impl Default for Lan {
    fn default() -> Self {
        let host = Namespace::default();
        host.shell(include_str!("programs/make_bridge.sh"))
            .succeeds();
        let directory = TempDir::with_prefix("ipxtest-").unwrap();
        // Servers read from the directory after they have dropped privilege.
        fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
        Self { host, directory }
    }
}

impl Lan {
    /// A path in the test's directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Writes a file in the test's directory, and returns its path.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    /// Compiles `data/NAME.c` into the test's directory with extra `flags`, and returns the
    /// program's path.
    pub fn compile(&self, name: &str, flags: &[&str]) -> PathBuf {
        let source = format!("{}/data/{name}.c", env!("CARGO_MANIFEST_DIR"));
        let mut gcc = self.host.command("gcc");
        gcc.args(["-Wall", "-Werror", "-O2", "-D_FORTIFY_SOURCE=2", "-pthread"]);
        gcc.arg(source).args(flags).arg("-o").arg(self.path(name));
        gcc.succeeds();
        self.path(name)
    }

    /// An `ipxtap` command with the control socket and state directory of node `number`, but no
    /// link.
    pub fn daemon(&self, number: u8) -> Command {
        let mut command = self.host.command(built("ipxtap"));
        command
            .arg("--control")
            .arg(self.path(&format!("control{number}")));
        command
            .arg("--state")
            .arg(self.path(&format!("state{number}")));
        command
    }

    /// Starts a node on IPX network 2a. Node 1 has the device `tap1` and the address
    /// `0000002a.020000000001`, and so on. The device's name has `number` in decimal, and the
    /// address has it in hex.
    pub fn node(&self, number: u8) -> Node {
        self.node_with(number, "", &[])
    }

    /// Like [`Lan::node`], with extra `keys` for its `--link`, such as `mtu=576`, and extra flags
    /// for the daemon.
    pub fn node_with(&self, number: u8, keys: &str, flags: &[&str]) -> Node {
        let link =
            format!("tap:tap{number},network=2a,node=0200000000{number:02x},bridge=br0,{keys}");
        self.start(
            number,
            self.daemon(number).args(["--link", &link]).args(flags),
        )
    }

    /// Starts a command that [`Lan::daemon`] made for the same `number`, and waits until the daemon
    /// is ready.
    pub fn start(&self, number: u8, daemon: &mut Command) -> Node {
        let mut node = Node {
            daemon: daemon.start().wait_for("ready"),
            control: self.path(&format!("control{number}")),
            address: String::new(),
            host: Namespace::default(),
        };
        node.address = node.status()["address"].as_str().unwrap_or_default().into();
        node
    }
}

impl Node {
    /// The node's address as a host name, which works in any program under `ipx run`.
    pub fn name(&self) -> String {
        format!("{}.ipx", self.address)
    }

    /// The node's stand-ins, as its own programs see them: the IPv4 and IPv6 addresses that
    /// represent its IPX address. Both are computed from that address, so tests also write them as
    /// literals:
    ///
    /// | Node | IPv4 | IPv6 |
    /// |---|---|---|
    /// | 1 | `198.19.219.96` | `fd49:5058:1791:0:2a:200:0:1` |
    /// | 2 | `198.19.145.140` | `fd49:5058:1791:0:2a:200:0:2` |
    pub fn stand_ins(&self) -> [String; 2] {
        ["ahostsv4", "ahostsv6"].map(|database| {
            let found = self.run(&["getent", database, &self.name()]).succeeds();
            found.split_whitespace().next().unwrap().into()
        })
    }

    /// An `ipx` command on this node.
    pub fn ipx(&self, arguments: &[&str]) -> Command {
        let mut command = self.host.command(built("ipx"));
        command.env("IPX_CONTROL", &self.control).args(arguments);
        command
    }

    /// A command that runs under `ipx run` on this node.
    pub fn run(&self, command: &[&str]) -> Command {
        self.ipx(&[&["run", "--"], command].concat())
    }

    /// Opens a control connection, through which the test itself can have sockets on this node.
    pub fn client(&self) -> ipxsock::Client {
        ipxsock::Client::open(&self.control).unwrap()
    }

    /// A TCP listener on all of the node's addresses.
    pub fn listen(&self, port: u16) -> ipxsock::TcpListener {
        let binding = ipxsock::Scope::Unspec.port(port);
        self.client().listen(binding).unwrap()
    }

    /// The output of `ipx status --json`.
    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.ipx(&["status", "--json"]).succeeds()).unwrap()
    }

    /// The value of one of the node's counters, by its name in `ipx status`, such as `tcpInErrs`.
    pub fn counter(&self, name: &str) -> u64 {
        self.status()["counters"][name].as_u64().expect(name)
    }
}
