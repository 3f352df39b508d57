//! Compares each link's settings with the packets that other IPX stations have sent on it.
//!
//! The stations of one network must agree on its network number and on its *framing*, which is one
//! of four ways to put an IPX packet in an Ethernet frame.

use std::collections::BTreeSet;
use std::time::Duration;

use ipxcontrol::LinkStatus;
use ipxcontrol::network::Station;
use ipxstack::address::{Host, IpxAddress, NetworkNumber, Node};
use ipxstack::wire::echo::{self, Echo};
use ipxstack::wire::{diagnostic, ipx};

use super::finding::{Finding, Level};
use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::stations;
use crate::raw_socket::RawSocket;

/// A station counts as present for this many seconds after its last packet. That is three of the
/// 60-second periods of the broadcasts in which stations advertise routes (RIP) and services (SAP).
const MAX_AGE: u64 = 180;

/// How long to wait for the answers to a probe. A station may delay its answer to Novell's
/// diagnostic request by half a second.
const PROBE_WAIT: Duration = Duration::from_millis(700);

/// A link, with the stations that are present on it.
struct LinkCheck<'a> {
    link: &'a LinkStatus,
    name: String,
    stations: Vec<&'a Station>,
    /// The framings of all links on this device. Each framing on one Ethernet may have its own
    /// link.
    framings_on_device: Vec<&'a String>,
}

/// Returns the findings for all links. If any looks faulty, probes the links and judges them again.
pub(super) fn check(
    daemon: &DaemonConnection,
    links: &[LinkStatus],
) -> anyhow::Result<Vec<Finding>> {
    let findings = compare(links, &present_stations(daemon)?);
    if findings.iter().all(|finding| finding.level == Level::Ok) {
        return Ok(findings);
    }
    // A probe reveals quiet stations. Also, a station that accepts any framing answers in ours, and
    // then no longer looks mismatched.
    probe(daemon, links)?;
    Ok(compare(links, &present_stations(daemon)?))
}

fn compare(links: &[LinkStatus], stations: &[Station]) -> Vec<Finding> {
    let findings = links.iter().flat_map(|link| {
        let name = name(link);
        let same_device = links.iter().filter(|other| other.target == link.target);
        let link_check = LinkCheck {
            link,
            stations: stations.iter().filter(|it| it.link == name).collect(),
            framings_on_device: same_device.flat_map(|other| &other.frames).collect(),
            name,
        };
        link_check.check(stations.is_empty())
    });
    findings.collect()
}

fn name(link: &LinkStatus) -> String {
    format!("{}:{}", link.kind, link.target)
}

/// Whether stations can be expected on the link: it is up, and is an Ethernet or a DOSBox tunnel,
/// rather than a point-to-point line to one router. Only an Ethernet has `frames`, the list of its
/// framings.
fn expects_stations(link: &LinkStatus) -> bool {
    link.state == "up" && (!link.frames.is_empty() || link.kind.starts_with("dosbox"))
}

fn present_stations(daemon: &DaemonConnection) -> anyhow::Result<Vec<Station>> {
    let mut stations = stations::read(daemon)?;
    stations.retain(|station| station.age < MAX_AGE);
    Ok(stations)
}

/// Broadcasts an echo request and a diagnostic request on `links`, since most stations answer one
/// of them. The daemon records the sender of every packet that it receives, so the replies need not
/// be read.
fn probe(daemon: &DaemonConnection, links: &[LinkStatus]) -> anyhow::Result<()> {
    // 0 asks for any free IPX socket number.
    let socket = RawSocket::open(&daemon.0, 0)?;
    let ping = Echo {
        is_reply: false,
        id: 0,
        data: &[],
    };
    let networks = links
        .iter()
        .filter(|it| expects_stations(it))
        .filter_map(network);
    // Network 0 means "this network", so it also reaches the stations that use another network
    // number. The daemon sends that broadcast on one link only: the first running link that has no
    // number, or else the first running link.
    for network in BTreeSet::from_iter(networks.chain([NetworkNumber::LOCAL])) {
        let node = Node::BROADCAST;
        let everyone = Host::Ipx(IpxAddress { network, node });
        for (number, request) in [
            (echo::SOCKET, &ping.emit()[..]),
            (diagnostic::SOCKET, diagnostic::REQUEST_TO_ALL),
        ] {
            socket.send(everyone.port(number), ipx::PACKET_EXCHANGE, request)?;
        }
    }
    std::thread::sleep(PROBE_WAIT);
    Ok(())
}

fn network(link: &LinkStatus) -> Option<NetworkNumber> {
    link.network.as_ref()?.parse().ok()
}

impl LinkCheck<'_> {
    /// The findings for this link. `is_node_alone` means that none of the node's links has a
    /// station.
    fn check(&self, is_node_alone: bool) -> Vec<Finding> {
        let Self { link, name, .. } = self;
        match (&*link.state, self.stations.len()) {
            ("up", 0) if expects_stations(link) => vec![self.no_stations_finding(is_node_alone)],
            ("up", count) if expects_stations(link) => {
                let stations = if count == 1 { "station" } else { "stations" };
                let heard = Finding::ok(
                    "link",
                    format!("{name} is up, and hears {count} {stations}"),
                );
                let faults = [self.check_framing(), self.check_network()];
                std::iter::once(heard)
                    .chain(faults.into_iter().flatten())
                    .collect()
            }
            ("up", _) => vec![Finding::ok("link", format!("{name} is up"))],
            ("listening", _) => vec![Finding::ok("link", format!("{name} waits for a call"))],
            ("ready", _) => vec![Finding::ok("link", format!("{name} calls on demand"))],
            _ => vec![self.link_down_finding()],
        }
    }

    fn link_down_finding(&self) -> Finding {
        let Self { link, name, .. } = self;
        let reason = (link.reason.as_ref()).map_or(String::new(), |reason| format!(": {reason}"));
        let remedy = match &*link.kind {
            "ether" | "tap" | "tun" => format!(
                "run `ip link set {} up`, and check that the device exists and has a carrier",
                link.target
            ),
            _ => {
                "check that the other end runs and can be reached, and read the daemon's log".into()
            }
        };
        Finding::error("link", format!("{name} is {}{reason}", link.state), remedy)
    }

    /// The finding for a link that is up, but on which no station has sent a packet recently.
    fn no_stations_finding(&self, is_node_alone: bool) -> Finding {
        let remedy = match &*self.link.kind {
            "tap" => {
                "start a peer, and check that the device is a port of its bridge, as with bridge="
            }
            "ether" => {
                "start a peer, and check the cable. If the card is a port of a bridge, use tap: with bridge=. On Wi-Fi or in a virtual machine, leave out node="
            }
            _ => "connect a DOSBox or another node to the same server",
        };
        let detail = format!("{} is up, but no station is heard on it", self.name);
        // It is an error only if no other link has a station either, and this link is an Ethernet
        // (only those have `frames`). A DOSBox tunnel is often empty between games.
        Finding::warning("link", detail, remedy)
            .error_if(is_node_alone && !self.link.frames.is_empty())
    }

    /// Finds the stations whose frames no link of this device accepts.
    fn check_framing(&self) -> Option<Finding> {
        // With `frame=auto`, the link accepts every framing.
        if self.link.detects_frame {
            return None;
        }
        let mismatched = Vec::from_iter(self.stations.iter().filter_map(|station| {
            let framing = station.framing.as_ref()?;
            (!self.framings_on_device.contains(&framing)).then_some((station.node, framing))
        }));
        let (node, framing) = mismatched.first()?;
        let (name, own) = (&self.name, self.link.frames.join(", "));
        let who = mismatch_clause(*node, mismatched.len());
        let finding = Finding::warning(
            "framing",
            format!("{name} uses the framing {own}, but {who} {framing}"),
            format!("leave out frame=, or give frame={framing}"),
        );
        Some(finding.error_if(mismatched.len() == self.stations.len()))
    }

    /// Finds the stations that use another network number than the link's. A station that uses
    /// network 0, which means "this network", agrees with any link. A link that is on network 0
    /// still gets a warning if a station has a number.
    fn check_network(&self) -> Option<Finding> {
        let own = network(self.link)?;
        let numbered = Vec::from_iter(self.stations.iter().filter_map(|station| {
            // The stations of another framing are on another network.
            let is_on_link = self.link.detects_frame
                || (station.framing.iter()).all(|it| self.link.frames.contains(it));
            let network = station.network.filter(|&it| it != NetworkNumber::LOCAL)?;
            is_on_link.then_some((station.node, network))
        }));
        let others = Vec::from_iter(numbered.iter().filter(|&&(_, network)| network != own));
        let (node, network) = others.first()?;
        let who = mismatch_clause(*node, others.len());
        let finding = Finding::warning(
            "network",
            format!("{} is on network {own}, but {who} {network}", self.name),
            format!(
                "give all stations one number, such as network={network}, or leave out network= where a router supplies it"
            ),
        );
        // It is an error if the link has a number, and every station that has one disagrees.
        Some(finding.error_if(own != NetworkNumber::LOCAL && others.len() == numbered.len()))
    }
}

/// The start of a clause about `count` stations that differ from the link. The clause names only
/// the `first` station.
fn mismatch_clause(first: Node, count: usize) -> String {
    match count {
        1 => format!("station {first} uses"),
        _ => format!("{count} stations differ (see `ipx stations`), and {first} uses"),
    }
}
