//! The node's links. Each `--link` has a driver, which does its I/O for the stack.
//!
//! Start with `driver.rs`, which defines the two traits that every kind of link implements. A link
//! passes through these stages:
//!
//! 1. The user's `KIND:TARGET,KEY=VALUE...` becomes a [`Spec`]: a target and key-value pairs.
//! 2. The link's [`Kind`] validates that into a [`DriverConfig`], which [`LinkSettings`] holds.
//! 3. [`Links::open`] turns the configuration into a running [`Driver`].
//!
//! The kinds are in `local` (TAP, TUN and Ethernet), `dosbox` and `wan`. `dosbox` is the smallest
//! complete example. `impairment` and `join` handle the keys that simulate a faulty network and
//! that bridge two links. `reload` changes the set of links, `report` logs and captures, and
//! `lookup` resolves host names.

mod dosbox;
mod driver;
mod impairment;
mod join;
mod local;
mod lookup;
mod reload;
mod report;
mod settings;
mod spec;
mod wan;

use std::collections::HashMap;

use ipxcontrol::LinkStatus;
use ipxcontrol::network::Station;
use ipxstack::address::Node;
use ipxstack::link::impairment::Impairment;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};
use slab::Slab;

use self::driver::TOKENS_PER_DRIVER;
pub(crate) use self::driver::{BATCH, Driver, DriverConfig, Io, NodeSettings};
pub(crate) use self::join::check_joins;
pub(crate) use self::report::link_status;
use self::report::{LinkLog, Reporter};
pub use self::settings::LinkSettings;
pub(crate) use self::settings::help;
pub(crate) use self::spec::{Kind, SettingError, Spec};
use crate::capture::Capture;
use crate::context::Context;

/// One running `--link`. The stack has its own notion of a link, with a `LinkId`, and one driver
/// may own several of those. For example, a WAN driver has one for each circuit.
struct OpenLink {
    settings: LinkSettings,
    driver: Box<dyn Driver>,
    log: LinkLog,
    /// The random seed for the link's impairments (`loss=`, `jitter=` and so on), unless it has
    /// `seed=`.
    default_seed: u32,
}

/// All open links. The event loop calls their drivers through this table.
pub(crate) struct Links {
    links: Slab<OpenLink>,
    node: NodeSettings,
    pub capture: Capture,
}

impl Links {
    pub fn new(node: NodeSettings) -> Self {
        Self {
            links: Slab::new(),
            node,
            capture: Capture::default(),
        }
    }

    /// Opens a link, and returns its index.
    pub fn open(&mut self, cx: &mut Context, settings: LinkSettings) -> anyhow::Result<usize> {
        let default_seed = getrandom::u32()?;
        let mut log = LinkLog::new(settings.to_string());
        let mut io = io(cx, self.links.vacant_key(), &mut log, &mut self.capture);
        let driver = settings
            .config
            .open(&mut io, &self.node)
            .map_err(|error| settings.with_origin_context(error))?;
        let link = OpenLink {
            settings,
            driver,
            log,
            default_seed,
        };
        link.impair(&mut cx.stack);
        let index = self.links.insert(link);
        self.update_joins(cx);
        Ok(index)
    }

    /// Announces to a link's neighbours that our routes (by RIP) and services (by SAP, the Service
    /// Advertising Protocol) are unreachable, and then closes the link. Returns its settings.
    pub fn close(&mut self, cx: &mut Context, index: usize) -> LinkSettings {
        let link = &mut self.links[index];
        for &id in link.driver.links() {
            // End any impairment such as `delay=`. The frames that it holds back, and the
            // withdrawals behind them, must be sent before the device closes. The 0 is a random
            // seed, which no longer matters.
            cx.stack.impair(id, Impairment::default(), 0);
            cx.stack.withdraw_routes(id);
        }
        link.driver
            .transmit(&mut io(cx, index, &mut link.log, &mut self.capture));
        self.discard(cx, index)
    }

    /// Closes a link without sending route withdrawals.
    fn discard(&mut self, cx: &mut Context, index: usize) -> LinkSettings {
        let mut link = self.links.remove(index);
        let mut io = io(cx, index, &mut link.log, &mut self.capture);
        link.driver.close(&mut io);
        for &id in link.driver.links() {
            io.remove_link(id);
        }
        self.update_joins(cx);
        link.settings
    }

    pub fn close_all(&mut self, cx: &mut Context) {
        let mut all: Vec<_> = self.links.iter().map(|(index, _)| index).collect();
        // A DOSBox server with `join=` closes last, so that its clients still get the route
        // withdrawals of the Ethernet link that it is bridged to.
        all.sort_by_key(|&index| self.links[index].settings.config.join().is_some());
        for index in all {
            self.close(cx, index);
        }
    }

    /// Logs the addresses or the state of every link.
    pub fn log_status(&self, stack: &Stack) {
        for (index, _) in &self.links {
            self.log_link_status(stack, index);
        }
    }

    fn log_link_status(&self, stack: &Stack, index: usize) {
        for link in self.links[index].status(stack) {
            let addresses: Vec<_> = link.address.into_iter().chain(link.ipv4).collect();
            let (kind, target) = (link.kind, link.target);
            match addresses.join(" and ").as_str() {
                "" => log::info!("{kind}:{target} is {}", link.state),
                addresses => log::info!("{kind}:{target} is {addresses}, MTU {}", link.mtu),
            }
        }
        if self.links[index].settings.impairments.is_active() {
            self.links[index].log_impairments();
        }
    }

    /// Passes an event to its driver. `token` is the number that [`Io::token`] encoded.
    pub fn wake(&mut self, token: usize) {
        if let Some(link) = self.links.get_mut(token / TOKENS_PER_DRIVER) {
            link.driver.wake(token % TOKENS_PER_DRIVER);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let links = self.links.iter();
        links.filter_map(|(_, link)| link.driver.deadline()).min()
    }

    pub fn receive(&mut self, cx: &mut Context) {
        cx.stack.receive_delayed(cx.now);
        self.for_each_driver(cx, |driver, io| driver.receive(io));
    }

    /// Writes every link's queued frames. Returns whether any frame left its queue, which makes
    /// room for blocked senders.
    pub fn transmit(&mut self, cx: &mut Context) -> bool {
        let mut made_room = false;
        self.for_each_driver(cx, |driver, io| made_room |= driver.transmit(io));
        made_room
    }

    /// Captures the dropped packets that belong to no link. In place of a link's name, the capture
    /// shows the word `node`.
    pub fn capture_drops(&mut self, stack: &mut Stack) {
        while let Some((record, frame)) = stack.next_dropped() {
            self.capture.record("node", record, frame);
        }
    }

    /// Calls `step` on each driver, and then records the log messages and captured frames that it
    /// caused.
    fn for_each_driver(
        &mut self,
        cx: &mut Context,
        mut step: impl FnMut(&mut dyn Driver, &mut Io),
    ) {
        cx.stack.capture(self.capture.is_enabled());
        for (index, link) in &mut self.links {
            let mut io = io(cx, index, &mut link.log, &mut self.capture);
            step(&mut *link.driver, &mut io);
            for &id in link.driver.links() {
                io.reporter.drain(io.stack, id);
            }
            // Apply the impairments again, because a WAN driver adds a link to the stack whenever a
            // circuit comes up.
            if link.settings.impairments.is_active() {
                link.impair(&mut cx.stack);
            }
        }
    }

    pub fn status(&self, stack: &Stack) -> Vec<LinkStatus> {
        self.links
            .iter()
            .flat_map(|(_, link)| link.status(stack))
            .collect()
    }

    /// The stations (the neighbours from which packets have arrived) of all links. They are sorted
    /// by link id and node address, and if `after` is given, only those that sort after it are
    /// returned.
    pub fn stations(
        &self,
        stack: &Stack,
        now: Instant,
        after: Option<(u64, Node)>,
    ) -> impl Iterator<Item = Station> {
        let mut links = Vec::from_iter(self.names());
        links.sort();
        links.retain(|(id, _)| after.is_none_or(|(first, _)| id.number() >= first));
        (links.into_iter())
            .flat_map(move |(id, name)| report::stations(stack, now, id, name))
            .filter(move |station| Some((station.link_id, station.node)) > after)
    }

    /// The name, as `KIND:TARGET`, of the `--link` that owns each of the stack's links.
    pub fn names(&self) -> HashMap<LinkId, &str> {
        let all = self.links.iter();
        all.flat_map(|(_, link)| link.driver.links().iter().map(|&id| (id, link.log.name())))
            .collect()
    }
}

impl OpenLink {
    fn seed(&self) -> u64 {
        (self.settings.impairments.seed).unwrap_or(self.default_seed.into())
    }

    /// Applies the settings' impairments to each of the driver's links in the stack.
    fn impair(&self, stack: &mut Stack) {
        for &id in self.driver.links() {
            stack.impair(id, self.settings.impairments.impairment, self.seed());
        }
    }

    fn log_impairments(&self) {
        let keys = self.settings.impairments.describe(self.seed());
        let keys = Vec::from_iter(keys.iter().map(|(key, value)| format!("{key}={value}")));
        match keys.is_empty() {
            true => log::info!("{} is not impaired", self.settings),
            false => log::info!("{} is impaired: {}", self.settings, keys.join(",")),
        }
    }

    fn status(&self, stack: &Stack) -> Vec<LinkStatus> {
        let mut rows = self.driver.status(stack);
        for row in &mut rows {
            if row.kind.is_empty() {
                row.kind = self.settings.kind.into();
            }
            if row.target.is_empty() {
                row.target.clone_from(&self.settings.target);
            }
            if let Some(device) = self.settings.config.join() {
                row.peer = Some(device.into());
            }
            row.impairments = self.settings.impairments.describe(self.seed());
        }
        rows
    }
}

/// Builds the [`Io`] for a call to the driver at `index`.
fn io<'a>(
    cx: &'a mut Context,
    index: usize,
    log: &'a mut LinkLog,
    capture: &'a mut Capture,
) -> Io<'a> {
    let now = cx.now;
    Io {
        now,
        stack: &mut cx.stack,
        registry: &cx.registry,
        buffer: &mut cx.scratch,
        index,
        reporter: Reporter { now, log, capture },
    }
}
