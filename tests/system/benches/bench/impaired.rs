//! Compares our sender with Linux's CUBIC, over the same impaired link (one with deliberate loss
//! and delay) to the same Linux receiver.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use ipxtests::Lan;
use ipxtests::relay::{Impairment, Relay};

use crate::row::Row;

const PORT: u16 = 5001;
const MTU: usize = 1500;

/// Longer than other runs, because one retransmission timeout takes a fifth of a second.
const DURATION: Duration = Duration::from_secs(3);

pub fn run(runs: u64) -> Vec<Row> {
    let row = |round_trip_ms| {
        let link = |seed| Impairment::harsh(seed, Duration::from_millis(round_trip_ms) / 2);
        Row::against_linux(
            &format!("Impaired link, {round_trip_ms} ms round trip"),
            "Mbit/s",
            runs,
            |seed| ours(link(seed)),
            |seed| linux(link(seed)),
        )
    };
    [1, 10].map(row).into()
}

fn ours(impairment: Impairment) -> f64 {
    let lan = Lan::default();
    let node = lan.node(1);
    let relay = Relay::to_node(&lan, &node, MTU, impairment);
    let receiver = relay.linux.listen(PORT);
    let sender = node.client().connect(relay.endpoint(PORT)).unwrap();
    let rate = goodput(sender, &receiver);
    relay.finish();
    rate
}

fn linux(impairment: Impairment) -> f64 {
    let (relay, far) = Relay::to_kernel(MTU, impairment);
    let receiver = relay.linux.listen(PORT);
    let rate = goodput(far.connect(PORT), &receiver);
    relay.finish();
    rate
}

/// The rate in Mbit/s at which the receiver gets data from a sender that never runs out.
fn goodput(mut sender: impl Write + Send, receiver: &TcpListener) -> f64 {
    std::thread::scope(|scope| {
        // The receiver closes with data unread. The resulting reset ends this thread.
        scope.spawn(move || while sender.write_all(&[0; 1 << 16]).is_ok() {});
        let (mut stream, _) = receiver.accept().unwrap();
        let (start, mut bytes, mut buffer) = (Instant::now(), 0, vec![0; 1 << 16]);
        while start.elapsed() < DURATION {
            bytes += stream.read(&mut buffer).unwrap();
        }
        bytes as f64 * 8e-6 / start.elapsed().as_secs_f64()
    })
}
