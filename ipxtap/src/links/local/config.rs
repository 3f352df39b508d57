//! The configuration of a link on a local device, and the code that opens the device.

use anyhow::{Context, ensure};
use ipnet::Ipv4Net;
use ipxstack::address::{NetworkNumber, Node};
use ipxstack::link::Framing;
use ipxstack::wire::ipx::MIN_MTU;

use crate::device::{Cable, Device, Interface, Mode, PacketSocket, TunTap};
use crate::links::{Io, SettingError, Spec};
use crate::parse;

/// The number by which `Driver::wake` identifies the device's descriptor.
pub(super) const DEVICE: usize = 0;

#[derive(Debug, Clone)]
pub(super) enum DeviceKind {
    Ether,
    Tap,
    Tun,
    /// One end of a simulated Ethernet cable to another node in this process, as in `ipx demo`.
    Cable(Cable),
}

#[derive(Debug, Clone)]
pub(crate) struct LocalConfig {
    pub(super) kind: DeviceKind,
    pub(super) name: String,
    pub(super) network: Option<NetworkNumber>,
    /// The node address: the six-byte host part of the IPX address, and also the MAC address.
    pub(super) node: Option<Node>,
    pub(super) mtu: Option<usize>,
    /// The Linux bridge to add a TAP device to.
    pub(super) bridge: Option<String>,
    /// The address of the stack's own IPv4 on the link, which is separate from the kernel's.
    pub(super) ipv4: Option<Ipv4Net>,
    /// How IPX packets are put in Ethernet frames. `None` for `frame=auto`, which learns which
    /// framing each station uses.
    pub(super) framing: Option<Framing>,
    /// The daemon created the device, and so creates it again if it is deleted.
    pub(super) is_created_by_daemon: bool,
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

    pub(super) fn parse(kind: DeviceKind, spec: &Spec) -> Result<Self, SettingError> {
        let config = Self {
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
        if matches!(config.kind, DeviceKind::Tun) && config.ipv4.is_none() {
            return Err("a tun link carries only IPv4: add ipv4=ADDRESS/PREFIX".into());
        }
        if let (Some(framing), Some(mtu)) = (config.framing, config.mtu)
            && mtu > framing.mtu()
        {
            let max = framing.mtu();
            let text = format!("mtu={mtu} does not fit frame={framing}: give {MIN_MTU} to {max}");
            return Err(SettingError::in_key("mtu", text));
        }
        Ok(config)
    }

    pub(super) fn open_device(&self, io: &Io) -> anyhow::Result<Box<dyn Device>> {
        let (name, bridge, mtu) = (&self.name, self.bridge.as_deref(), self.needed_mtu());
        let mut device: Box<dyn Device> = match &self.kind {
            DeviceKind::Ether => {
                Box::new(PacketSocket::open(name, self.node, self.ipv4.is_some())?)
            }
            DeviceKind::Tap => Box::new(TunTap::open(name, Mode::Tap, bridge, mtu)?),
            DeviceKind::Tun => Box::new(TunTap::open(name, Mode::Tun, None, mtu)?),
            DeviceKind::Cable(end) => Box::new(end.clone()),
        };
        self.check_mtu(device.mtu())?;
        (device.register(io.registry, io.token(DEVICE)))
            .with_context(|| format!("cannot wait on {name}"))?;
        Ok(device)
    }

    /// The MTU that the device needs: the link's `mtu=` option (or IPX's minimum, if that is not
    /// set) plus any LLC and SNAP headers.
    fn needed_mtu(&self) -> usize {
        self.mtu.unwrap_or(MIN_MTU) + self.framing.map_or(0, |framing| framing.prefix().len())
    }

    /// Fails if the device's MTU is too small for the link.
    pub(super) fn check_mtu(&self, device_mtu: usize) -> anyhow::Result<()> {
        let (name, needed) = (&self.name, self.needed_mtu());
        ensure!(
            needed <= device_mtu,
            "{name} has an MTU of {device_mtu}, and the link needs {needed}: lower mtu=, or run `ip link set {name} mtu {needed}`"
        );
        Ok(())
    }

    /// Reopens a device that was deleted, creating it again if the daemon had created it. For any
    /// other device, returns `None` if it has not reappeared yet.
    pub(super) fn reopen_device(&self, io: &Io) -> anyhow::Result<Option<Box<dyn Device>>> {
        let is_back = self.is_created_by_daemon || Interface::new(&self.name)?.exists();
        is_back.then(|| self.open_device(io)).transpose()
    }
}
