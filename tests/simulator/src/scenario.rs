//! The description of a run, and its generation from a seed.

use std::num::NonZero;
use std::time::Duration;

use ipxstack::tcp::{Algorithm, Limits, Options};
use ipxstack::udp;

use crate::frame::StrippedOptions;
use crate::medium::{Faults, Line, Outage};
use crate::node::NodeConfig;
use crate::programs::{CloseMode, Datagram, Peer, Transfer};
use crate::random::Rng;

/// The faults end by this time. It is shorter than TCP's timeouts, so a connection that times out
/// is a bug.
const LONGEST_FAULTS: Duration = Duration::from_secs(20);

/// All the inputs of a run.
#[derive(Debug, Clone)]
pub struct Scenario {
    /// Seeds the faults that hit each frame, and the stacks' own random numbers.
    pub seed: u64,
    /// The nodes, all on one Ethernet.
    pub nodes: Vec<NodeConfig>,
    /// The properties of each node's line to the switch.
    pub line: Line,
    /// The faults of the network.
    pub faults: Faults,
    /// The TCP programs.
    pub transfers: Vec<Transfer>,
    /// The UDP programs.
    pub datagrams: Vec<Datagram>,
    /// Print each frame.
    pub trace: bool,
}

impl Scenario {
    /// One node sends `len` bytes to another over a faultless network with an MTU of 1,500.
    pub fn bulk_transfer(len: usize, bits_per_second: u64, delay: Duration) -> Self {
        let node = NodeConfig {
            mtu: 1500,
            limits: Limits::default(),
        };
        let mut peers = [Peer::unpaced(0, len), Peer::unpaced(1, 0)];
        peers[1].close_mode = CloseMode::AfterPeer;
        Self {
            seed: 0,
            nodes: vec![node; 2],
            line: Line {
                bits_per_second,
                delay,
                queue: 2 * delay,
                batch: Duration::ZERO,
                stripped: StrippedOptions::default(),
            },
            faults: Faults::default(),
            transfers: vec![Transfer {
                start: Duration::ZERO,
                peers,
            }],
            datagrams: Vec::new(),
            trace: false,
        }
    }

    /// Generates the scenario for `seed`. Each kind of fault is absent from many scenarios, so that
    /// one kind cannot mask the bugs that another would reveal.
    pub fn random(seed: u64) -> Self {
        let rng = &mut Rng::new(seed, 0);
        let nodes: Vec<_> = (0..rng.within(2..=4)).map(|_| node(rng)).collect();
        let faults = faults(rng, nodes.len());
        Self {
            seed,
            line: line(rng),
            transfers: (0..rng.within(1..=5))
                .map(|_| transfer(rng, nodes.len()))
                .collect(),
            datagrams: (0..rng.within(0..=5))
                .map(|_| datagram(rng, nodes.len(), faults.until))
                .collect(),
            nodes,
            faults,
            trace: false,
        }
    }
}

fn pick_millis(rng: &mut Rng, choices: &[u64]) -> Duration {
    Duration::from_millis(rng.pick(choices))
}

/// Picks one of `scales`, in milliseconds, and returns a random duration up to it.
fn duration(rng: &mut Rng, scales: &[u64]) -> Duration {
    let scale = pick_millis(rng, scales);
    rng.up_to(scale)
}

/// Picks one of `scales`, and returns a random size up to it.
fn size(rng: &mut Rng, scales: &[usize]) -> usize {
    let scale = rng.pick(scales);
    rng.within(0..=scale)
}

/// Here and below, a value is repeated in a list to make it more likely.
fn node(rng: &mut Rng) -> NodeConfig {
    let defaults = Limits::default();
    NodeConfig {
        mtu: rng.pick(&[576, 1000, 1500, 1500]),
        limits: Limits {
            buffer: rng.pick(&[4 << 10, 32 << 10, defaults.buffer, defaults.buffer]),
            memory: rng.pick(&[
                0,
                100 << 10,
                defaults.memory,
                defaults.memory,
                defaults.memory,
            ]),
            half_open: rng.pick(&[
                0,
                defaults.half_open,
                defaults.half_open,
                defaults.half_open,
            ]),
            time_wait: rng.pick(&[1, defaults.time_wait, defaults.time_wait]),
            ..defaults
        },
    }
}

fn line(rng: &mut Rng) -> Line {
    Line {
        bits_per_second: rng.pick(&[1_000_000, 10_000_000, 1_000_000_000]),
        delay: duration(rng, &[0, 1, 10, 100]),
        queue: pick_millis(rng, &[1, 10, 100]),
        batch: pick_millis(rng, &[0, 0, 1, 5]),
        stripped: StrippedOptions {
            sack: rng.chance(0.3),
            timestamps: rng.chance(0.3),
            window_scale: rng.chance(0.3),
        },
    }
}

fn faults(rng: &mut Rng, nodes: usize) -> Faults {
    let until = rng.up_to(LONGEST_FAULTS);
    let outage = |rng: &mut Rng| {
        let start = duration(rng, &[100, 1000, 5000]);
        let (drops_sent, drops_received) = rng.pick(&[(true, true), (true, false), (false, true)]);
        Outage {
            station: rng.within(0..=nodes - 1),
            during: start..start + duration(rng, &[300, 3000, 20_000]),
            drops_sent,
            drops_received,
        }
    };
    Faults {
        until,
        loss: rng.pick(&[0.0, 0.01, 0.03, 0.1, 0.3]),
        bursts: rng.pick(&[0.0, 0.0, 0.005, 0.02]),
        reordering: rng.pick(&[0.0, 0.02, 0.3]),
        duplication: rng.pick(&[0.0, 0.01, 0.2]),
        max_extra_delay: pick_millis(rng, &[1, 20, 300, 3000]),
        corruption: rng.pick(&[0.0, 0.0, 0.02]),
        tail_drop: rng.chance(0.5),
        outages: (0..rng.pick(&[0, 0, 1, 3])).map(|_| outage(rng)).collect(),
    }
}

/// Picks two nodes. In 3% of cases they are the same node, which exercises loopback.
fn node_pair(rng: &mut Rng, nodes: usize) -> [usize; 2] {
    let first = rng.within(0..=nodes - 1);
    let step = rng.within(1..=nodes - 1) * usize::from(!rng.chance(0.03));
    [first, (first + step) % nodes]
}

fn transfer(rng: &mut Rng, nodes: usize) -> Transfer {
    let mut peers = node_pair(rng, nodes).map(|node| peer(rng, node));
    // The client must send something. With SYN cookies the server keeps no state, so if the
    // handshake's last ACK is lost, only the client's data can establish the connection.
    peers[0].len = peers[0].len.max(1);
    let (end, after) = (rng.within(0..=1), duration(rng, &[10, 500, 5000]));
    peers[end].close_mode = match rng.within(0..=9) {
        0 => CloseMode::Abort(after),
        1 => CloseMode::Quit(after),
        2..=4 => CloseMode::AfterPeer,
        _ if peers[1 - end].len == 0 => CloseMode::AfterWriting,
        _ => CloseMode::HalfClose,
    };
    Transfer {
        start: duration(rng, &[0, 100, 3000]),
        peers,
    }
}

fn peer(rng: &mut Rng, node: usize) -> Peer {
    let len = size(rng, &[0, 100, 10_000, 100_000, 300_000]);
    let mut options = Options::default();
    options.no_delay = rng.chance(0.3);
    options.congestion = rng.pick(&[Algorithm::Cubic, Algorithm::NewReno]);
    options.max_segment = rng.chance(0.05).then_some(200);
    options.cork = rng.chance(0.05);
    options.thin_linear_timeouts = rng.chance(0.1);
    let mut rarely = |values| NonZero::new(rng.pick(values)).filter(|_| rng.chance(0.1));
    options.max_pacing_rate = rarely(&[20_000, 200_000, 10_000_000]);
    options.unsent_limit = rarely(&[1, 8000, 60_000]);
    Peer {
        options,
        writes: pace(rng, len / 50),
        writes_urgent: rng.chance(0.1),
        reads: pace(rng, 2000),
        ..Peer::unpaced(node, len)
    }
}

/// Returns the size of each read or write, and the pause after it. Half of all programs never
/// pause. The others move more than `min_len` bytes between pauses.
fn pace(rng: &mut Rng, min_len: usize) -> (usize, Duration) {
    match rng.chance(0.5) {
        true => (usize::MAX, Duration::ZERO),
        false => (
            min_len + 1 + size(rng, &[10, 20_000]),
            duration(rng, &[1, 50, 500]),
        ),
    }
}

fn datagram(rng: &mut Rng, nodes: usize, faults_end: Duration) -> Datagram {
    let [from, to] = node_pair(rng, nodes);
    Datagram {
        from,
        to,
        len: size(rng, &[0, 1500, 9000, udp::MAX_DATA]),
        at: rng.up_to(2 * faults_end),
    }
}
