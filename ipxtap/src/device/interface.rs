//! Reads and changes the kernel's settings for a network interface, with the ioctls of
//! netdevice(7).

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::{fs, io};

use anyhow::{Context, bail, ensure};
use ipxstack::address::Node;
use nix::net::if_::{if_nameindex, if_nametoindex};
use socket2::{Domain, Socket, Type};

use super::DeviceState;
use crate::parse::unknown;

/// From `linux/sockios.h`.
const SIOCBRADDIF: libc::c_ulong = 0x89a2;

/// A kernel network interface, identified by name. It need not exist.
pub(crate) struct Interface<'a> {
    pub(super) name: &'a str,
    /// The interface ioctls need a socket, of any kind.
    pub(super) socket: Socket,
}

impl<'a> Interface<'a> {
    pub fn new(name: &'a str) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
        Ok(Self { name, socket })
    }

    pub fn exists(&self) -> bool {
        self.index().is_some()
    }

    /// The interface's index. An interface that is deleted and recreated gets a new one.
    pub fn index(&self) -> Option<u32> {
        let answer = self.ioctl(libc::SIOCGIFINDEX, |_| ()).ok()?;
        // SAFETY: `SIOCGIFINDEX` succeeded, so the kernel has set this member of the union.
        Some(unsafe { answer.ifru_ifindex } as u32)
    }

    /// The error for an unknown interface `name`. It suggests the Ethernet interfaces that exist.
    pub fn not_found_error(name: &str) -> anyhow::Error {
        let is_ethernet = |name: &&str| {
            Interface::new(name).is_ok_and(|it| matches!(it.ethernet_address(), Ok(Some(_))))
        };
        let all = if_nameindex().ok();
        let names: Vec<_> = (all.iter().flatten())
            .filter_map(|interface| interface.name().to_str().ok())
            .filter(is_ethernet)
            .collect();
        anyhow::Error::msg(match names.is_empty() {
            true => {
                format!("there is no {name}, nor any other Ethernet interface: use tap: or dosbox:")
            }
            false => unknown("interface", name, &names),
        })
    }

    /// The state of the interface `name`, whose index was `index` when it was opened. If the index
    /// differs now, the interface that we opened is `Gone`.
    pub fn state(name: &str, index: u32) -> DeviceState {
        // If the process is out of file descriptors, it cannot open the socket for the query.
        // Assume that the device is up: reporting it as gone would close it, and we might be unable
        // to reopen it.
        let Ok(interface) = Interface::new(name) else {
            return DeviceState::Up;
        };
        match interface.flags().map(libc::c_int::from) {
            _ if interface.index() != Some(index) => DeviceState::Gone,
            Ok(flags) if flags & libc::IFF_UP == 0 => DeviceState::Down,
            Ok(flags) if flags & libc::IFF_RUNNING == 0 && !interface.has_carrier() => {
                DeviceState::NoCarrier
            }
            _ => DeviceState::Up,
        }
    }

    /// Whether the interface has a carrier. This asks the kernel's driver directly, because
    /// `IFF_RUNNING` can lag behind the carrier by a second.
    fn has_carrier(&self) -> bool {
        /// From `linux/ethtool.h`.
        const ETHTOOL_GLINK: u32 = 0x0a;
        let mut command_and_answer = [ETHTOOL_GLINK, 0];
        let data = command_and_answer.as_mut_ptr().cast();
        let asked = self.ioctl(libc::SIOCETHTOOL, |request| request.ifru_data = data);
        asked.is_ok() && command_and_answer[1] != 0
    }

    /// The interface's MAC address, or `None` if it is not an Ethernet interface.
    pub fn ethernet_address(&self) -> io::Result<Option<Node>> {
        let answer = self.ioctl(libc::SIOCGIFHWADDR, |_| ())?;
        // SAFETY: `SIOCGIFHWADDR` succeeded, so the kernel has set this member of the union.
        let address = unsafe { answer.ifru_hwaddr };
        let node = Node(std::array::from_fn(|n| address.sa_data[n] as u8));
        Ok((address.sa_family == libc::ARPHRD_ETHER).then_some(node))
    }

    pub fn mtu(&self) -> io::Result<usize> {
        let answer = self.ioctl(libc::SIOCGIFMTU, |_| ())?;
        // SAFETY: `SIOCGIFMTU` succeeded, so the kernel has set this member of the union.
        Ok(unsafe { answer.ifru_mtu } as usize)
    }

    pub fn set_mtu(&self, mtu: usize) -> io::Result<()> {
        let mtu = libc::c_int::try_from(mtu).map_err(io::Error::other)?;
        self.ioctl(libc::SIOCSIFMTU, |request| request.ifru_mtu = mtu)?;
        Ok(())
    }

    /// Attaches `tun`, a new descriptor of `/dev/net/tun`, to this interface, which is created if
    /// it does not exist.
    pub(super) fn attach_tun(&self, tun: impl AsFd, flags: libc::c_int) -> io::Result<()> {
        let fill = |request: &mut libc::__c_anonymous_ifr_ifru| request.ifru_flags = flags as i16;
        self.ioctl_on(tun.as_fd(), libc::TUNSETIFF, fill).map(drop)
    }

    pub fn is_up(&self) -> io::Result<bool> {
        Ok(self.flags()? & libc::IFF_UP as libc::c_short != 0)
    }

    pub fn bring_up(&self) -> io::Result<()> {
        let flags = self.flags()? | libc::IFF_UP as libc::c_short;
        self.ioctl(libc::SIOCSIFFLAGS, |request| request.ifru_flags = flags)?;
        Ok(())
    }

    /// Stops the kernel from sending IPv6 router solicitations on a network that has no IP.
    pub fn disable_ipv6(&self) {
        // This fails on a kernel without IPv6, which sends no solicitations anyway.
        let _ = fs::write(
            format!("/proc/sys/net/ipv6/conf/{}/disable_ipv6", self.name),
            "1",
        );
    }

    /// Checks that this interface, which is meant to be a bridge, exists. The error says how to
    /// create it.
    pub fn check_bridge(&self) -> anyhow::Result<()> {
        let name = self.name;
        ensure!(
            self.exists(),
            "there is no bridge {name}: create it with `ip link add {name} up type bridge`"
        );
        Ok(())
    }

    /// Adds this interface to the Linux bridge `bridge`. An interface that is already on any
    /// bridge stays there.
    pub fn join_bridge(&self, bridge: &str) -> anyhow::Result<()> {
        Interface::new(bridge)?.check_bridge()?;
        let (name, index) = (self.name, if_nametoindex(self.name)? as libc::c_int);
        let joined =
            Interface::new(bridge)?.ioctl(SIOCBRADDIF, |request| request.ifru_ifindex = index);
        match joined.as_ref().map_err(io::Error::raw_os_error) {
            Ok(_) => Ok(()),
            Err(Some(libc::EBUSY)) => {
                log::info!("{name} is on a bridge already, and stays there");
                Ok(())
            }
            Err(Some(libc::EOPNOTSUPP)) => bail!("{bridge} is not a bridge: name one in bridge="),
            Err(_) => joined.map(drop).with_context(|| {
                format!("cannot join {name} to {bridge} (have root run `ip link set {name} master {bridge}`, and leave out bridge=)")
            }),
        }
    }

    fn flags(&self) -> io::Result<libc::c_short> {
        let answer = self.ioctl(libc::SIOCGIFFLAGS, |_| ())?;
        // SAFETY: `SIOCGIFFLAGS` succeeded, so the kernel has set this member of the union.
        Ok(unsafe { answer.ifru_flags })
    }

    /// Runs the ioctl `number` on this interface. `fill` sets its argument, and the kernel's answer
    /// is returned.
    pub(super) fn ioctl(
        &self,
        number: libc::c_ulong,
        fill: impl FnOnce(&mut libc::__c_anonymous_ifr_ifru),
    ) -> io::Result<libc::__c_anonymous_ifr_ifru> {
        self.ioctl_on(self.socket.as_fd(), number, fill)
    }

    fn ioctl_on(
        &self,
        descriptor: BorrowedFd,
        number: libc::c_ulong,
        fill: impl FnOnce(&mut libc::__c_anonymous_ifr_ifru),
    ) -> io::Result<libc::__c_anonymous_ifr_ifru> {
        // SAFETY: all zeros is a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1]
            .iter_mut()
            .zip(self.name.bytes())
        {
            *to = from as libc::c_char;
        }
        fill(&mut request.ifr_ifru);
        // SAFETY: each of our ioctls reads and writes one `ifreq`. Only `SIOCETHTOOL` follows a
        // pointer, and `has_carrier` keeps the eight bytes behind it alive.
        match unsafe { libc::ioctl(descriptor.as_raw_fd(), number, &raw mut request) } {
            0 => Ok(request.ifr_ifru),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
