//! Running `ipx` as an unprivileged user.

use std::process::Command;

use crate::{Lan, Node, Run, built};

/// `ipx` as `user`, with nogroup as a supplementary group if they are a member.
pub fn ipx_as(lan: &Lan, node: &Node, user: u32, is_member: bool, arguments: &[&str]) -> Command {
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

/// A script under `ipx run`, as a `user` who is a member.
pub fn python_as(lan: &Lan, node: &Node, user: u32, script: &str) -> Command {
    ipx_as(
        lan,
        node,
        user,
        true,
        &["run", "--", "python3", "-c", script],
    )
}
