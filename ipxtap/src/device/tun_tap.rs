//! Opens TAP and TUN devices, and moves their frames.

use std::fs::File;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, anyhow};
use mio::{Registry, Token};
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::bursts::Bursts;
use super::interface::Interface;
use super::{Device, DeviceState, offload};
use crate::context::registry::RegistryExt;

/// What a device's descriptor reads and writes.
#[derive(Clone, Copy)]
pub(crate) enum Mode {
    /// Ethernet frames.
    Tap,
    /// IP packets.
    Tun,
    /// IP packets, each after a header for [offloads](super::offload).
    TunWithOffloads,
}

pub(crate) struct TunTap {
    name: String,
    frames: Bursts<File>,
    index: u32,
    mtu: usize,
    /// The name of the bridge to join, and that bridge's interface index once the device has joined
    /// it. The index is `None` while the bridge does not exist, or if joining it has failed.
    bridge: Option<(String, Option<u32>)>,
}

impl TunTap {
    /// Opens an existing device, or creates one that lasts as long as it is open. A new device is
    /// brought up, and its MTU is raised to `min_mtu`. An existing device stays up or down and
    /// keeps its MTU, but its offloads are turned off. Either device is added to the Linux bridge
    /// `bridge`, if one is given.
    pub fn open(
        name: &str,
        mode: Mode,
        bridge: Option<&str>,
        min_mtu: usize,
    ) -> anyhow::Result<Self> {
        let interface = Interface::new(name)?;
        let existed = interface.exists();
        let file = File::from(open_descriptor(name, mode)?);
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        if existed {
            offload::disable(file.as_fd())
                .with_context(|| format!("cannot turn off the offloads of {name}"))?;
        }
        if !existed && interface.mtu()? < min_mtu {
            interface.set_mtu(min_mtu).with_context(|| {
                format!("cannot give {name} an MTU of {min_mtu} (lower mtu=; a TAP device takes up to 65521)")
            })?;
        }
        if let Some(bridge) = bridge {
            interface.join_bridge(bridge)?;
        }
        if !existed {
            interface.disable_ipv6();
            interface
                .bring_up()
                .with_context(|| format!("cannot bring {name} up"))?;
        }
        let mtu = interface.mtu()?;
        let index = interface.index().unwrap_or_default();
        let bridge = match bridge {
            Some(name) => Some((name.into(), Interface::new(name)?.index())),
            None => None,
        };
        Ok(Self {
            name: name.into(),
            frames: Bursts::new(file),
            index,
            mtu,
            bridge,
        })
    }
}

/// Opens or creates a device, without configuring it or bringing it up.
pub(crate) fn open_descriptor(name: &str, mode: Mode) -> anyhow::Result<OwnedFd> {
    let flags = match mode {
        Mode::Tap => libc::IFF_TAP,
        Mode::Tun => libc::IFF_TUN,
        Mode::TunWithOffloads => libc::IFF_TUN | libc::IFF_VNET_HDR,
    };
    let open = || {
        let file = File::options()
            .read(true)
            .write(true)
            .open("/dev/net/tun")?;
        Interface::new(name)?.attach_tun(&file, flags | libc::IFF_NO_PI)?;
        Ok(file.into())
    };
    open().map_err(|error| explain_open_error(name, mode, error))
}

/// Creates the TUN device `name`, and routes the packets for one address to it.
pub fn open_device_for_address(name: &str, address: Ipv4Addr) -> anyhow::Result<OwnedFd> {
    let (device, interface) = (open_descriptor(name, Mode::Tun)?, Interface::new(name)?);
    interface.disable_ipv6();
    (interface.bring_up())
        .and_then(|()| interface.add_route(address.into()))
        .with_context(|| format!("cannot route {address} to {name}"))?;
    Ok(device)
}

fn explain_open_error(name: &str, mode: Mode, error: io::Error) -> anyhow::Error {
    let mode = match mode {
        Mode::Tap => "tap",
        Mode::Tun | Mode::TunWithOffloads => "tun",
    };
    match error.raw_os_error().unwrap_or_default() {
        libc::ENOENT | libc::ENODEV => anyhow!(
            "/dev/net/tun is missing: run `modprobe tun`, or give the container that device"
        ),
        libc::EACCES => anyhow!(
            "no permission to open /dev/net/tun: run as root, or have root run `chmod 666 /dev/net/tun`"
        ),
        libc::EPERM => anyhow!(
            "no permission to create or open {name}: run as root, or have root run \
             `ip tuntap add {name} mode {mode} user $USER`"
        ),
        libc::EBUSY => anyhow!("another program has {name} open: stop it, or name another device"),
        libc::EINVAL => anyhow!("{name} exists and is not a plain {mode} device: name another"),
        _ => anyhow!("cannot open {name}: {error}"),
    }
}

impl Device for TunTap {
    fn mtu(&self) -> usize {
        self.mtu
    }

    fn refresh(&mut self) -> anyhow::Result<()> {
        let interface = Interface::new(&self.name)?;
        // If the device has been deleted, renamed or moved to another namespace, it cannot be
        // queried by its name.
        if interface.index() != Some(self.index) {
            return Ok(());
        }
        self.mtu = interface.mtu()?;
        if let Some((bridge, joined)) = &mut self.bridge {
            // A recreated bridge has a new index and no ports, so join it again.
            let index = Interface::new(bridge)?.index();
            if index != *joined {
                *joined = None;
                index.map_or(Ok(()), |_| interface.join_bridge(bridge))?;
                *joined = index;
            }
        }
        Ok(())
    }

    fn state(&self) -> DeviceState {
        // A device that was renamed or moved to another namespace still works, so its name cannot
        // tell us whether it exists. An empty write fails with `EBADFD` only if it was deleted.
        match (&self.frames.device)
            .write(&[])
            .map_err(|error| error.raw_os_error())
        {
            Err(Some(libc::EBADFD)) => DeviceState::Gone,
            _ if Interface::state(&self.name, self.index) == DeviceState::Down => DeviceState::Down,
            _ if matches!(self.bridge, Some((_, None))) => DeviceState::NoBridge,
            _ => DeviceState::Up,
        }
    }

    fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        // Writes need no events: the kernel forwards or drops each frame at once.
        registry.register_readable(&self.frames.device, token)
    }

    fn wake(&mut self) {
        self.frames.wake();
    }

    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.frames.receive(buffer, self.mtu)
    }

    fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        self.frames.send(frame);
        Ok(())
    }

    fn flush(&mut self, on_error: &mut dyn FnMut(io::Error)) {
        self.frames.flush(on_error);
    }
}
