//! Finds the gateway of the caller's network namespace, without asking a daemon.
//!
//! A *gateway* is a TUN device through which the kernel's TCP and UDP reach IPX. A pool of
//! *stand-ins*, IP addresses that represent IPX addresses, is routed to it.
//!
//! A gateway is recognised by its addresses: the device's own address is the first of the pool, and
//! its point-to-point peer is the last. Any user can read those addresses, but only the namespace's
//! administrator can set them, so other users cannot fake a gateway. This file uses the ioctls of
//! netdevice(7) instead of `getifaddrs`, because `getifaddrs` needs a netlink socket, which the
//! sandboxes of many services forbid.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, OwnedFd};

use ipnet::Ipv4Net;
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use crate::DEFAULT_POOL;

/// The longest prefix that a stand-in pool may have.
const MAX_PREFIX_LEN: u32 = 29;

/// A gateway's TUN device.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Gateway {
    /// The device's name.
    pub device: String,
    /// The IPv4 stand-ins that are routed to the device.
    pub pool: Ipv4Net,
    /// Whether the device is up, and a process has it open. A persistent TUN device, created in
    /// advance by root, exists even while no daemon has it open.
    pub is_running: bool,
}

impl Gateway {
    /// The first running gateway of this network namespace.
    pub fn find() -> Option<Self> {
        Self::all().into_iter().find(|gateway| gateway.is_running)
    }

    /// Every gateway of this network namespace. The list is empty if the devices cannot be listed.
    pub fn all() -> Vec<Self> {
        let (family, kind) = (AddressFamily::INET, SocketType::DGRAM);
        let Ok(socket) = socket_with(family, kind, SocketFlags::CLOEXEC, None) else {
            return Vec::new();
        };
        (list_addresses(&socket).unwrap_or_default().into_iter())
            .filter_map(|entry| Self::from_entry(&socket, entry))
            .collect()
    }

    /// The address of the gateway's DNS server, which is the last address of the pool.
    pub fn name_server(&self) -> Ipv4Addr {
        self.pool.broadcast()
    }

    fn from_entry(socket: &OwnedFd, entry: libc::ifreq) -> Option<Self> {
        // SAFETY: `SIOCGIFFLAGS` fills in the union's member `ifru_flags`.
        let flags =
            libc::c_int::from(unsafe { ask(socket, libc::SIOCGIFFLAGS, entry)?.ifru_flags });
        if flags & libc::IFF_POINTOPOINT == 0 {
            return None;
        }
        // SAFETY: `SIOCGIFDSTADDR` fills in the union's member `ifru_dstaddr`, and `SIOCGIFCONF`
        // has filled in `ifru_addr` of `entry`.
        let (own, peer) = unsafe {
            let peer = ask(socket, libc::SIOCGIFDSTADDR, entry)?.ifru_dstaddr;
            (entry.ifr_ifru.ifru_addr, peer)
        };
        let name = entry.ifr_name.map(|byte| byte as u8);
        Some(Self {
            device: String::from_utf8_lossy(name.split(|&byte| byte == 0).next()?).into(),
            pool: pool_between(ipv4(own), ipv4(peer))?,
            is_running: flags & libc::IFF_RUNNING != 0,
        })
    }
}

/// The pool that starts at `own` and ends at `peer`, if they are the first and the last address of
/// a valid pool.
fn pool_between(own: Ipv4Addr, peer: Ipv4Addr) -> Option<Ipv4Net> {
    // Linux reports the device's own address if it has no peer. Root may have prepared a gateway's
    // device by hand without one. Such a device counts as a gateway only if it has the first
    // address of the default pool.
    if own == peer {
        return (own == DEFAULT_POOL.network()).then_some(DEFAULT_POOL);
    }
    // The prefix is the leading bits that the two addresses share.
    let prefix_len = (own.to_bits() ^ peer.to_bits()).leading_zeros();
    let pool = Ipv4Net::new(own, prefix_len as u8).ok()?;
    (prefix_len <= MAX_PREFIX_LEN && (pool.network(), pool.broadcast()) == (own, peer))
        .then_some(pool)
}

/// One entry, with a device's name and address, for each IPv4 address of the namespace.
fn list_addresses(socket: &OwnedFd) -> io::Result<Vec<libc::ifreq>> {
    // Returns the number of entries. Without a buffer, the kernel only reports the space that they
    // need.
    let fill = |entries: Option<&mut [libc::ifreq]>| {
        let mut list = libc::ifconf {
            ifc_len: entries.as_deref().map_or(0, size_of_val) as libc::c_int,
            ifc_ifcu: libc::__c_anonymous_ifc_ifcu {
                ifcu_req: entries.map_or(std::ptr::null_mut(), <[_]>::as_mut_ptr),
            },
        };
        // SAFETY: the kernel writes at most `ifc_len` bytes to the buffer, which has that many.
        match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFCONF as _, &raw mut list) } {
            0 => Ok(list.ifc_len as usize / size_of::<libc::ifreq>()),
            _ => Err(io::Error::last_os_error()),
        }
    };
    // SAFETY: all zeros is a valid `ifreq`.
    let mut entries = vec![unsafe { std::mem::zeroed::<libc::ifreq>() }; fill(None)?];
    let count = fill(Some(&mut entries))?;
    entries.truncate(count);
    Ok(entries)
}

/// Runs the ioctl `number` on the device and address that `entry` names.
fn ask(
    socket: &OwnedFd,
    number: libc::c_ulong,
    mut entry: libc::ifreq,
) -> Option<libc::__c_anonymous_ifr_ifru> {
    // SAFETY: the two requests that callers pass, `SIOCGIFFLAGS` and `SIOCGIFDSTADDR`, read and
    // write one `ifreq`, and follow no pointer.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), number as _, &raw mut entry) };
    (result == 0).then_some(entry.ifr_ifru)
}

/// The IPv4 address in a `sockaddr_in`. It follows the two bytes of the port.
fn ipv4(address: libc::sockaddr) -> Ipv4Addr {
    Ipv4Addr::from(std::array::from_fn(|n| address.sa_data[2 + n] as u8))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gateway_has_the_first_and_last_addresses_of_a_pool() {
        for (own, peer, pool) in [
            ("198.18.0.0", "198.19.255.255", Some("198.18.0.0/15")),
            ("198.18.0.0", "198.18.0.0", Some("198.18.0.0/15")),
            ("10.9.0.8", "10.9.0.15", Some("10.9.0.8/29")),
            // The addresses that VPNs and PPP give their devices.
            ("10.8.0.6", "10.8.0.5", None),
            ("10.8.0.0", "10.8.0.1", None),
            ("10.8.0.0", "10.8.0.0", None),
            ("10.8.0.2", "10.8.0.255", None),
        ] {
            let found = pool_between(own.parse().unwrap(), peer.parse().unwrap());
            assert_eq!(
                found,
                pool.map(|pool| pool.parse().unwrap()),
                "{own} {peer}"
            );
        }
    }
}
