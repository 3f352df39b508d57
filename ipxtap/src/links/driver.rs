//! The interface between the event loop and a link: [`DriverConfig`] and [`Driver`], which each
//! kind of link implements, and [`Io`], which the loop passes to them. A *driver* here is the
//! daemon's code that does one link's I/O, and not a driver in the kernel.

use std::fmt::Debug;
use std::ops::RangeInclusive;

use ipnet::Ipv4Net;
use ipxcontrol::LinkStatus;
use ipxstack::address::{NetworkNumber, Node};
use ipxstack::drops::DropReason;
use ipxstack::link::{Direction, Discarded, Framings};
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};
use mio::{Registry, Token};

use super::lookup::ListenAddress;
use super::report::Reporter;
use crate::context::token::EventSource;

/// The most frames that a driver reads in one iteration of the event loop, so that a busy device
/// cannot starve the daemon's other work. A WAN driver limits the bytes that it reads instead.
pub(crate) const BATCH: usize = 64;

/// How many distinct event loop tokens each driver has for its descriptors.
pub(super) const TOKENS_PER_DRIVER: usize = 1 << 20;

/// The validated configuration of one `--link`, before anything is opened.
///
/// A reload compares configurations by their `Debug` output, so that output must show every
/// setting.
pub(crate) trait DriverConfig: Debug + Send + Sync {
    /// Opens the link. An error aborts the startup or the reload, so do not fail merely because a
    /// peer is not reachable yet. Add links to the stack last, after every step that can fail.
    fn open(&self, io: &mut Io, node: &NodeSettings) -> anyhow::Result<Box<dyn Driver>>;

    /// Predicts errors of `open` without opening anything. A reload calls this before it closes the
    /// link that is being replaced. `gets_new_device` is true if closing that link deletes its
    /// device, so that `open` will create a new one.
    fn check(&self, _gets_new_device: bool) -> anyhow::Result<()> {
        Ok(())
    }

    /// The IP address or host name on which the link listens, if it does.
    fn listen_address(&self) -> Option<&ListenAddress> {
        None
    }

    /// The framings (the ways to put IPX in an Ethernet frame) that this link uses on its device.
    /// Two links may have the same `KIND:TARGET` in `--link`, such as `ether:eth0`, only if they
    /// have no framing in common. The default, an empty set, never conflicts.
    fn framings(&self) -> Framings {
        Framings::empty()
    }

    /// The link's IPX network number, if one was configured.
    fn network(&self) -> Option<NetworkNumber> {
        None
    }

    /// The device name of the Ethernet link that this link is bridged to, if it has `join=`.
    fn join(&self) -> Option<&str> {
        None
    }

    /// The stack's own IPv4 address on this link, if one was configured.
    fn ipv4(&self) -> Option<Ipv4Net> {
        None
    }
}

/// One running `--link`. A driver may own several descriptors, and several links in the stack.
///
/// Each iteration of the event loop calls `receive`, polls the stack, and calls `transmit`. No
/// method may block.
pub(crate) trait Driver: Send {
    /// Reports an event on the descriptor that was registered with [`Io::token`]`(descriptor)`.
    /// Only set a flag here, and do the I/O in `receive` or `transmit`.
    fn wake(&mut self, descriptor: usize);

    /// When the driver must next run even without an event. This is [`Instant::ZERO`] if it has
    /// left input unread.
    fn deadline(&self) -> Option<Instant>;

    /// Runs the driver's timers, and passes a limited number of frames (see [`BATCH`]) to
    /// [`Stack::receive`].
    fn receive(&mut self, io: &mut Io);

    /// Writes the frames from [`Stack::transmit`]. Returns whether any frame left a queue, since
    /// blocked senders can then continue.
    fn transmit(&mut self, io: &mut Io) -> bool;

    /// The stack's links that this driver owns.
    fn links(&self) -> &[LinkId];

    /// The driver's rows for `ipx status`. Build each from [`link_status`](super::link_status) or
    /// from `LinkStatus::default()`. If `kind` or `target` is left empty, it is filled in from the
    /// link's settings.
    fn status(&self, stack: &Stack) -> Vec<LinkStatus>;

    /// Tells the driver whether a `dosbox-server:` link is bridged to its link by `join=`. If so,
    /// the device must also receive the frames that are addressed to that server's clients.
    fn set_bridged(&mut self, _io: &mut Io, _is_bridged: bool) {}

    /// Whether the driver has created its device, which then disappears when the driver is dropped.
    fn has_created_device(&self) -> bool {
        false
    }

    /// Tells the peers that the link is closing, as far as that is possible without blocking. The
    /// caller then removes the driver's links from the stack, and drops the driver.
    fn close(&mut self, _io: &mut Io) {}
}

/// The settings of the whole node that links need.
#[derive(Debug, Clone)]
pub(crate) struct NodeSettings {
    /// The node address (the six-byte host part of an IPX address) for links that have no `node=`
    /// setting.
    pub node: Node,
    pub name: Option<String>,
    /// The node's `--internal-network`, if it is a router.
    pub internal_network: Option<NetworkNumber>,
    /// The network numbers that IPXWAN, the handshake between two routers on a WAN link, may assign
    /// to such links.
    pub wan_pool: Option<RangeInclusive<NetworkNumber>>,
    /// The network numbers that WAN links currently use. All links share this record, so that no
    /// two are assigned the same number.
    pub wan_numbers: ipxstack_wan::NetworkAllocator,
}

/// The resources that a driver may use during one call.
pub(crate) struct Io<'a> {
    pub now: Instant,
    pub stack: &'a mut Stack,
    pub registry: &'a Registry,
    /// A scratch buffer that fits the largest frame.
    pub buffer: &'a mut [u8],
    /// The driver's index in [`Links`](super::Links).
    pub(super) index: usize,
    pub(super) reporter: Reporter<'a>,
}

impl Io<'_> {
    /// The token with which to register a descriptor. `descriptor` is a number that the driver
    /// chooses, and not the file descriptor's own. The driver gets it back, modulo
    /// `TOKENS_PER_DRIVER`, in [`Driver::wake`].
    pub fn token(&self, descriptor: usize) -> Token {
        EventSource::Link(self.index * TOKENS_PER_DRIVER + descriptor % TOKENS_PER_DRIVER).into()
    }

    /// Removes a link from the stack, after recording its pending log messages and captured frames.
    pub fn remove_link(&mut self, link: LinkId) {
        self.reporter.drain(self.stack, link);
        self.stack.remove_link(link);
    }

    /// Captures an IPX packet that does not pass through the stack, such as a packet of the IPXWAN
    /// handshake.
    pub fn capture(&mut self, direction: Direction, packet: &[u8]) {
        self.reporter.capture(direction, packet);
    }

    /// Records one dropped frame for each error with which a link's device has refused a write.
    pub fn discard_unwritten(&mut self, link: LinkId, errors: &[std::io::Error]) {
        for error in errors {
            let reason = DropReason::LinkWriteFailed {
                error: error.into(),
            };
            (self.stack).discard_on(link, Direction::Out, reason, Discarded::Unknown);
        }
    }

    /// Logs a warning, prefixed with the link's name. The text is escaped and rate-limited.
    pub fn warn(&mut self, text: impl AsRef<str>) {
        self.reporter.log(log::Level::Warn, text.as_ref());
    }

    /// Like [`Io::warn`], at the info level.
    pub fn info(&mut self, text: impl AsRef<str>) {
        self.reporter.log(log::Level::Info, text.as_ref());
    }
}
