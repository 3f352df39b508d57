//! What a run consists of, and how a seed chooses it.

use std::time::Duration;

use ipxstack::tcp::{Algorithm, Limits, Options};
use ipxstack::udp;

use crate::frame::Stripped;
use crate::medium::{Faults, Line, Outage};
use crate::programs::{Conversation, Datagram, Ending, Role};
use crate::random::Rng;

/// Faults end by this time, which is too soon for TCP to have any right to give up.
const LONGEST_FAULTS: Duration = Duration::from_secs(20);

/// Everything that decides a run.
#[derive(Debug, Clone)]
pub struct Scenario {
    /// Decides the fate of each frame, and the stacks' own random numbers.
    pub seed: u64,
    /// The nodes, all on one Ethernet.
    pub nodes: Vec<NodePlan>,
    /// Their lines.
    pub line: Line,
    /// What goes wrong.
    pub faults: Faults,
    /// The TCP programs.
    pub conversations: Vec<Conversation>,
    /// The UDP programs.
    pub datagrams: Vec<Datagram>,
    /// Print each frame.
    pub trace: bool,
}

/// The settings of one node.
#[derive(Debug, Clone)]
pub struct NodePlan {
    /// The MTU of its link.
    pub mtu: usize,
    /// Its TCP's limits.
    pub limits: Limits,
}

impl Scenario {
    /// One node sends `len` bytes to another over a faultless line with an MTU of 1,500.
    pub fn transfer(len: usize, bits_per_second: u64, delay: Duration) -> Self {
        let node = NodePlan {
            mtu: 1500,
            limits: Limits::default(),
        };
        let mut roles = [Role::eager(0, len), Role::eager(1, 0)];
        roles[1].ending = Ending::AfterPeer;
        Self {
            seed: 0,
            nodes: vec![node; 2],
            line: Line {
                bits_per_second,
                delay,
                queue: 2 * delay,
                batch: Duration::ZERO,
                stripped: Stripped::default(),
            },
            faults: Faults::default(),
            conversations: vec![Conversation {
                start: Duration::ZERO,
                roles,
            }],
            datagrams: Vec::new(),
            trace: false,
        }
    }

    /// The scenario for `seed`. Each fault is absent from many, so that none hides the others.
    pub fn random(seed: u64) -> Self {
        let rng = &mut Rng::new(seed, 0);
        let nodes: Vec<_> = (0..rng.within(2..=4)).map(|_| node(rng)).collect();
        let faults = faults(rng, nodes.len());
        Self {
            seed,
            line: line(rng),
            conversations: (0..rng.within(1..=5))
                .map(|_| conversation(rng, nodes.len()))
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

fn millis(rng: &mut Rng, choices: &[u64]) -> Duration {
    Duration::from_millis(rng.pick(choices))
}

/// A time up to one of `scales`, in milliseconds.
fn moment(rng: &mut Rng, scales: &[u64]) -> Duration {
    let scale = millis(rng, scales);
    rng.up_to(scale)
}

/// A size up to one of `scales`.
fn size(rng: &mut Rng, scales: &[usize]) -> usize {
    let scale = rng.pick(scales);
    rng.within(0..=scale)
}

fn node(rng: &mut Rng) -> NodePlan {
    let usual = Limits::default();
    NodePlan {
        mtu: rng.pick(&[576, 1000, 1500, 1500]),
        limits: Limits {
            buffer: rng.pick(&[4 << 10, 32 << 10, usual.buffer, usual.buffer]),
            memory: rng.pick(&[0, 100 << 10, usual.memory, usual.memory, usual.memory]),
            half_open: rng.pick(&[0, usual.half_open, usual.half_open, usual.half_open]),
            time_wait: rng.pick(&[1, usual.time_wait, usual.time_wait]),
            ..usual
        },
    }
}

fn line(rng: &mut Rng) -> Line {
    Line {
        bits_per_second: rng.pick(&[1_000_000, 10_000_000, 1_000_000_000]),
        delay: moment(rng, &[0, 1, 10, 100]),
        queue: millis(rng, &[1, 10, 100]),
        batch: millis(rng, &[0, 0, 1, 5]),
        stripped: Stripped {
            sack: rng.chance(0.3),
            timestamps: rng.chance(0.3),
            window_scale: rng.chance(0.3),
        },
    }
}

fn faults(rng: &mut Rng, nodes: usize) -> Faults {
    let until = rng.up_to(LONGEST_FAULTS);
    let outage = |rng: &mut Rng| {
        let start = moment(rng, &[100, 1000, 5000]);
        let (mute, deaf) = rng.pick(&[(true, true), (true, false), (false, true)]);
        Outage {
            station: rng.within(0..=nodes - 1),
            during: start..start + moment(rng, &[300, 3000, 20_000]),
            mute,
            deaf,
        }
    };
    Faults {
        until,
        loss: rng.pick(&[0.0, 0.01, 0.03, 0.1, 0.3]),
        bursts: rng.pick(&[0.0, 0.0, 0.005, 0.02]),
        reordering: rng.pick(&[0.0, 0.02, 0.3]),
        duplication: rng.pick(&[0.0, 0.01, 0.2]),
        lateness: millis(rng, &[1, 20, 300, 3000]),
        corruption: rng.pick(&[0.0, 0.0, 0.02]),
        tail_drop: rng.chance(0.5),
        outages: (0..rng.pick(&[0, 0, 1, 3])).map(|_| outage(rng)).collect(),
    }
}

/// Two nodes, which now and then are the same one.
fn pair(rng: &mut Rng, nodes: usize) -> [usize; 2] {
    let first = rng.within(0..=nodes - 1);
    let step = rng.within(1..=nodes - 1) * usize::from(!rng.chance(0.03));
    [first, (first + step) % nodes]
}

fn conversation(rng: &mut Rng, nodes: usize) -> Conversation {
    let mut roles = pair(rng, nodes).map(|node| role(rng, node));
    // If the ACK that returns a cookie is lost, only the client's data can open the connection.
    roles[0].len = roles[0].len.max(1);
    let (end, after) = (rng.within(0..=1), moment(rng, &[10, 500, 5000]));
    roles[end].ending = match rng.within(0..=9) {
        0 => Ending::Abort(after),
        1 => Ending::Quit(after),
        2..=4 => Ending::AfterPeer,
        _ if roles[1 - end].len == 0 => Ending::Leave,
        _ => Ending::HalfClose,
    };
    Conversation {
        start: moment(rng, &[0, 100, 3000]),
        roles,
    }
}

fn role(rng: &mut Rng, node: usize) -> Role {
    let len = size(rng, &[0, 100, 10_000, 100_000, 300_000]);
    let mut options = Options::default();
    options.no_delay = rng.chance(0.3);
    options.congestion = rng.pick(&[Algorithm::Cubic, Algorithm::NewReno]);
    options.max_segment = rng.chance(0.05).then_some(200);
    Role {
        options,
        writes: pace(rng, len / 50),
        reads: pace(rng, 2000),
        ..Role::eager(node, len)
    }
}

/// Half of all programs go flat out. The rest move at least `least` bytes between their rests.
fn pace(rng: &mut Rng, least: usize) -> (usize, Duration) {
    match rng.chance(0.5) {
        true => (usize::MAX, Duration::ZERO),
        false => (
            least + 1 + size(rng, &[10, 20_000]),
            moment(rng, &[1, 50, 500]),
        ),
    }
}

fn datagram(rng: &mut Rng, nodes: usize, heals: Duration) -> Datagram {
    let [from, to] = pair(rng, nodes);
    Datagram {
        from,
        to,
        len: size(rng, &[0, 1500, 9000, udp::MAX_DATA]),
        at: rng.up_to(2 * heals),
    }
}
