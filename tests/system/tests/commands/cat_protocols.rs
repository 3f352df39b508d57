//! `ipx cat` with UDP broadcasts, raw IPX and SPX.

use std::io::Write;
use std::process::Stdio;

use ipxtests::{Lan, Node, Process, Run, eventually, test_data, wire};
use nix::sys::signal::Signal;

fn cat(node: &Node, arguments: &str, stdin: impl Into<Stdio>) -> Process {
    (node.ipx(&["cat"]).args(arguments.split(' '))).start_with(stdin)
}

fn cat_with_input(node: &Node, arguments: &str, input: &[u8]) -> Process {
    (node.ipx(&["cat"]).args(arguments.split(' '))).start_with_input(input)
}

#[test]
fn a_broadcast_prints_every_reply_and_later_input_still_goes_to_everyone() {
    let lan = Lan::default();
    let nodes = [1, 2, 3].map(|n| lan.node_with(n, &format!("ipv4=10.0.0.{n}/24"), &[]));
    for (protocol, everyone, sender) in [
        ("-u", "0.ffffffffffff", "0000002a.020000000003:7"),
        ("-u", "2a.ffffffffffff", "0000002a.020000000003:7"),
        ("-u", "10.0.0.255", "10.0.0.3:7"),
        ("--ipx", "2a.ffffffffffff", "0000002a.020000000003:0x0007"),
    ] {
        let listeners = [(&nodes[1], "two"), (&nodes[2], "three")].map(|(node, reply)| {
            cat_with_input(node, &format!("-lv {protocol} 7"), reply.as_bytes())
                .wait_for("listening")
        });
        let arguments = format!("-v -w600 {protocol} {everyone} 7");
        let mut client = cat(&nodes[0], &arguments, Stdio::piped());
        let mut input = client.stdin();
        input.write_all(b"first ").unwrap();
        let client = client.wait_for("two").wait_for("three");
        assert!(
            client
                .stderr()
                .contains(&format!("5 bytes from {sender}\n"))
        );
        input.write_all(b"second").unwrap();
        for listener in listeners {
            listener.wait_for("first second");
        }
    }
}

#[test]
fn a_raw_packet_has_the_socket_and_type_that_were_asked_for() {
    let lan = Lan::default();
    let (alpha, tap) = (lan.node_with(1, "frame=ethernet-ii", &[]), lan.add_tap());
    // The packet is for socket 0x869c of a station that the test plays through the TAP device.
    let arguments = "--ipx --packet-type 17 -w600 2a.020000000099 0x869C";
    let client = cat_with_input(&alpha, arguments, b"hello!");
    tap.set_non_blocking().unwrap();
    let mut frame = [0; 1514];
    let [station, node] = ["0000002a.020000000099", &alpha.address].map(wire::address);
    eventually("the packet arrives", || {
        tap.recv(&mut frame).is_ok() && frame[..6] == station[4..]
    });
    // The source socket is the last field of the IPX header.
    let own_socket = u16::from_be_bytes([frame[42], frame[43]]);
    let mut expected = wire::ipx_frame(node, station, [own_socket, 0x869c], b"hello!");
    // The packet type is the sixth byte of the IPX header.
    expected[wire::ETHERNET_LEN + 5] = 17;
    assert_eq!(frame[..expected.len()], expected);

    let reply = wire::ipx_frame(station, node, [0x869c, own_socket], b"welcome");
    tap.send(&reply).unwrap();
    client.wait_for("welcome");
}

#[test]
fn spx_carries_a_file_in_either_direction_and_both_sides_succeed() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let call = format!("--spx -w0 {} 5000", beta.address);
    for data in [test_data(300_000), Vec::new()] {
        let receiver = cat(&beta, "-lv --spx 5000", Stdio::null()).wait_for("socket 0x5000");
        cat_with_input(&alpha, &call, &data).succeeds();
        assert!(receiver.succeeds() == data);

        let sender = cat_with_input(&beta, "-lv --spx -w0 5000", &data).wait_for("listening");
        assert!(cat(&alpha, &call, Stdio::null()).succeeds() == data);
        sender.succeeds();
    }
    let keeper = cat(&beta, "-lkv --spx 5000", Stdio::null()).wait_for("listening");
    for word in ["one ", "two"] {
        cat_with_input(&alpha, &call, word.as_bytes()).succeeds();
    }
    assert!(keeper.wait_for("one two").is_running());
}

#[test]
fn an_spx_transfer_that_breaks_does_not_look_complete() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let receiver = cat(&beta, "-lv --spx 5000", Stdio::null()).wait_for("listening");
    let mut sender = cat(
        &alpha,
        &format!("--spx {} 5000", beta.address),
        Stdio::piped(),
    );
    let mut input = sender.stdin();
    input.write_all(b"the first half").unwrap();
    let receiver = receiver.wait_for("the first half");
    // A killed sender must not disconnect. The receiver would then wait 30 s for SPX's watchdog,
    // its keep-alive, to fail. Kill the receiver's daemon to end that wait.
    drop(sender);
    eventually("the sender's socket is gone", || {
        !alpha.ipx(&["sockets"]).succeeds().contains("spx")
    });
    beta.daemon.signal(Signal::SIGKILL);
    let said = receiver.fails(1);
    assert!(said.contains("the transfer is incomplete"), "{said}");
}

#[test]
fn each_mistake_with_ipx_or_spx_gets_one_message() {
    let lan = Lan::default();
    let alpha = lan.node(1);
    for (arguments, code, words) in [
        (
            "--ipx -w0 2a.020000000002 5000",
            1,
            "does not fit one IPX packet",
        ),
        (
            "--spx 2b.020000000002 5000",
            1,
            "check the address against the links",
        ),
        ("--ipx -w0 2b.020000000002 5000", 1, "there is no route"),
        ("--ipx -w0 2a.020000000002 9091", 1, "belong to TCP"),
        ("--spx 2a.020000000002 9092", 1, "belong to TCP"),
        ("-l --ipx 9091", 1, "cannot listen on socket 0x9091"),
        (
            "--ipx 2a.020000000002 10000",
            2,
            "a hex number from 1 to ffff",
        ),
        ("--spx 192.0.2.1 5000", 2, "give HOST as an IPX address"),
        ("--ipx --spx alpha 5000", 2, "cannot be used with"),
        ("-lu -w1 7", 2, "leave out --wait"),
    ] {
        let said = cat_with_input(&alpha, arguments, &[0; 2000]).fails(code);
        assert!(
            said.lines().next().unwrap().contains(words),
            "{arguments}: {said}"
        );
    }
}
