//! Our TCP with Linux's TCP as its peer. The `Relay` between them translates between IPv4 and IPX,
//! and also validates every frame that the node sends.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use ipxtests::relay::{Impairment, LinkStats, Relay};
use ipxtests::{Lan, Node, Run, accept, set_timeouts, test_data};

const PORT: u16 = 5001;
const LEN: usize = 10_000_000;

/// The role that Linux plays.
enum LinuxRole {
    Client,
    Server,
}

/// Sends one stream of bytes while it receives and checks another.
fn send_and_receive<S: Sync>(
    stream: &S,
    shut_down: impl FnOnce() + Send,
    [ours, theirs]: [&[u8]; 2],
) where
    for<'a> &'a S: Read + Write,
{
    std::thread::scope(|scope| {
        scope.spawn(|| {
            { stream }.write_all(ours).unwrap();
            shut_down();
        });
        let mut received = Vec::new();
        { stream }.read_to_end(&mut received).unwrap();
        assert_eq!(received.len(), theirs.len());
        assert!(received == theirs, "the data differs");
    });
}

/// Sends 10 MB in both directions at once, and returns the relay's statistics.
fn exchange(node: &Node, relay: Relay, linux: LinuxRole) -> [LinkStats; 2] {
    let (ours, theirs) = match linux {
        LinuxRole::Client => {
            let listener = node.listen(PORT);
            let theirs = relay.linux.connect(PORT);
            (accept(&listener), theirs)
        }
        LinuxRole::Server => {
            let listener = relay.linux.listen(PORT);
            let ours = node.client().connect(relay.endpoint(PORT)).unwrap();
            set_timeouts(&ours);
            (ours, listener.accept().unwrap().0)
        }
    };
    let data = test_data(2 * LEN);
    let (up, down) = data.split_at(LEN);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            send_and_receive(
                &ours,
                || ours.shutdown(Shutdown::Write).unwrap(),
                [up, down],
            )
        });
        send_and_receive(
            &theirs,
            || theirs.shutdown(Shutdown::Write).unwrap(),
            [down, up],
        );
    });
    assert_eq!(node.counter("tcpInErrs"), 0);
    relay.finish()
}

fn exchange_at(mtu: usize, linux: LinuxRole, impairment: Impairment) -> [LinkStats; 2] {
    let lan = Lan::default();
    let node = lan.node_with(1, &format!("mtu={mtu}"), &[]);
    let both_ways = exchange(&node, Relay::to_node(&lan, &node, mtu, impairment), linux);
    // Both sides send full-sized packets. The relay measures them as IPv4, whose header is 10 bytes
    // shorter than IPX's.
    assert_eq!(both_ways.map(|stats| stats.longest + 10), [mtu; 2]);
    both_ways
}

#[test]
fn linux_as_client_at_mtu_1500() {
    exchange_at(1500, LinuxRole::Client, Impairment::default());
}

#[test]
fn linux_as_server_at_mtu_1500() {
    exchange_at(1500, LinuxRole::Server, Impairment::default());
}

#[test]
fn linux_as_client_at_mtu_576() {
    exchange_at(576, LinuxRole::Client, Impairment::default());
}

#[test]
fn linux_as_server_at_mtu_576() {
    exchange_at(576, LinuxRole::Server, Impairment::default());
}

#[test]
fn an_mss_below_the_mtu_is_respected() {
    let lan = Lan::default();
    let node = lan.node(1);
    let relay = Relay::to_node(&lan, &node, 1500, Impairment::default());
    (relay.linux.namespace.shell("ip link set tun0 mtu 1000")).succeeds();
    let [_, to_linux] = exchange(&node, relay, LinuxRole::Client);
    assert_eq!(to_linux.longest, 1000);
}

fn assert_intact_on_a_harsh_link(linux: LinuxRole, seed: u64) {
    let impairment = Impairment::harsh(seed, Duration::from_micros(500));
    for stats in exchange_at(1500, linux, impairment) {
        let impaired = [stats.lost, stats.reordered, stats.duplicated];
        assert!(impaired.iter().all(|&count| count > 20), "{stats:?}");
    }
}

#[test]
fn linux_as_client_with_loss_reordering_and_duplication() {
    assert_intact_on_a_harsh_link(LinuxRole::Client, 1);
}

#[test]
fn linux_as_server_with_loss_reordering_and_duplication() {
    assert_intact_on_a_harsh_link(LinuxRole::Server, 2);
}
