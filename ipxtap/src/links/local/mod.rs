//! The driver for links on a local device: `tap:`, `ether:` and `tun:`.
//!
//! The driver moves frames between the stack and a [`Device`]. It also tracks whether the device is
//! up. If the device is deleted, the driver reopens it when it reappears, or creates it again if
//! the daemon had created it.

mod config;

use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::Context;
use ipnet::Ipv4Net;
use ipxcontrol::LinkStatus;
use ipxstack::address::NetworkNumber;
use ipxstack::link::Framings;
use ipxstack::network::LinkId;
use ipxstack::{Instant, LinkConfig, Stack};

pub(crate) use self::config::LocalConfig;
use self::config::{DEVICE, DeviceKind};
use super::report::link_status;
use super::{BATCH, Driver, DriverConfig, Io, Kind, NodeSettings};
use crate::device::{Device, DeviceState, Interface, Monitor};

pub(crate) const KINDS: &[Kind] = &[
    Kind {
        name: "ether",
        keys: &["network", "node", "mtu", "ipv4", "frame"],
        help: "ether:NAME\n\
               An existing Ethernet interface.",
        parse: |spec| Ok(Box::new(LocalConfig::parse(DeviceKind::Ether, spec)?)),
    },
    Kind {
        name: "tap",
        keys: &["network", "node", "mtu", "bridge", "ipv4", "frame"],
        help: "tap:NAME\n\
               A TAP device, which is created if it is missing.\n\
               bridge=NAME joins it to a bridge.",
        parse: |spec| Ok(Box::new(LocalConfig::parse(DeviceKind::Tap, spec)?)),
    },
    Kind {
        name: "tun",
        keys: &["mtu", "ipv4"],
        help: "tun:NAME\n\
               A TUN device for the stack's own IPv4. It needs ipv4=.",
        parse: |spec| Ok(Box::new(LocalConfig::parse(DeviceKind::Tun, spec)?)),
    },
];

/// The delay before retrying a device that has reappeared but could not be opened.
const REOPEN_DELAY: Duration = Duration::from_secs(1);

/// Identifies the [`Monitor`]'s events in [`Driver::wake`].
const MONITOR: usize = 1;

impl DriverConfig for LocalConfig {
    fn open(&self, io: &mut Io, node: &NodeSettings) -> anyhow::Result<Box<dyn Driver>> {
        let monitor = match self.kind {
            DeviceKind::Cable(_) => None,
            _ => Some(
                Monitor::open(io.registry, io.token(MONITOR))
                    .context("cannot watch the interfaces")?,
            ),
        };
        let is_created_by_daemon = !Interface::new(&self.name)?.exists();
        let device = self.open_device(io)?;
        let node_address = self.node.or(device.node_address()).unwrap_or(node.node);
        let mut config = match (&self.kind, self.ipv4) {
            (DeviceKind::Tun, Some(ipv4)) => LinkConfig::tun(ipv4),
            _ => LinkConfig::ethernet(self.network.unwrap_or_default(), node_address),
        };
        config.learns_network = self.network.is_none();
        config.framing = self.framing;
        config.ipv4 = self.ipv4;
        let id = io.stack.add_link(config);
        io.stack.set_link_mtu(id, device.mtu(), self.mtu);

        let state = device.state();
        let mut driver = LocalDriver {
            // Store the node address that was chosen, so that connections survive even if the
            // device reappears with another MAC address.
            config: Self {
                node: Some(node_address),
                is_created_by_daemon,
                ..self.clone()
            },
            id,
            device: Some(device),
            state: DeviceState::Up,
            monitor,
            next_check: None,
            is_bridged: false,
            readable: true,
        };
        driver.set_state(io, state);
        Ok(Box::new(driver))
    }

    fn check(&self, gets_new_device: bool) -> anyhow::Result<()> {
        if let Some(bridge) = &self.bridge {
            Interface::new(bridge)?.check_bridge()?;
        }
        match Interface::new(&self.name)?.mtu() {
            Ok(mtu) if !gets_new_device => self.check_mtu(mtu),
            _ => Ok(()),
        }
    }

    fn framings(&self) -> Framings {
        match (&self.kind, self.framing) {
            (DeviceKind::Ether, Some(framing)) => framing.into(),
            _ => Framings::all(),
        }
    }

    fn network(&self) -> Option<NetworkNumber> {
        self.network
    }

    fn ipv4(&self) -> Option<Ipv4Net> {
        self.ipv4
    }
}

struct LocalDriver {
    config: LocalConfig,
    id: LinkId,
    /// `None` from the device's deletion until it has been reopened.
    device: Option<Box<dyn Device>>,
    state: DeviceState,
    /// `None` for a simulated cable to another node in this process, as in `ipx demo`, which has no
    /// kernel interface to monitor.
    monitor: Option<Monitor>,
    /// When to run [`LocalDriver::check_device`] next. `Instant::ZERO` means at once.
    next_check: Option<Instant>,
    /// Whether a `dosbox-server:` link is bridged to this link, by that link's `join=` option.
    is_bridged: bool,
    /// The device may have unread frames.
    readable: bool,
}

impl LocalDriver {
    /// Reads the device's MTU and state again, and reopens the device if it was deleted.
    fn check_device(&mut self, io: &mut Io) {
        self.next_check = None;
        self.monitor.iter_mut().for_each(Monitor::drain);
        if let Some(device) = &mut self.device {
            let refreshed = device
                .refresh()
                .and_then(|()| self.config.check_mtu(device.mtu()));
            refreshed.unwrap_or_else(|error| io.warn(format!("{error:#}")));
            io.stack
                .set_link_mtu(self.id, device.mtu(), self.config.mtu);
        }
        let state = (self.device.as_ref()).map_or(DeviceState::Gone, |device| device.state());
        self.set_state(io, state);
        if state != DeviceState::Gone {
            return;
        }
        if let Some(mut device) = self.device.take() {
            // Writing the frames that are still queued for the deleted device fails, which counts
            // each as a drop.
            device.flush(&mut |error| io.discard_unwritten(self.id, &[error]));
        }
        match self.config.reopen_device(io) {
            Ok(None) => {}
            Ok(Some(device)) => {
                io.stack
                    .set_link_mtu(self.id, device.mtu(), self.config.mtu);
                self.set_state(io, device.state());
                (self.device, self.readable) = (Some(device), true);
                self.set_bridged(io, self.is_bridged);
            }
            Err(error) => {
                io.warn(format!("{error:#}"));
                self.next_check = Some(io.now + REOPEN_DELAY);
            }
        }
    }

    /// If the state has changed, tells the stack and logs it.
    fn set_state(&mut self, io: &mut Io, state: DeviceState) {
        if std::mem::replace(&mut self.state, state) == state {
            return;
        }
        io.stack.set_link_up(self.id, state == DeviceState::Up);
        let name = &self.config.name;
        match state {
            DeviceState::Up => io.info("the link is up"),
            DeviceState::NoCarrier => io.warn(format!("{name} has no carrier: check its cable")),
            DeviceState::Down => io.warn(format!(
                "{name} is down: bring it up with `ip link set {name} up`"
            )),
            DeviceState::NoBridge => io.warn(format!(
                "the bridge of {name} is gone, and will be joined when it is back"
            )),
            DeviceState::Gone => io.warn(format!(
                "{name} is gone, and will be used again when it is back"
            )),
        }
    }

    /// Handles a failed read or write. Errors that suggest a change to the device schedule a check
    /// of it.
    fn handle_error(&mut self, io: &mut Io, error: &io::Error) {
        match error.raw_os_error() {
            // A full queue in the kernel is ordinary packet loss.
            Some(libc::ENOBUFS) => {}
            Some(
                libc::EIO
                | libc::EMSGSIZE
                | libc::EBADFD
                | libc::ENETDOWN
                | libc::ENXIO
                | libc::ENODEV,
            ) => {
                self.next_check = Some(Instant::ZERO);
            }
            _ => io.warn(error.to_string()),
        }
    }
}

impl Driver for LocalDriver {
    fn wake(&mut self, descriptor: usize) {
        match descriptor {
            DEVICE => {
                self.readable = true;
                self.device.iter_mut().for_each(|device| device.wake());
            }
            _ => self.next_check = Some(Instant::ZERO),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.readable.then_some(Instant::ZERO).or(self.next_check)
    }

    fn receive(&mut self, io: &mut Io) {
        // A frame can arrive before the netlink message that says the device is up. Check the state
        // first, or the stack would drop the frame.
        if self.next_check.is_some_and(|at| at <= io.now)
            || (self.readable && self.state != DeviceState::Up)
        {
            self.check_device(io);
        }
        let Some(device) = self.device.as_mut().filter(|_| self.readable) else {
            self.readable = false;
            return;
        };
        for _ in 0..BATCH {
            match device.receive(io.buffer) {
                Ok(len) => io.stack.receive(io.now, self.id, &io.buffer[..len]),
                Err(error) => {
                    self.readable = false;
                    if error.kind() != ErrorKind::WouldBlock {
                        self.handle_error(io, &error);
                    }
                    break;
                }
            }
        }
    }

    fn transmit(&mut self, io: &mut Io) -> bool {
        let mut errors = Vec::new();
        // The closure returns `false` to leave the frame in the stack's queue for a later call.
        let made_room = io.stack.transmit(self.id, |frame| {
            match self.device.as_mut().map(|device| device.send(frame)) {
                Some(Ok(())) => {}
                Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => return false,
                // Drop the frame, as an unplugged cable would.
                Some(Err(error)) => errors.push(error),
                None => errors.push(rustix::io::Errno::NODEV.into()),
            }
            true
        });
        if let Some(device) = &mut self.device {
            device.flush(&mut |error| errors.push(error));
        }
        io.discard_unwritten(self.id, &errors);
        if let Some(error) = errors.last().filter(|_| self.device.is_some()) {
            self.handle_error(io, error);
        }
        made_room
    }

    fn links(&self) -> &[LinkId] {
        std::slice::from_ref(&self.id)
    }

    fn set_bridged(&mut self, io: &mut Io, is_bridged: bool) {
        self.is_bridged = is_bridged;
        if let Some(Err(error)) = self.device.as_mut().map(|it| it.set_bridged(is_bridged)) {
            io.warn(format!("{error:#}"));
        }
    }

    fn has_created_device(&self) -> bool {
        self.config.is_created_by_daemon
    }

    fn status(&self, stack: &Stack) -> Vec<LinkStatus> {
        vec![link_status(stack, self.id)]
    }
}
