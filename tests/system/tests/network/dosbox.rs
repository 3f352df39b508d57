//! DOSBox's IPX-over-UDP tunnel, tested against the real DOSBox.

use super::*;

/// A counter of the node's first link.
pub fn server_counter(node: &Node, name: &str) -> Value {
    node.status()["links"][0]["counters"][name].clone()
}

/// Starts DOSBox without a screen. It runs these DOS commands, with the test's directory as `C:`.
pub fn dosbox(lan: &Lan, commands: &[&str]) -> Process {
    let settings =
        "[ipx]\nipx=true\n[mixer]\nnosound=true\n[cpu]\ncycles=1000\n[midi]\nmpu401=none\n";
    let mut dosbox = lan.host.command("stdbuf");
    dosbox
        .args(["-oL", "dosbox", "-conf"])
        .arg(lan.file("dosbox.conf", settings));
    dosbox
        .env("SDL_VIDEODRIVER", "dummy")
        .env("SDL_AUDIODRIVER", "dummy")
        .env("HOME", lan.path(""));
    dosbox.args(["-c", &format!("mount c {}", lan.path("").display())]);
    dosbox
        .args(commands.iter().flat_map(|command| ["-c", command]))
        .start()
}

#[test]
fn two_nodes_fetch_by_name_through_dosboxs_server_and_again_after_its_restart() {
    let lan = Lan::default();
    let file = lan.path("tunnel.pcap");
    let alpha = start(
        &lan,
        1,
        &format!(
            "--name alpha --link dosbox:localhost:2130 --pcap {}",
            file.display()
        ),
    );
    assert_eq!(link_state(&alpha, 0), "registering");
    let server = dosbox(&lan, &["ipxnet startserver 2130"]).wait_for("Connected to server");
    let beta = start(&lan, 2, "--name beta --link dosbox:127.0.0.1:2130");
    let _web = web_server(&lan, &beta);
    let mut ends = connection(&alpha, &beta, "beta");
    assert_fetches_page(&alpha, "beta");

    drop(server);
    let _server = dosbox(&lan, &["ipxnet startserver 2130"]);
    eventually("both have registered again", || {
        alpha
            .ipx(&["ping", "-c1", "-W.3", "beta"])
            .start()
            .finish()
            .status
            .success()
    });
    assert_carries_data(&mut ends);
    stop(alpha);
    // TCP, on socket 0x9091, must fill the tunnel's MTU of 1,424 bytes and never exceed it.
    let lengths = tshark(&lan, &file, "ipx.dst.socket == 0x9091", "ipx.len");
    assert_eq!(
        lengths.iter().map(|len| len.parse::<u16>().unwrap()).max(),
        Some(1424)
    );
}

#[test]
fn dosbox_joins_our_server_where_its_ping_is_answered_until_it_has_gone() {
    let lan = Lan::default();
    let server_node = start(
        &lan,
        1,
        "--name hub --link dosbox-server:127.0.0.1:2130,node=0a0b0c0d0050,timeout=8",
    );
    let client = start(&lan, 2, "--link dosbox:127.0.0.1:2130");
    assert_carries_data(&mut connection(&client, &server_node, "hub"));

    let pings = server_node.ipx(&["capture"]).start().wait_for("capturing");
    let dosbox = dosbox(
        &lan,
        &[
            "ipxnet connect 127.0.0.1 2130",
            "ipxnet ping > c:\\ping.txt",
        ],
    );
    // DOSBox shows a node number as an IPv4 address and a port, so the server's 0a0b0c0d0050 is
    // 10.11.12.13, port 80. A client's node number is its real address and port.
    eventually("both nodes have answered", || {
        let said = std::fs::read_to_string(lan.path("PING.TXT")).unwrap_or_default();
        [
            "Response from 10.11.12.13, port 80",
            "Response from 127.0.0.1",
        ]
        .iter()
        .all(|it| said.contains(it))
    });
    // DOSBox reports any packet that arrives during its ping as a response, so also check the
    // capture for the real reply.
    pings.wait_for("out 00000000.0a0b0c0d0050:0002  > 00000000.7f000001");
    // The counters call the server's clients "guests".
    let clients = || server_counter(&server_node, "dosboxCurrGuests");
    // The server keeps an idle DOSBox client only because it answers the server's pings.
    let capture = server_node.ipx(&["capture"]).start();
    let answer = "> 00000000.0a0b0c0d0050:0002";
    let own = client.status()["address"].as_str().unwrap().to_owned();
    eventually("DOSBox answers the server's ping", || {
        let lines = String::from_utf8(capture.stdout()).unwrap();
        lines
            .lines()
            .any(|line| line.contains(answer) && !line.contains(&own))
    });
    assert_eq!(clients(), 2);
    drop(dosbox);
    eventually("DOSBox is forgotten", || clients() == 1);
}

#[test]
fn our_server_routes_its_clients_to_a_lan() {
    let lan = Lan::default();
    let _hub = lan.node_with(
        1,
        "",
        &[
            "--internal-network",
            "a1",
            "--link",
            "dosbox-server:127.0.0.1:2130,network=d05",
        ],
    );
    let beta = lan.node_with(2, "", &["--name", "beta"]);
    let client = start(&lan, 3, "--name client --link dosbox:127.0.0.1:2130");
    assert_carries_data(&mut connection(&client, &beta, "beta"));
    assert_carries_data(&mut connection(&beta, &client, "client"));
}

#[test]
fn a_paused_dosbox_is_taken_back_by_a_server_that_it_called_at_its_second_address() {
    let lan = Lan::default();
    let hub = start(&lan, 1, "--link dosbox-server:0.0.0.0:2130,timeout=1");
    let dosbox = dosbox(&lan, &["ipxnet connect 127.0.0.2 2130"]).wait_for("Connected to server");
    let count = |name| server_counter(&hub, name).as_u64().unwrap();
    dosbox.signal(Signal::SIGSTOP);
    eventually("DOSBox has timed out", || count("dosboxCurrGuests") == 0);
    let returns = count("dosboxReturnedGuests");
    dosbox.signal(Signal::SIGCONT);
    eventually("DOSBox is back", || count("dosboxReturnedGuests") > returns);
    assert_eq!(list(&hub, "stations").len(), 1, "it has kept its address");
}
