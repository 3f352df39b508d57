//! UDP programs: one sender for each datagram, and one receiver on every node.

use std::time::Duration;

use ipxstack::address::Scope;
use ipxstack::{Error, Instant};

use super::Programs;
use crate::checks::{Violation, pattern};
use crate::node::{Node, host};

const PORT: u16 = 7;
/// Datagram number `n` is sent from this port plus `n`, which lets the receiver identify it.
const FIRST_SOURCE_PORT: u16 = 20_000;
const RETRY: Duration = Duration::from_millis(10);

/// One UDP datagram to send.
#[derive(Debug, Clone)]
pub struct Datagram {
    /// The sending node.
    pub from: usize,
    /// The receiving node.
    pub to: usize,
    /// The length of the payload.
    pub len: usize,
    /// When to send the datagram.
    pub at: Duration,
}

pub struct Datagrams<'a> {
    datagrams: &'a [Datagram],
    /// A datagram that is sent at or after this time must arrive.
    faults_end: Duration,
    /// For each datagram, the time of the next attempt to send it, or `None` once it is sent.
    due: Vec<Option<Instant>>,
    arrived: Vec<bool>,
}

impl<'a> Datagrams<'a> {
    pub fn new(datagrams: &'a [Datagram], faults_end: Duration, nodes: &mut [Node]) -> Self {
        for node in nodes {
            (node.stack.udp_bind(Scope::Unspec.port(PORT))).expect("the port is free");
        }
        Self {
            datagrams,
            faults_end,
            due: datagrams
                .iter()
                .map(|datagram| Some(Instant::ZERO + datagram.at))
                .collect(),
            arrived: vec![false; datagrams.len()],
        }
    }
}

fn send(now: Instant, node: &mut Node, number: usize, datagram: &Datagram) -> Result<(), Error> {
    let port = FIRST_SOURCE_PORT + number as u16;
    let socket = node.stack.udp_bind(Scope::Unspec.port(port))?;
    let data = pattern(number, 0, datagram.len);
    let sent = node
        .stack
        .udp_send(now, socket, host(datagram.to).port(PORT), data);
    node.stack.udp_close(socket);
    sent
}

impl Programs for Datagrams<'_> {
    fn run_programs(&mut self, now: Instant, node: &mut Node) -> Result<(), Violation> {
        let datagrams = self.datagrams;
        while let Some(received) = node.stack.udp().next_datagram() {
            let number = usize::from(received.flow.remote.port.wrapping_sub(FIRST_SOURCE_PORT));
            let matches = |datagram: &Datagram| {
                (host(datagram.from), datagram.to) == (received.flow.remote.host, node.index)
                    && received.data == pattern(number, 0, datagram.len)
            };
            if !datagrams.get(number).is_some_and(matches) {
                return Err(Violation::WrongDatagram(number));
            }
            self.arrived[number] = true;
        }
        for (number, (datagram, due)) in datagrams.iter().zip(&mut self.due).enumerate() {
            if datagram.from == node.index && due.is_some_and(|due| due <= now) {
                *due = match send(now, node, number, datagram) {
                    Ok(()) => None,
                    Err(Error::WouldBlock) => Some(now + RETRY),
                    Err(error) => return Err(Violation::Refused(node.index, error)),
                };
            }
        }
        Ok(())
    }

    fn deadline(&self, node: usize) -> Option<Instant> {
        let all = self.datagrams.iter().zip(&self.due);
        all.filter_map(|(datagram, due)| due.filter(|_| datagram.from == node))
            .min()
    }

    fn check_finished(&self) -> Result<(), Violation> {
        let mut all = self.datagrams.iter().zip(&self.arrived);
        let lost = all.position(|(datagram, &arrived)| !arrived && datagram.at >= self.faults_end);
        lost.map_or(Ok(()), |number| Err(Violation::LostDatagram(number)))
    }
}
