//! A simulated network and clock, which connect the checks to the test peer in `small_stack.rs`.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use ipxcontrol::network::Diversion;

use super::small_stack::{ADDRESS, ECHO_PORT, Profile, SmallStack};
use crate::check::checks;
use crate::check::runner::{self, Run};
use crate::check::script::{Peer, Wire};

/// The smallest payload of an Ethernet frame.
const MIN_PAYLOAD: usize = 46;

/// The faults of the network, as opposed to the peer's.
#[derive(Default)]
pub struct Network {
    /// The number of the one packet to lose, counting both directions.
    pub lost_packet: Option<usize>,
    /// If set, about one in eight of the peer's packets has one of its first 64 bytes replaced at
    /// random.
    pub corruption_seed: Option<u64>,
}

struct Simulation {
    stack: SmallStack,
    now: Duration,
    /// When the stack next reads its network card and runs its timers.
    next_tick: Duration,
    to_stack: Vec<Vec<u8>>,
    from_stack: VecDeque<Vec<u8>>,
    packets: usize,
    lost_packet: Option<usize>,
    corruption: Option<fastrand::Rng>,
}

/// Runs the checks whose names pass `is_selected`. Returns the results and the time taken.
pub fn simulate(
    profile: Profile,
    fault: &'static str,
    network: Network,
    is_selected: impl Fn(&str) -> bool,
) -> (Run, Duration) {
    let simulation = Simulation {
        stack: SmallStack::new(profile, fault),
        now: Duration::ZERO,
        next_tick: profile.tick,
        to_stack: Vec::new(),
        from_stack: VecDeque::new(),
        packets: 0,
        lost_packet: network.lost_packet,
        corruption: network.corruption_seed.map(fastrand::Rng::with_seed),
    };
    let route = Diversion {
        source: "2a.020000000001".parse().unwrap(),
        ports: 0xf000..=0xf0ff,
        path_mtu: 1500,
        link_mtu: 1500,
        is_on_ethernet: true,
    };
    let random = fastrand::Rng::with_seed(1791);
    let mut peer = Peer::new(Box::new(simulation), ADDRESS, ECHO_PORT, route, random);
    let selected = Vec::from_iter(checks::all().filter(|check| is_selected(check.name)));
    (
        runner::run(&mut peer, &selected, |_| Ok(())).unwrap(),
        peer.now(),
    )
}

impl Simulation {
    /// Pads a packet as Ethernet does, or loses it.
    fn carry(&mut self, mut packet: Vec<u8>) -> Option<Vec<u8>> {
        self.packets += 1;
        packet.resize(packet.len().max(MIN_PAYLOAD), 0);
        (self.lost_packet != Some(self.packets - 1)).then_some(packet)
    }

    fn tick(&mut self) {
        self.now = self.next_tick;
        self.next_tick += self.stack.profile.tick;
        for mut packet in self.stack.run(self.now, std::mem::take(&mut self.to_stack)) {
            if let Some(random) = &mut self.corruption
                && random.u8(..8) == 0
            {
                let at = random.usize(..packet.len().min(64));
                packet[at] = random.u8(..);
            }
            let arrived = self.carry(packet);
            self.from_stack.extend(arrived);
        }
    }
}

impl Wire for Simulation {
    fn now(&self) -> Duration {
        self.now
    }

    fn send(&mut self, packet: &[u8]) -> io::Result<()> {
        assert!(
            packet.len() <= 1500,
            "the daemon would refuse {} bytes",
            packet.len()
        );
        let arrived = self.carry(packet.to_vec());
        self.to_stack.extend(arrived);
        Ok(())
    }

    fn receive(&mut self, deadline: Duration) -> io::Result<Option<Vec<u8>>> {
        while self.from_stack.is_empty() && self.next_tick <= deadline {
            self.tick();
        }
        if self.from_stack.is_empty() {
            self.now = self.now.max(deadline);
        }
        Ok(self.from_stack.pop_front())
    }
}
