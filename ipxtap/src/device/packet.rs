//! Sends and receives frames on an existing Ethernet interface, through an `AF_PACKET` socket.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, anyhow, ensure};
use ipxstack::address::Node;
use mio::{Registry, Token};
use nix::errno::Errno;
use socket2::{Domain, SockFilter, Socket, Type};

use super::bursts::Bursts;
use super::send_batch::SendBatch;
use super::{Device, Interface};
use crate::context::registry::RegistryExt;

/// The socket's `SO_RCVBUF`. It is large enough for a burst of IPX's route and service
/// advertisements (RIP and SAP), or for a few TCP windows.
const RECEIVE_BUFFER: usize = 4 << 20;

pub(crate) struct PacketSocket {
    /// The socket, wrapped for batched reads. Writes go through `outgoing` instead.
    frames: Bursts<Socket>,
    outgoing: SendBatch,
    name: String,
    index: u32,
    mtu: usize,
    node_address: Node,
    /// The link has the `ipv4=` option, so the socket receives IPv4 and ARP as well as IPX.
    wants_ipv4: bool,
    /// A `dosbox-server:` link is bridged to this interface: see [`Device::set_bridged`].
    is_bridged: bool,
    is_promiscuous: bool,
}

impl PacketSocket {
    /// Opens the interface `name`. `node` is the MAC address to use instead of the interface's own.
    pub fn open(name: &str, node: Option<Node>, wants_ipv4: bool) -> anyhow::Result<Self> {
        let interface = Interface::new(name)?;
        let index = interface
            .index()
            .ok_or_else(|| Interface::not_found_error(name))?;
        let mac = interface.ethernet_address()?;
        let mac =
            mac.with_context(|| format!("{name} is not an Ethernet interface: name another"))?;
        ensure!(
            node.is_some() || mac.is_unicast(),
            "{name} has no MAC address of its own: give the link a node="
        );
        // With protocol 0 (the `None`), the socket receives nothing until `bind`, so no frame gets
        // in ahead of the filter.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).map_err(|error| {
            match error.kind() {
                io::ErrorKind::PermissionDenied => anyhow!(
                    "no permission to use {name}: run as root, or have root run `setcap cap_net_raw=ep` on ipxtap"
                ),
                _ => anyhow!("cannot open {name}: {error}"),
            }
        })?;
        // The second argument asks for ARP. At first only IPv4 needs it. `set_bridged` turns it on
        // for a DOSBox server too, which uses it to see which MAC addresses are taken.
        socket.attach_filter(&filter(wants_ipv4, wants_ipv4))?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        bind(&socket, index).with_context(|| format!("cannot open {name}"))?;
        let mut device = Self {
            frames: Bursts::new(socket),
            outgoing: SendBatch::default(),
            name: name.into(),
            index,
            mtu: 0,
            node_address: node.unwrap_or(mac),
            wants_ipv4,
            is_bridged: false,
            is_promiscuous: false,
        };
        device.refresh()?;
        Ok(device)
    }
}

/// A BPF filter that accepts IPX frames without a VLAN tag, and also IPv4 and ARP if wanted. It
/// keeps all traffic of other VLANs away from the daemon. Unless IPv4 is wanted, it also keeps the
/// machine's own IP traffic away.
fn filter(wants_ipv4: bool, wants_arp: bool) -> [SockFilter; 9] {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET};
    /// From `linux/filter.h`: `SKF_AD_OFF + SKF_AD_VLAN_TAG_PRESENT`.
    const HAS_VLAN_TAG: u32 = 0xffff_f000 + 48;
    const IPX: u32 = libc::ETH_P_IPX as u32;
    // A jump skips `yes` instructions if its test holds, and `no` otherwise. The last
    // instruction drops the frame, and the one before it accepts the frame.
    let instruction = |code: u32, yes, no, value| SockFilter::new(code as u16, yes, no, value);
    // The test for an unwanted EtherType is replaced by a second test for IPX, so that the jump
    // distances stay the same.
    let only_if = |is_wanted, ether_type: i32| if is_wanted { ether_type as u32 } else { IPX };
    [
        instruction(BPF_LD | BPF_B | BPF_ABS, 0, 0, HAS_VLAN_TAG),
        // Drop a frame that has a VLAN tag.
        instruction(BPF_JMP | BPF_JEQ, 0, 6, 0),
        // The EtherType is at offset 12.
        instruction(BPF_LD | BPF_H | BPF_ABS, 0, 0, 12),
        // A value up to 1500 is an 802.3 length, so the frame may be IPX in raw 802.3, 802.2 or
        // SNAP framing. Accept it.
        instruction(BPF_JMP | BPF_JGT, 0, 3, 1500),
        instruction(BPF_JMP | BPF_JEQ, 2, 0, IPX),
        instruction(BPF_JMP | BPF_JEQ, 1, 0, only_if(wants_ipv4, libc::ETH_P_IP)),
        instruction(BPF_JMP | BPF_JEQ, 0, 1, only_if(wants_arp, libc::ETH_P_ARP)),
        instruction(BPF_RET, 0, 0, u32::MAX),
        instruction(BPF_RET, 0, 0, 0),
    ]
}

fn bind(socket: &Socket, index: u32) -> nix::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let len = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel only reads `address`, which is valid for `len` bytes.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) })
        .map(drop)
}

/// Makes the interface promiscuous, or undoes that. The kernel also undoes it when the socket
/// closes, even if the daemon crashes.
fn set_promiscuous(socket: &Socket, index: u32, on: bool) -> nix::Result<()> {
    let option = match on {
        true => libc::PACKET_ADD_MEMBERSHIP,
        false => libc::PACKET_DROP_MEMBERSHIP,
    };
    let request = libc::packet_mreq {
        mr_ifindex: index as i32,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    // SAFETY: the pointer and the length describe `request`, which the kernel only reads.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            option,
            (&raw const request).cast(),
            size_of_val(&request) as libc::socklen_t,
        )
    };
    Errno::result(result).map(drop)
}

impl Device for PacketSocket {
    fn mtu(&self) -> usize {
        self.mtu
    }

    fn node_address(&self) -> Option<Node> {
        Some(self.node_address)
    }

    fn refresh(&mut self) -> anyhow::Result<()> {
        let (name, interface) = (&self.name, Interface::new(&self.name)?);
        // If the name no longer refers to the interface that we opened, there is nothing to
        // refresh. The method `state` reports that case.
        if interface.index() != Some(self.index) {
            return Ok(());
        }
        self.mtu = interface.mtu()?;
        // The interface must be promiscuous if frames for us go to a MAC address other than its
        // own. Check that on every refresh, because a Linux bridge can change its MAC address
        // whenever a port joins.
        let node = self.node_address;
        let reason = match interface.ethernet_address()? == Some(node) {
            false => Some(format!("its MAC address is not the node {node}")),
            true => (self.is_bridged).then(|| "a dosbox-server: link is bridged to it".into()),
        };
        if self.is_promiscuous != reason.is_some() {
            set_promiscuous(&self.frames.device, self.index, reason.is_some())
                .with_context(|| format!("cannot change the promiscuous mode of {name}"))?;
            self.is_promiscuous = reason.is_some();
            if let Some(reason) = reason {
                log::info!("{name} is promiscuous, since {reason}");
            }
        }
        Ok(())
    }

    fn set_bridged(&mut self, is_bridged: bool) -> anyhow::Result<()> {
        if std::mem::replace(&mut self.is_bridged, is_bridged) != is_bridged {
            (self.frames.device)
                .attach_filter(&filter(self.wants_ipv4, self.wants_ipv4 || is_bridged))?;
            self.refresh()?;
        }
        Ok(())
    }

    fn state(&self) -> super::DeviceState {
        Interface::state(&self.name, self.index)
    }

    fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register_read_write(&self.frames.device, token)
    }

    fn wake(&mut self) {
        self.frames.wake();
    }

    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.frames.receive(buffer, self.mtu)
    }

    fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        self.outgoing.send(self.frames.device.as_fd(), frame)
    }

    fn flush(&mut self, on_error: &mut dyn FnMut(io::Error)) {
        self.outgoing.flush(self.frames.device.as_fd(), on_error);
    }
}
