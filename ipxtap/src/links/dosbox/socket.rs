//! The DOSBox server's UDP socket, which replies to each client from the address that the client
//! sent to.
//!
//! On a socket that is bound to `0.0.0.0`, the kernel would choose a reply's source address from
//! its route to the client. DOSBox ignores a reply from any address but the one that it sent to.
//! `IP_PKTINFO` gives us the destination of a received datagram, and sets the source of a sent one.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::offset_of;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;

use ipxstack::link::dosbox::UdpAddresses;
use libc::{cmsghdr, in_pktinfo};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, setsockopt, sockopt};
use socket2::{MsgHdr, SockRef};

/// The length of an `IP_PKTINFO` control message. Its data follows its header without padding,
/// since the header's size is already aligned.
const MESSAGE_LEN: usize = size_of::<cmsghdr>() + size_of::<in_pktinfo>();

/// The buffer for one `IP_PKTINFO` control message.
#[repr(C, align(8))]
struct Control([u8; MESSAGE_LEN.next_multiple_of(size_of::<usize>())]);

impl Control {
    const EMPTY: Self = Self([0; size_of::<Self>()]);

    /// The control message that sets a datagram's source address. It is built by hand, because
    /// nix's `sendmsg` would allocate memory for each datagram.
    fn with_source(source: Ipv4Addr) -> Self {
        let mut control = Self::EMPTY;
        let mut put =
            |at: usize, bytes: &[u8]| control.0[at..][..bytes.len()].copy_from_slice(bytes);
        // `cmsg_len` is the header's first field.
        put(0, &MESSAGE_LEN.to_ne_bytes());
        put(
            offset_of!(cmsghdr, cmsg_level),
            &libc::IPPROTO_IP.to_ne_bytes(),
        );
        put(
            offset_of!(cmsghdr, cmsg_type),
            &libc::IP_PKTINFO.to_ne_bytes(),
        );
        put(
            size_of::<cmsghdr>() + offset_of!(in_pktinfo, ipi_spec_dst),
            &source.octets(),
        );
        control
    }
}

pub(super) struct ServerSocket(UdpSocket);

impl ServerSocket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        Ok(Self(socket))
    }

    /// Reads a datagram, and returns its length and its addresses.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, UdpAddresses)> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], Control::EMPTY);
        let (fd, flags) = (self.0.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<SockaddrIn>(fd, &mut parts, Some(&mut control.0), flags)?;
        let local = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(info.ipi_spec_dst.s_addr),
            _ => None,
        });
        let addresses = UdpAddresses {
            remote: message.address.ok_or(io::ErrorKind::InvalidData)?.into(),
            local: local.unwrap_or_default().to_ne_bytes().into(),
        };
        Ok((message.bytes, addresses))
    }

    pub fn send(&self, addresses: UdpAddresses, datagram: &[u8]) -> io::Result<()> {
        let (remote, parts) = (addresses.remote.into(), [IoSlice::new(datagram)]);
        let control = Control::with_source(addresses.local);
        let message = MsgHdr::new().with_addr(&remote).with_buffers(&parts);
        let sent = SockRef::from(&self.0).sendmsg(&message.with_control(&control.0), 0);
        sent.map(drop)
    }
}
