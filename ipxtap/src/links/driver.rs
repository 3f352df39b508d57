//! What every kind of link gives the event loop, and what it gets from it.

use std::fmt::Debug;
use std::ops::RangeInclusive;

use ipnet::Ipv4Net;
use ipxcontrol::LinkStatus;
use ipxstack::address::{NetworkNumber, Node};
use ipxstack::link::{Direction, Framings};
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};
use mio::{Registry, Token};

use super::report::Reporter;
use crate::context::token::EventSource;

/// How many frames one device may deliver before everything else gets its turn.
pub(crate) const BATCH: usize = 64;

/// How many descriptors one driver can tell apart.
pub(super) const MAX_DESCRIPTORS: usize = 1 << 20;

/// One `--link` whose settings are sound, before anything is opened. Two that print alike
/// with `Debug` mean the same.
pub(crate) trait DriverConfig: Debug + Send + Sync {
    /// Opens it. An error stops the start or the reload, so a remote end that is not there yet must
    /// not be one. Add links to the stack last, when nothing can fail any more.
    fn open(&self, io: &mut Io, node: &NodeSettings) -> anyhow::Result<Box<dyn Driver>>;

    /// Finds what would make `open` fail, while the link that it is to replace still runs.
    fn check(&self) -> anyhow::Result<()> {
        Ok(())
    }

    /// What it takes of its device. Two links on one target must take different framings.
    fn framings(&self) -> Framings {
        Framings::empty()
    }

    /// The network number that it was given.
    fn network(&self) -> Option<NetworkNumber> {
        None
    }

    /// The address of the stack's own IPv4 on it.
    fn ipv4(&self) -> Option<Ipv4Net> {
        None
    }
}

/// One `--link` at work. It owns any number of descriptors, and of links in the stack.
///
/// Each turn of the loop calls `receive`, polls the stack, and calls `transmit`. None may block.
pub(crate) trait Driver: Send {
    /// The descriptor registered with [`Io::token`]`(part)` has an event. Only take a note.
    fn wake(&mut self, descriptor: usize);

    /// When it next needs a turn: [`Instant::ZERO`] if it has left something unread.
    fn deadline(&self) -> Option<Instant>;

    /// Runs its timers, and gives a batch of input to [`Stack::receive`].
    fn receive(&mut self, io: &mut Io);

    /// Writes what [`Stack::transmit`] has. Returns whether anything left a queue.
    fn transmit(&mut self, io: &mut Io) -> bool;

    /// Its links in the stack.
    fn links(&self) -> &[LinkId];

    /// Its rows in the node's status. Start each from [`link_status`](super::link_status), or from
    /// the default. An empty `kind` and `target` are filled in.
    fn status(&self, stack: &Stack) -> Vec<LinkStatus>;

    /// Takes leave of its peers, as far as it can at once. Then its links are removed, and it is
    /// dropped.
    fn close(&mut self, _io: &mut Io) {}
}

/// The settings of the whole node that links need.
#[derive(Debug, Clone)]
pub(crate) struct NodeSettings {
    /// For a link that is given none.
    pub node: Node,
    pub name: Option<String>,
    pub internal_network: Option<NetworkNumber>,
    pub wan_pool: Option<RangeInclusive<NetworkNumber>>,
    /// The network numbers that WAN links have now.
    pub wan_numbers: ipxstack_wan::NetworkAllocator,
}

/// What a driver works with during one call.
pub(crate) struct Io<'a> {
    pub now: Instant,
    pub stack: &'a mut Stack,
    pub registry: &'a Registry,
    /// Room for the largest read.
    pub buffer: &'a mut [u8],
    pub(super) index: usize,
    pub(super) reporter: Reporter<'a>,
}

impl Io<'_> {
    /// The token for one of the driver's descriptors.
    pub fn token(&self, descriptor: usize) -> Token {
        EventSource::Link(self.index * MAX_DESCRIPTORS + descriptor % MAX_DESCRIPTORS).into()
    }

    /// Removes a link from the stack, after its last notices and packets have been recorded.
    pub fn remove_link(&mut self, link: LinkId) {
        self.reporter.drain(self.stack, link);
        self.stack.remove_link(link);
    }

    /// Shows in captures an IPX packet that no link of the stack carries, such as IPXWAN's.
    pub fn capture(&mut self, direction: Direction, packet: &[u8]) {
        self.reporter.capture(direction, packet);
    }

    /// Logs a line behind the link's name, escaped, and not too often.
    pub fn warn(&mut self, text: impl AsRef<str>) {
        self.reporter.log(log::Level::Warn, text.as_ref());
    }

    /// The same for an ordinary event.
    pub fn info(&mut self, text: impl AsRef<str>) {
        self.reporter.log(log::Level::Info, text.as_ref());
    }
}
