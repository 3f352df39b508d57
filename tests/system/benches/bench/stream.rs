//! The throughput of one TCP stream, for ipxtap and every *peer*, a stack that it is compared with.
//! pasta and slirp4netns are userspace stacks that connect a network namespace to its host's
//! sockets.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use ipxtests::{Lan, Namespace, Process, Run, eventually, wire};

use crate::hosts::Hosts;
use crate::iperf::Report;
use crate::row::Row;
use crate::settings::DURATION;
use crate::smoltcp_peer;

pub const NAME: &str = "iperf3, one stream";

/// The TCP payload in one of our full frames: 1,500 bytes less the headers of IPX (30) and of TCP
/// with timestamps (32).
const SEGMENT: usize = 1438;

/// The path at which pasta and slirp4netns find the namespace that they serve.
const NETNS_PATH: &str = "/run/inner";

/// With the default window, Linux sends faster than pasta can receive, and then waits for
/// retransmission timeouts.
const SMALL_WINDOW: &[&str] = &["--window=200K"];

pub fn run(runs: u64) -> Vec<Row> {
    let rate = |hosts: Hosts| Report::between(&hosts, &[]).rate();
    let against = |peer_name, peer: &dyn Fn() -> f64| {
        let ours = |_| rate(Hosts::ipx());
        Row::against(NAME, "Mbit/s", runs, ours, (peer_name, |_| peer()))
    };
    vec![
        against("Linux", &|| rate(Hosts::linux())),
        against(
            "Linux with offloads",
            &|| rate(Hosts::linux_with_offloads()),
        ),
        against("bare frames", &bare_frames),
        against("pasta, small window", &pasta),
        against("slirp4netns", &slirp),
        against("smoltcp", &smoltcp_peer::on_taps),
    ]
}

/// The rate of full frames from one TAP device to another, with no stack. Each frame counts as
/// [`SEGMENT`] bytes, so the result is the highest TCP rate in Mbit/s that the devices allow.
fn bare_frames() -> f64 {
    /// Less than a device's queue length, so that no frame is dropped.
    const MAX_IN_FLIGHT: u64 = 500;
    let lan = Lan::default();
    let [from, to] = [(); 2].map(|()| lan.add_tap());
    let frame = |to: u8, from: u8| {
        let [from, to] = [from, to].map(|n| wire::address(&format!("0000002a.02000000000{n}")));
        wire::ethernet_frame(from, to, wire::ETHER_TYPE_IPX, &[0; 1500])
    };
    // Teach the bridge the receiver's address, so that it does not flood.
    to.send(&frame(1, 2)).unwrap();
    // The reader busy-polls, because waking it would cost the writer more than sending a frame
    // does.
    to.set_non_blocking().unwrap();
    let (frame, received, start) = (frame(2, 1), AtomicU64::new(0), Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut buffer = [0; 2048];
            while start.elapsed() < DURATION * 10 {
                match to.recv(&mut buffer) {
                    Ok(len) if len < frame.len() => break,
                    Ok(_) => _ = received.fetch_add(1, Relaxed),
                    Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
                }
            }
        });
        let mut sent = 0;
        while sent % 64 != 0 || start.elapsed() < DURATION {
            match sent < received.load(Relaxed) + MAX_IN_FLIGHT {
                true => sent += from.send(&frame).map(|_| 1).unwrap(),
                false => assert!(start.elapsed() < DURATION * 10, "frames were lost"),
            }
        }
        // A short frame tells the reader to stop.
        from.send(&frame[..60]).unwrap();
    });
    received.into_inner() as f64 * SEGMENT as f64 * 8e-6 / start.elapsed().as_secs_f64()
}

/// Measures pasta or slirp4netns, which connect a namespace to its host's sockets. The server runs
/// on that host, so unlike ours their traffic does not cross the bridge.
fn through_usermode_stack(
    start: impl FnOnce(&Namespace) -> Process,
    address: &str,
    tuning: &[&str],
) -> f64 {
    let (lan, inner) = (Lan::default(), Namespace::default());
    let host = lan.linux_host(1, "10.91.0.1/24");
    // No host has 10.91.0.9. pasta treats the default gateway's address as meaning its own host.
    host.shell("ip route add default via 10.91.0.9").succeeds();
    // pasta drops the privilege that following a link in /proc needs, so bind-mount the namespace.
    host.shell(&format!(
        "touch {NETNS_PATH}; mount --bind {} {NETNS_PATH}",
        inner.path()
    ))
    .succeeds();
    let stack = start(&host);
    eventually("the namespace has a route", || {
        assert!(stack.is_running(), "{}", stack.stderr());
        inner.shell("ip route").succeeds().contains("default")
    });
    Report::of(
        [inner.command("iperf3"), host.command("iperf3")],
        address,
        tuning,
    )
    .rate()
}

fn pasta() -> f64 {
    let flags = "--foreground --config-net --ipv4-only --mtu 1500 --runas 0 -t none -u none -T none -U none --netns-only --netns";
    through_usermode_stack(
        |host| {
            host.command("pasta")
                .args(flags.split(' '))
                .arg(NETNS_PATH)
                .start()
        },
        "10.91.0.9",
        SMALL_WINDOW,
    )
}

fn slirp() -> f64 {
    let flags = ["--configure", "--mtu=1500", "--netns-type=path"];
    through_usermode_stack(
        |host| {
            host.command("slirp4netns")
                .args(flags)
                .args([NETNS_PATH, "tap0"])
                .start()
        },
        // slirp4netns treats this address as meaning its own host.
        "10.0.2.2",
        &[],
    )
}
