//! nfs-ganesha and rpcbind on a node.

use std::path::PathBuf;

use crate::{Lan, Node, Process, Run, eventually};

/// On tmpfs, since overlayfs has no file handles.
const EXPORT: &str = "/run/export";

/// A server of `/export`, which is empty at first.
pub struct NfsServer([Process; 2]);

impl NfsServer {
    /// Starts it, and waits until it is ready.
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

    /// Where the test finds a file of the export.
    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{EXPORT}/{name}", self.0[0].id()).into()
    }
}
