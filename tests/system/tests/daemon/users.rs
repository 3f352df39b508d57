//! Sharing a node with `--group`: who is admitted, and the limits that isolate users from each
//! other.

use std::fs::{self, Permissions};
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use ipxtests::{Lan, Node, Run, TIMEOUT, eventually, ipx_as, python_as};
use nix::sys::signal::Signal;
use socket2::SockRef;

/// Starts node 1 with `--group nogroup`, so that members of that group may use it.
pub fn shared_node(lan: &Lan) -> Node {
    lan.node_with(1, "", &["--group", "nogroup"])
}

#[test]
fn members_are_admitted_and_others_are_told_why_not() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    ipx_as(&lan, &node, 2001, true, &["status"]).succeeds();
    let mut other_user = ipx_as(&lan, &node, 2002, false, &["status"]);
    assert!(other_user.start().fails(1).contains("join its --group"));
    fs::set_permissions(&node.control, Permissions::from_mode(0o666)).unwrap();
    assert!(
        other_user
            .start()
            .fails(1)
            .contains("join the group nogroup")
    );
}

#[test]
fn a_member_gets_no_low_port_and_no_port_of_another() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    for flags in ["-lv", "-luv"] {
        let cat = |user, arguments: &[&str]| {
            ipx_as(
                &lan,
                &node,
                user,
                true,
                &[&["cat", flags], arguments].concat(),
            )
            .start()
        };
        assert!(cat(2001, &["1023"]).fails(1).contains("ports under 1024"));
        let _holder = cat(2001, &["1024"]).wait_for("listening");
        assert!(
            cat(2002, &["--family", "ipx", "1024"])
                .fails(1)
                .contains("another user has the port")
        );
        // The user who has the port for all families may also bind it for IPX alone.
        cat(2001, &["--family", "ipx", "1024"]).wait_for("listening");
    }
}

#[test]
fn a_server_that_has_dropped_privilege_gets_no_low_port() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/drop_privilege.py");
    let finished = node.run(&["python3", "-c", script]).start().finish();
    assert_eq!(finished.stdout, b"only the last fails\n");
    assert!(
        finished.stderr.contains("PermissionError"),
        "{}",
        finished.stderr
    );
}

#[test]
fn a_member_past_a_limit_gets_an_error_and_others_do_not() {
    let lan = Lan::default();
    let node = lan.node_with(1, "", &["--group", "nogroup", "--tcp-memory", "32MiB"]);
    let sockets = include_str!("programs/exhaust_sockets.py");
    let memory = include_str!("programs/exhaust_memory.py");
    for (user, script, words) in [
        (2001, sockets, "4096 Too many open files"),
        (2002, memory, "No buffer space"),
    ] {
        let mut greedy = python_as(&lan, &node, user, script);
        let _greedy = greedy.start_with(Stdio::piped()).wait_for(words);
        ipx_as(&lan, &node, 2003, true, &["cat", "-lv", "0"])
            .start()
            .wait_for("listening");
    }
}

/// A malformed request carries a socket with `SO_LINGER` and unsent data. Closing that socket must
/// not block the daemon.
#[test]
fn a_stray_descriptor_that_lingers_does_not_hold_up_the_daemon() {
    let lan = Lan::default();
    let node = lan.node(1);
    let server = node
        .host
        .enter(|| TcpListener::bind("127.0.0.1:9").unwrap());
    let stray = node
        .host
        .enter(|| TcpStream::connect("127.0.0.1:9").unwrap());
    stray.set_nonblocking(true).unwrap();
    assert!((0..1000).any(|_| (&stray).write(&[0; 1 << 20]).is_err()));
    SockRef::from(&stray).set_linger(Some(TIMEOUT * 2)).unwrap();

    let control = ipxcontrol::ControlConnection::open(&node.control).unwrap();
    node.daemon.signal(Signal::SIGSTOP);
    ipxcontrol::passing::send(control.socket.as_fd(), b"garbage", &[stray.as_fd()]).unwrap();
    drop(stray);
    node.daemon.signal(Signal::SIGCONT);
    eventually("the request is refused", || {
        node.daemon.stderr().contains("is refused")
    });
    assert_eq!(node.status()["address"], node.address);
    drop(server);
}

#[test]
fn a_member_may_ask_rip_and_sap_but_not_advertise() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    let script = include_str!("programs/send_rip_and_sap.py");
    let said = python_as(&lan, &node, 2001, script).succeeds();
    // The three advertisements are refused. The query is sent, and nobody answers it.
    assert_eq!(said, "PermissionError\n".repeat(3) + "TimeoutError\n");
}
