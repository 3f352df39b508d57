//! Finds the processes that hold each socket, by reading `/proc` as `ss -p` does.
//!
//! The daemon could not answer this, because a descriptor moves between processes without its
//! knowledge. Reading `/proc` here also leaves it to the kernel to decide whose processes this user
//! may inspect.
//!
//! A socket in the daemon's stack appears to a program as one end of a Unix socket *pair*. The
//! abstract address of that end contains the socket's *key*, by which the daemon identifies it. A
//! program that uses a gateway (the daemon's TUN device) has an ordinary kernel socket instead.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use ipxcontrol::{FlowRow, SocketKey, SocketMetadata};
use ipxtap::KernelSocketRow;
use serde::Serialize;

/// The process name of a [keeper](ipxtap::Keeper), which reopens a program's sockets after the
/// daemon restarts.
const KEEPER: &str = "ipx-keeper";

#[derive(Clone, Serialize)]
pub(super) struct Process {
    pub pid: i32,
    /// The command's name, with unprintable bytes escaped: a process can give itself any name.
    pub name: String,
}

/// What identifies a kernel socket.
#[derive(PartialEq, Eq, Hash)]
struct KernelKey {
    /// The inode number of its network namespace.
    namespace: u64,
    port: u16,
    /// The peer of a TCP socket, or `None` for UDP.
    peer: Option<SocketAddr>,
}

/// A snapshot of the sockets of all the processes that this user may inspect.
#[derive(Default)]
pub(super) struct Processes {
    /// The processes that have a descriptor for each socket, by the socket's inode number.
    holders: HashMap<u64, Vec<Process>>,
    /// For each key, the inode numbers of the Unix sockets whose address contains it. Normally that
    /// is only the program's end of one pair.
    pairs: HashMap<SocketKey, Vec<u64>>,
    kernel_sockets: HashMap<KernelKey, KernelSocketRow>,
}

impl Processes {
    /// Reads `/proc`. The process whose id is `daemon` and the keepers are not counted as holders,
    /// because they only store descriptors for programs. A process that exits meanwhile is left
    /// out.
    pub fn scan(daemon: Option<i32>) -> Self {
        let (mut snapshot, mut namespaces) = (Self::default(), HashSet::new());
        for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
            let (Ok(pid), path) = (entry.file_name().to_string_lossy().parse(), entry.path())
            else {
                continue;
            };
            let name = fs::read(path.join("comm")).unwrap_or_default();
            let name = name.trim_ascii_end().escape_ascii().to_string();
            if Some(pid) != daemon && name != KEEPER {
                snapshot.add_descriptors(&path, &Process { pid, name });
            }
            // Read each network namespace's socket tables once. A socket is listed in the namespace
            // in which it was created. The daemon creates the pair of an accepted connection, so
            // that pair is listed in the daemon's namespace. The daemon's tables are therefore read
            // even if we lack permission to see which namespace it is in: any user may read
            // `/proc/PID/net`.
            let namespace = fs::metadata(path.join("ns/net")).map(|it| it.ino()).ok();
            if namespace.map_or(Some(pid) == daemon, |it| namespaces.insert(it)) {
                snapshot.add_pairs(&fs::read(path.join("net/unix")).unwrap_or_default());
                namespace.inspect(|&it| snapshot.add_kernel_sockets(&path, it));
            }
        }
        snapshot
    }

    /// The processes that hold the socket with this inode number.
    pub fn holding(&self, inode: u64) -> Vec<Process> {
        self.holders.get(&inode).cloned().unwrap_or_default()
    }

    /// The processes that hold the program's end of the pair with this key.
    pub fn holding_pair(&self, key: SocketKey) -> Vec<Process> {
        let inodes = self.pairs.get(&key).into_iter().flatten();
        inodes.flat_map(|&inode| self.holding(inode)).collect()
    }

    /// The local kernel socket whose traffic through a gateway is `flow`.
    pub fn kernel_socket(&self, flow: &FlowRow) -> Option<&KernelSocketRow> {
        let key = KernelKey {
            namespace: flow.namespace?,
            port: flow.key.kernel_port,
            peer: flow.key.is_tcp.then_some(flow.key.peer),
        };
        self.kernel_sockets.get(&key)
    }

    fn add_descriptors(&mut self, directory: &Path, process: &Process) {
        let descriptors = fs::read_dir(directory.join("fd")).into_iter().flatten();
        let inodes = descriptors.flatten().filter_map(|descriptor| {
            let target = fs::read_link(descriptor.path()).ok()?;
            let inode = target.to_str()?.strip_prefix("socket:[")?;
            inode.strip_suffix(']')?.parse().ok()
        });
        for inode in HashSet::<u64>::from_iter(inodes) {
            self.holders.entry(inode).or_default().push(process.clone());
        }
    }

    /// Reads the text of `/proc/net/unix`, whose rows end with `INODE @NAME`. A name is binary and
    /// may contain newlines, so this searches for the names instead of splitting lines.
    fn add_pairs(&mut self, table: &[u8]) {
        for at in (0..table.len()).filter(|&at| table[at..].starts_with(b" @")) {
            let inode = table[..at].rsplit(|&byte| byte == b' ').next();
            let inode = inode.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
            if let Some((inode, key)) = inode.zip(SocketMetadata::key_in_name(&table[at + 2..])) {
                let inodes = self.pairs.entry(key).or_default();
                if !inodes.contains(&inode) {
                    inodes.push(inode);
                }
            }
        }
    }

    fn add_kernel_sockets(&mut self, directory: &Path, namespace: u64) {
        for table in ["tcp", "tcp6", "udp", "udp6"] {
            let text = fs::read_to_string(directory.join("net").join(table)).unwrap_or_default();
            // A socket that is bound to loopback cannot use a gateway. Inode 0 means that no
            // process has the socket, as in TIME-WAIT.
            let is_candidate =
                |row: &KernelSocketRow| row.inode != 0 && !row.local.ip().is_loopback();
            for row in KernelSocketRow::all(&text).filter(is_candidate) {
                let key = KernelKey {
                    namespace,
                    port: row.local.port(),
                    peer: table.starts_with("tcp").then_some(row.remote),
                };
                self.kernel_sockets.insert(key, row);
            }
        }
    }
}
