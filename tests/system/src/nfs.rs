//! An NFS server on a node: nfs-ganesha and rpcbind.

use std::path::PathBuf;

use crate::{Lan, Node, Process, Run, eventually};

/// The exported directory. It is on tmpfs, because overlayfs does not support file handles.
const EXPORT: &str = "/run/export";

/// An NFS server that exports `/export`, which starts empty.
pub struct NfsServer([Process; 2]);

impl NfsServer {
    /// Starts the server, and waits until it is ready.
    pub fn start(lan: &Lan, node: &Node) -> Self {
        let directories = format!("mkdir /run/rpcbind {EXPORT}");
        node.host.shell(&directories).succeeds();
        let rpcbind = node.run(&["rpcbind", "-f"]).start();
        eventually("rpcbind answers", || {
            let asked = node.host.shell("rpcinfo -p").start().finish();
            asked.status.success()
        });

        let config = include_str!("../data/ganesha.conf").replace("EXPORT_DIRECTORY", EXPORT);
        let ganesha = node
            .run(&["ganesha.nfsd", "-F", "-L", "STDERR"])
            .args(["-p", "/run/ganesha.pid", "-f"])
            .arg(lan.file("ganesha.conf", config))
            .start()
            .wait_for("NFS SERVER INITIALIZED");
        Self([ganesha, rpcbind])
    }

    /// The path through which the test can reach an exported file directly.
    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{EXPORT}/{name}", self.0[0].id()).into()
    }
}
