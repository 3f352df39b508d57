//! A simulated internetwork: hosts and routers on many Ethernets. A *station* is one of those
//! machines.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use ipxstack::address::{NetworkNumber, Node};
use ipxstack::network::LinkId;
use ipxstack::{Config, Instant, LinkConfig, Random, Role, Stack};

const DELAY: Duration = Duration::from_millis(1);

pub struct Station {
    pub stack: Stack,
    /// The station's links, each with the index of the network that it is attached to.
    pub links: Vec<(LinkId, usize)>,
    /// The station has stopped sending and receiving, without withdrawing its routes.
    pub has_crashed: bool,
    wake: Option<Instant>,
}

pub struct Internetwork {
    pub now: Instant,
    pub stations: Vec<Station>,
    /// The stations on each network. A network's IPX number is its index plus one.
    pub networks: Vec<Vec<(usize, LinkId)>>,
    /// One frame in this many is lost. 0 means no loss.
    pub loses_one_in: u64,
    pub frames: u64,
    pub longest_frame: usize,
    /// The arrival time, sender, network and bytes of each frame.
    in_flight: VecDeque<(Instant, usize, usize, Vec<u8>)>,
    /// When each station must next be polled, with its index.
    wakes: BTreeSet<(Instant, usize)>,
    pub random: Random,
}

pub fn node(station: usize) -> Node {
    Node([2, 0, 0, 0, (station >> 8) as u8, station as u8])
}

pub fn network_number(network: usize) -> NetworkNumber {
    NetworkNumber(network as u32 + 1)
}

/// The number of a router's internal network, which identifies it as a loopback address does in IP.
pub fn internal_network(station: usize) -> NetworkNumber {
    NetworkNumber(0xa000_0000 + station as u32)
}

impl Internetwork {
    pub fn new(seed: u8) -> Self {
        Self {
            now: Instant::ZERO,
            stations: Vec::new(),
            networks: Vec::new(),
            loses_one_in: 0,
            frames: 0,
            longest_frame: 0,
            in_flight: VecDeque::new(),
            wakes: BTreeSet::new(),
            random: Random::new([seed; 16]),
        }
    }

    /// Adds a station with the node name `sN`, and returns its index N.
    pub fn add(&mut self, is_router: bool, path_mtu: usize) -> usize {
        let (index, mut config) = (self.stations.len(), Config::default());
        config.role = if is_router {
            Role::Router(internal_network(index))
        } else {
            Role::Host
        };
        (config.name, config.path_mtu) = (Some(format!("s{index}")), path_mtu);
        self.stations.push(Station {
            stack: Stack::new(config, [index as u8; 16]),
            links: Vec::new(),
            has_crashed: false,
            wake: None,
        });
        index
    }

    /// Creates a network that joins `members`. Routers are configured with its number, and hosts
    /// learn it.
    pub fn join(&mut self, members: &[usize]) {
        let network = self.networks.len();
        let attach = |&index: &usize| {
            let station = &mut self.stations[index];
            let mut link = LinkConfig::ethernet(network_number(network), node(index));
            // Only a router has a route to its own internal network, so this station is a host.
            if !station.stack.has_route(internal_network(index)) {
                (link.network, link.learns_network) = (NetworkNumber::LOCAL, true);
            }
            let link = station.stack.add_link(link);
            station.links.push((link, network));
            (index, link)
        };
        let members = members.iter().map(attach).collect();
        self.networks.push(members);
    }

    /// Takes every link of a network down, or brings them up again.
    pub fn set_network_up(&mut self, network: usize, is_up: bool) {
        for &(station, link) in &self.networks[network] {
            self.stations[station].stack.set_link_up(link, is_up);
        }
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        (0..self.stations.len()).for_each(|station| self.poll_station(station));
        for _ in 0..50_000_000 {
            let arrival = self.in_flight.front().map(|frame| frame.0);
            let next = arrival
                .into_iter()
                .chain(self.wakes.first().map(|wake| wake.0))
                .min();
            let Some(next) = next.filter(|&next| next <= end) else {
                self.now = end;
                return;
            };
            self.now = self.now.max(next);
            match Some(next) == arrival {
                true => self.deliver(),
                false => self.poll_station(self.wakes.first().unwrap().1),
            }
        }
        panic!("simulated time does not advance");
    }

    fn deliver(&mut self) {
        let (_, sender, network, frame) = self.in_flight.pop_front().unwrap();
        for (index, link) in self.networks[network].clone() {
            let is_lost =
                self.loses_one_in > 0 && self.random.next_u64().is_multiple_of(self.loses_one_in);
            if index != sender && !is_lost && !self.stations[index].has_crashed {
                self.stations[index].stack.receive(self.now, link, &frame);
                self.wake_at(index, Some(self.now));
            }
        }
    }

    fn wake_at(&mut self, index: usize, when: Option<Instant>) {
        if let Some(earlier) = std::mem::replace(&mut self.stations[index].wake, when) {
            self.wakes.remove(&(earlier, index));
        }
        self.wakes.extend(when.map(|when| (when, index)));
    }

    fn poll_station(&mut self, index: usize) {
        let Station {
            stack,
            links,
            has_crashed,
            ..
        } = &mut self.stations[index];
        if *has_crashed {
            return self.wake_at(index, None);
        }
        stack.poll(self.now);
        for &(link, network) in &*links {
            stack.transmit(link, |frame| {
                self.frames += 1;
                self.longest_frame = self.longest_frame.max(frame.len());
                self.in_flight
                    .push_back((self.now + DELAY, index, network, frame.to_vec()));
                true
            });
        }
        let deadline = stack.deadline();
        self.wake_at(index, deadline);
    }
}
