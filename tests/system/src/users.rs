//! Running `ipx` as an unprivileged user.

use std::process::Command;

use crate::{Lan, Node, Run, built};

/// An `ipx` command that runs as `user`. If `is_member`, the user is in nogroup, which the tests
/// pass to the daemon's `--group`.
pub fn ipx_as(lan: &Lan, node: &Node, user: u32, is_member: bool, arguments: &[&str]) -> Command {
    // The user may not be able to reach the build directory, so run copies.
    if !lan.path("ipx").exists() {
        lan.host
            .command("cp")
            .arg(built("ipx"))
            .arg(built("libipxsock.so"))
            .arg(lan.path(""))
            .succeeds();
    }
    let mut command = node.host.command("setpriv");
    command.args([format!("--reuid={user}"), format!("--regid={user}")]);
    // 65534 is nogroup.
    command.arg(if is_member {
        "--groups=65534"
    } else {
        "--clear-groups"
    });
    command
        .env("IPX_CONTROL", &node.control)
        .env("IPX_LIBRARY", lan.path("libipxsock.so"));
    command.arg(lan.path("ipx")).args(arguments);
    command
}

/// A Python program under `ipx run`, as a `user` who is in the daemon's group.
pub fn python_as(lan: &Lan, node: &Node, user: u32, script: &str) -> Command {
    ipx_as(
        lan,
        node,
        user,
        true,
        &["run", "--", "python3", "-c", script],
    )
}
