//! nfs-ganesha and rpcbind on node 2, with one file.

use ipxtests::{Lan, Node, Process, Run, eventually};

/// On tmpfs, since overlayfs has no file handles.
pub const EXPORT: &str = "/run/export";

pub struct Server {
    _programs: [Process; 2],
    pub node: Node,
}

pub fn serve(lan: &Lan, file: &[u8]) -> Server {
    let node = lan.node(2);
    let source = lan.file("source", file);
    node.host
        .shell(&format!(
            "mkdir /run/rpcbind {EXPORT}; cp {} {EXPORT}/file",
            source.display()
        ))
        .succeeds();
    let rpcbind = node.run(&["rpcbind", "-f"]).start();
    let answers = || {
        node.host
            .shell("rpcinfo -p")
            .start()
            .finish()
            .status
            .success()
    };
    eventually("rpcbind answers", answers);

    let config = include_str!("../../../data/ganesha.conf").replace("EXPORT_DIRECTORY", EXPORT);
    let mut ganesha = node.run(&[
        "ganesha.nfsd",
        "-F",
        "-L",
        "STDERR",
        "-p",
        "/run/ganesha.pid",
        "-f",
    ]);
    let ganesha = ganesha
        .arg(lan.file("ganesha.conf", config))
        .start()
        .says("NFS SERVER INITIALIZED");
    Server {
        _programs: [ganesha, rpcbind],
        node,
    }
}
