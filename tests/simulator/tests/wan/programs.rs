//! The programs that run on the simulated nodes: a TCP transfer and a pinger.

use std::time::Duration;

use ipxstack::Instant;
use ipxstack::address::{Host, Scope};
use ipxstack::raw::Outgoing;
use ipxstack::tcp::{ListenerId, Options, StreamId};
use ipxstack::wire::echo::{self, Echo};

use crate::simulation::{NodeId, Simulation};

/// The test data. All byte values are equally likely, so the line's HDLC framing must escape a
/// typical share of them.
fn octet(offset: usize) -> u8 {
    ((offset as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
}

/// One direction of one TCP connection.
pub struct Transfer {
    from: NodeId,
    to: NodeId,
    sender: StreamId,
    listener: ListenerId,
    receiver: Option<StreamId>,
    len: usize,
    sent: usize,
    pub received: usize,
}

impl Transfer {
    pub fn start(
        simulation: &mut Simulation,
        from: NodeId,
        to: NodeId,
        port: u16,
        len: usize,
    ) -> Self {
        let (now, options) = (simulation.now, Options::default());
        let remote = Host::Ipx(simulation.stack(to).address().unwrap()).port(port);
        let listener = simulation
            .stack(to)
            .tcp_listen(Scope::Unspec.port(port), 1, options);
        let sender =
            (simulation.stack(from)).tcp_connect(now, Scope::Unspec.port(0), remote, options);
        Self {
            from,
            to,
            sender: sender.unwrap(),
            listener: listener.unwrap(),
            receiver: None,
            len,
            sent: 0,
            received: 0,
        }
    }

    /// Writes and reads what it can, and checks each byte that it reads. Returns whether all have
    /// arrived.
    pub fn iterate(&mut self, simulation: &mut Simulation) -> bool {
        let tcp = simulation.stack(self.from).tcp();
        let end = self.len.min(self.sent + tcp.send_room(self.sender));
        if end > self.sent {
            let data: Vec<_> = (self.sent..end).map(octet).collect();
            self.sent += tcp.send(self.sender, &data).unwrap();
        }
        let tcp = simulation.stack(self.to).tcp();
        self.receiver = self.receiver.or_else(|| tcp.accept(self.listener));
        if let Some(receiver) = self.receiver {
            let read = tcp.receive_with(receiver, |parts| {
                let data = parts.concat();
                assert!(
                    data.iter()
                        .zip(self.received..)
                        .all(|(&it, at)| it == octet(at))
                );
                data.len()
            });
            self.received += read.unwrap_or(0);
        }
        self.received == self.len
    }

    /// The sender's MSS, and its number of retransmissions.
    pub fn sender_stats(&self, simulation: &mut Simulation) -> (usize, u64) {
        let info = simulation.stack(self.from).tcp().info(self.sender).unwrap();
        (info.mss, info.retransmits)
    }
}

/// Pings the second site's host from the first site's, one second after each reply.
pub struct Pinger {
    socket: u16,
    /// When the last request was sent or, once it is answered, when the reply arrived.
    last_event: Instant,
    is_waiting: bool,
    pub slowest: Duration,
    pub answers: usize,
}

impl Pinger {
    pub fn start(simulation: &mut Simulation) -> Self {
        Self {
            socket: simulation.sites[0].host.raw_bind(0).unwrap(),
            last_event: simulation.now,
            is_waiting: false,
            slowest: Duration::ZERO,
            answers: 0,
        }
    }

    /// A lost ping is never resent, so `slowest` keeps growing.
    pub fn iterate(&mut self, simulation: &mut Simulation) {
        let (now, to) = (simulation.now, simulation.sites[1].host.address().unwrap());
        let host = &mut simulation.sites[0].host;
        if self.is_waiting {
            self.slowest = self.slowest.max(now - self.last_event);
            if host.raw().next_packet().is_some() {
                (self.is_waiting, self.last_event) = (false, now);
                self.answers += 1;
            }
        } else if now - self.last_event >= Duration::from_secs(1) {
            let request = Echo {
                is_reply: false,
                id: 0,
                data: &[],
            };
            let packet = Outgoing {
                from: self.socket.into(),
                to: (to, echo::SOCKET),
                packet_type: 4,
                may_fragment: false,
                data: &request.emit(),
            };
            host.raw_send(now, &packet).unwrap();
            (self.is_waiting, self.last_event) = (true, now);
        }
    }
}
