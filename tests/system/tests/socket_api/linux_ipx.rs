//! What programs for Linux's IPX module expect: its results, its ioctls and its files in `/proc`.

use ipxtests::{Lan, Node, Run, eventually};

/// What `data/linux_ipx.c` must print. Each line names a call and its result, and the tables are
/// the files in `/proc/net/ipx`.
const CALLS: &str = "\
an option before bind: done
bind after the child's: Invalid argument
broadcast without SO_BROADCAST: done
from: 2a.020000000001 8002
65,504 bytes: done
65,505 bytes: Invalid argument
no route yet, unlike in Linux: done
SIOCGSTAMP too early: No such file or directory
SIOCGSTAMP: done
it is the time of arrival: 1
bound to 2b: 2b.020000000002 8003
the same again: Address already in use
from: 2b.020000000002 8004
on 2a: Resource temporarily unavailable
the same interface: done
with any network: done
the same internal network: done
another network: Operation not permitted
another framing: Operation not permitted
another device: Operation not permitted
as the primary: Operation not permitted
another internal network: Operation not permitted
no such framing: Protocol not supported
remove an interface: Operation not permitted
remove an absent one: Invalid argument
remove the internal network: Operation not permitted
a new route: Operation not permitted
remove a route: Operation not permitted
remove an absent route: No such file or directory
keep selecting the primary: done
create interfaces: Operation not permitted
a null pointer: Bad address
Network    Node_Address   Primary  Device     Frame_Type
0000BEEF   000000000001   Yes      Internal   None     \n\
0000002A   020000000001   No       tap1       EtherII  \n\
0000002B   020000000002   No       tap2       802.2    \n\
Network    Router_Net   Router_Node
0000002A   Directly     Connected
0000002B   Directly     Connected
0000BEEF   Directly     Connected
Local_Address  Remote_Address              Tx_Queue  Rx_Queue  State  Uid
0000002A:8003  0000002A:020000000009:0451  00000000  00000000  01     000
write: Permission denied
another name: No such file or directory
";

/// Starts node 1 as a router, with the networks 2a and 2b and the internal network beef.
fn router(lan: &Lan) -> Node {
    let second = "tap:tap2,network=2b,node=020000000002,frame=802.2";
    lan.node_with(1, "", &["--internal-network", "beef", "--link", second])
}

#[test]
fn calls_have_linuxs_results_and_the_log_names_the_setting_for_a_refused_ioctl() {
    let lan = Lan::default();
    let (program, node) = (
        lan.compile("linux_ipx", &["-Wno-unused-result"]),
        router(&lan),
    );
    assert_eq!(node.run(&[]).arg(program).succeeds(), CALLS);
    let log = node.daemon.stderr();
    for remedy in [
        "give that link network=00000077",
        "give the daemon --internal-network 0000cafe",
        "while the daemon has that --link",
        "routes come only from RIP",
        "frame=auto",
    ] {
        assert!(log.contains(remedy), "{remedy} is not in {log}");
    }
}

#[test]
fn net_tools_and_the_shell_read_the_files_in_proc() {
    let lan = Lan::default();
    let (_router, host) = (router(&lan), lan.node(3));
    eventually("netstat lists the route through the router", || {
        let routes = host.run(&["netstat", "-rn", "-A", "ipx"]).succeeds();
        let mut rows = routes
            .lines()
            .map(|it| Vec::from_iter(it.split_whitespace()));
        // The destination network, and the router's network and node.
        rows.any(|row| row == ["0000BEEF", "0000002A", "020000000001"])
    });
    let script = "test -d /proc/net/ipx -a -f /proc/net/ipx/socket -a -r /proc/net/ipx/interface &&
        cmp /proc/net/ipx/route /proc/self/net/ipx_route && wc -l </proc/net/ipx_interface";
    // The file has a heading and the host's one interface.
    assert_eq!(host.run(&["sh", "-c", script]).succeeds(), "2\n");
}

#[test]
fn a_netware_client_finds_and_reaches_a_server_on_its_own_node_and_on_another() {
    let lan = Lan::default();
    let (program, server_node) = (lan.compile("netware", &[]), router(&lan));
    let _server = server_node
        .run(&[])
        .arg(&program)
        .start()
        .wait_for("serving");
    // This node starts after the server's only advertisement.
    let other_node = lan.node(3);
    for node in [&other_node, &server_node] {
        eventually("the node lists the server and its network", || {
            node.ipx(&["services"]).succeeds().contains("MARS")
                && node.ipx(&["routes"]).succeeds().contains("0000beef")
        });
        assert_eq!(
            node.run(&[]).arg(&program).arg("client").succeeds(),
            "MARS: beef.000000000001 451\nroute: done\nconnect: done\nwrite: done\n\
             1400 bytes from: beef.000000000001 451\n"
        );
    }
}
