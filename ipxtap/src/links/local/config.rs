//! The settings of a link on a local device, and how it is opened.

use anyhow::{Context, anyhow, ensure};
use ipnet::Ipv4Net;
use ipxstack::LinkConfig;
use ipxstack::address::{NetworkNumber, Node};
use ipxstack::link::{Framing, Framings};
use ipxstack::wire::ipx::MIN_MTU;
use tun_tap::Mode;

use super::{DEVICE, LocalDriver, MONITOR};
use crate::device::{Cable, Device, DeviceState, Interface, Monitor, PacketSocket, TunTap};
use crate::links::{Driver, DriverConfig, Io, Kind, NodeSettings, SettingError, Spec};
use crate::parse;

pub(crate) const KINDS: &[Kind] = &[
    Kind {
        name: "ether",
        keys: &["network", "node", "mtu", "ipv4", "frame"],
        help: "ether:NAME\n\
               An existing Ethernet interface.",
        parse: |spec| LocalConfig::parse(DeviceKind::Ether, spec),
    },
    Kind {
        name: "tap",
        keys: &["network", "node", "mtu", "bridge", "ipv4", "frame"],
        help: "tap:NAME\n\
               A TAP device, which is created if it is missing.\n\
               bridge=NAME joins it to a bridge.",
        parse: |spec| LocalConfig::parse(DeviceKind::Tap, spec),
    },
    Kind {
        name: "tun",
        keys: &["mtu", "ipv4"],
        help: "tun:NAME\n\
               A TUN device for the stack's own IPv4. It needs ipv4=.",
        parse: |spec| LocalConfig::parse(DeviceKind::Tun, spec),
    },
];

#[derive(Debug, Clone)]
enum DeviceKind {
    Ether,
    Tap,
    Tun,
    Cable(Cable),
}

#[derive(Debug, Clone)]
pub(crate) struct LocalConfig {
    kind: DeviceKind,
    pub(super) name: String,
    network: Option<NetworkNumber>,
    node: Option<Node>,
    pub(super) mtu: Option<usize>,
    bridge: Option<String>,
    ipv4: Option<Ipv4Net>,
    framing: Option<Framing>,
    /// The daemon made the device, so it makes it again if it is deleted.
    is_created_by_daemon: bool,
}

impl LocalConfig {
    pub fn cable(end: Cable, network: NetworkNumber, node: Node) -> Self {
        Self {
            kind: DeviceKind::Cable(end),
            name: "in-process".into(),
            network: Some(network),
            node: Some(node),
            mtu: None,
            bridge: None,
            ipv4: None,
            framing: Some(Framing::EthernetII),
            is_created_by_daemon: false,
        }
    }

    fn parse(kind: DeviceKind, spec: &Spec) -> Result<Box<dyn DriverConfig>, SettingError> {
        let plan = Self {
            kind,
            name: spec.target(parse::device)?,
            network: spec.get("network", parse::network)?,
            node: spec.get("node", parse::node)?,
            mtu: spec.get("mtu", parse::mtu)?,
            bridge: spec.get("bridge", parse::device)?,
            ipv4: spec.get("ipv4", parse::ipv4)?,
            framing: spec.get("frame", parse::framing)?.flatten(),
            is_created_by_daemon: false,
        };
        if matches!(plan.kind, DeviceKind::Tun) && plan.ipv4.is_none() {
            return Err("a tun link carries only IPv4: add ipv4=ADDRESS/PREFIX".into());
        }
        if let (Some(framing), Some(mtu)) = (plan.framing, plan.mtu)
            && mtu > framing.mtu()
        {
            let max = framing.mtu();
            let text = format!("mtu={mtu} does not fit frame={framing}: give {MIN_MTU} to {max}");
            return Err(SettingError::in_key("mtu", text));
        }
        Ok(Box::new(plan))
    }

    fn open_device(&self, io: &Io) -> anyhow::Result<Box<dyn Device>> {
        let name = &self.name;
        let is_new = !Interface::new(name)?.exists();
        let mut device: Box<dyn Device> = match &self.kind {
            DeviceKind::Ether => {
                Box::new(PacketSocket::open(name, self.node, self.ipv4.is_some())?)
            }
            DeviceKind::Tap => Box::new(TunTap::open(name, Mode::Tap, self.bridge.as_deref())?),
            DeviceKind::Tun => Box::new(TunTap::open(name, Mode::Tun, None)?),
            DeviceKind::Cable(end) => Box::new(end.clone()),
        };
        self.check_mtu(device.mtu()).map_err(|error| match is_new {
            true => anyhow!("{error} on a device that you have made with `ip tuntap add`"),
            false => error,
        })?;
        (device.register(io.registry, io.token(DEVICE)))
            .with_context(|| format!("cannot wait on {name}"))?;
        Ok(device)
    }

    /// What the framing takes of the device's MTU.
    fn overhead(&self) -> usize {
        self.framing.map_or(0, |framing| framing.prefix().len())
    }

    pub(super) fn check_mtu(&self, device_mtu: usize) -> anyhow::Result<()> {
        let (name, needed) = (&self.name, self.mtu.unwrap_or(MIN_MTU) + self.overhead());
        ensure!(
            needed <= device_mtu,
            "{name} has an MTU of {device_mtu}, and the link needs {needed}: lower mtu=, or run `ip link set {name} mtu {needed}`"
        );
        Ok(())
    }

    /// The device again, if it is back.
    pub(super) fn reopen_device(&self, io: &Io) -> anyhow::Result<Option<Box<dyn Device>>> {
        let is_back = self.is_created_by_daemon || Interface::new(&self.name)?.exists();
        is_back.then(|| self.open_device(io)).transpose()
    }
}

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
        let node_number = self.node.or(device.node_number()).unwrap_or(node.node);
        let mut config = match (&self.kind, self.ipv4) {
            (DeviceKind::Tun, Some(ipv4)) => LinkConfig::tun(ipv4),
            _ => LinkConfig::ethernet(self.network.unwrap_or_default(), node_number),
        };
        config.learns_network = self.network.is_none();
        config.framing = self.framing;
        config.ipv4 = self.ipv4;
        let id = io.stack.add_link(config);
        io.stack.set_link_mtu(id, device.mtu(), self.mtu);

        let state = device.state();
        let mut driver = LocalDriver {
            // Connections keep their address, even if the card that comes back has another.
            config: Self {
                node: Some(node_number),
                is_created_by_daemon,
                ..self.clone()
            },
            id,
            device: Some(device),
            state: DeviceState::Up,
            monitor,
            next_check: None,
            readable: true,
            out_errors: 0,
        };
        driver.set_state(io, state);
        Ok(Box::new(driver))
    }

    fn check(&self) -> anyhow::Result<()> {
        if let Some(bridge) = &self.bridge {
            Interface::new(bridge)?.check_bridge()?;
        }
        Interface::new(&self.name)?
            .mtu()
            .map_or(Ok(()), |mtu| self.check_mtu(mtu))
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
