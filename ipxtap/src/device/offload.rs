//! Reads and writes a gateway's TUN device, through which the kernel's own TCP and UDP reach IPX.
//! The device has checksum and segmentation offload.
//!
//! Each packet on such a device is preceded by a `virtio_net_hdr`, as defined in
//! `linux/virtio_net.h`.

use std::io::{IoSlice, IoSliceMut};
use std::num::NonZeroU16;
use std::os::fd::{AsRawFd, BorrowedFd};

use ipxstack::gateway::KernelPacket;
use ipxstack::wire::{checksum, ip, ipv4, tcp};
use nix::errno::Errno;
use rustix::io::{ReadWriteFlags, preadv2, pwritev2};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// `VIRTIO_NET_HDR_F_NEEDS_CSUM`: the checksum field covers only the pseudo header so far.
const NEEDS_CHECKSUM: u8 = 1;

// The values of `gso_type`, the kind of generic segmentation offload (GSO).
const GSO_TCP_IPV4: u8 = 1;
const GSO_TCP_IPV6: u8 = 4;

/// The offset that makes `preadv2` and `pwritev2` behave like `readv` and `writev`.
const NO_OFFSET: u64 = u64::MAX;

/// Lets the kernel leave checksums and TCP's segmentation to the device's reader. Fails with
/// `EINVAL` if the device was opened without `IFF_VNET_HDR`, because its packets then have no
/// `virtio_net_hdr`.
pub(crate) fn enable(device: BorrowedFd) -> nix::Result<()> {
    // SAFETY: all zeros is a valid `ifreq`. `TUNGETIFF` writes one `ifreq`, and sets the member of
    // its union that is read here.
    let flags = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        Errno::result(libc::ioctl(
            device.as_raw_fd(),
            libc::TUNGETIFF,
            &raw mut request,
        ))?;
        request.ifr_ifru.ifru_flags
    };
    if libc::c_int::from(flags) & libc::IFF_VNET_HDR == 0 {
        return Err(Errno::EINVAL);
    }
    // A persistent device keeps the header length that its last user set.
    let len = size_of::<Header>() as libc::c_int;
    // SAFETY: `TUNSETVNETHDRSZ` reads one `int`, and `len` is one.
    Errno::result(unsafe {
        libc::ioctl(device.as_raw_fd(), libc::TUNSETVNETHDRSZ, &raw const len)
    })?;
    set_offloads(
        device,
        libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6,
    )
}

/// Turns the offloads off, so that the kernel checksums and segments every packet itself. A
/// persistent device keeps the offloads of its last user, so a gateway calls this when it closes.
/// A link calls it on opening an existing TUN or TAP device, whose last user may have been a
/// virtual machine, or the gateway of a daemon that was killed.
pub(crate) fn disable(device: BorrowedFd) -> nix::Result<()> {
    set_offloads(device, 0)
}

fn set_offloads(device: BorrowedFd, offloads: libc::c_uint) -> nix::Result<()> {
    let offloads = libc::c_ulong::from(offloads);
    // SAFETY: this request takes a number, and touches none of our memory.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETOFFLOAD, offloads) };
    Errno::result(result).map(drop)
}

/// Reads one packet into `buffer`, and completes its checksum.
pub(crate) fn read<'a>(
    device: BorrowedFd,
    buffer: &'a mut [u8],
    flags: ReadWriteFlags,
) -> rustix::io::Result<KernelPacket<'a>> {
    let mut header = Header::default();
    let mut parts = [header.as_mut_bytes(), buffer].map(IoSliceMut::new);
    let len = preadv2(device, &mut parts, NO_OFFSET, flags)?;
    Ok(header.apply(&mut buffer[..len.saturating_sub(size_of::<Header>())]))
}

/// Writes one packet.
pub(crate) fn write(
    device: BorrowedFd,
    packet: KernelPacket,
    flags: ReadWriteFlags,
) -> rustix::io::Result<()> {
    let header = Header::describing(&packet);
    let parts = [header.as_bytes(), packet.bytes].map(IoSlice::new);
    pwritev2(device, &parts, NO_OFFSET, flags).map(drop)
}

/// `virtio_net_hdr`. The fields are in the machine's byte order.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    flags: u8,
    gso_type: u8,
    /// A hint of the headers' length, which the kernel does not need.
    headers_len: u16,
    /// The length of the data in each segment, or 0 if the packet is a single segment.
    gso_size: u16,
    /// The offset in the packet of the transport's header.
    checksum_start: u16,
    /// The offset in that header of the checksum field.
    checksum_offset: u16,
}

impl Header {
    /// The header for a packet that goes to the kernel.
    fn describing(packet: &KernelPacket) -> Self {
        let Some(segment_size) = packet.segment_size else {
            return Self::default();
        };
        let (gso_type, ip_header_len) = match ip::is_ipv6(packet.bytes) {
            true => (GSO_TCP_IPV6, ip::IPV6_HEADER_LEN),
            false => (GSO_TCP_IPV4, ipv4::HEADER_LEN),
        };
        Self {
            flags: NEEDS_CHECKSUM,
            gso_type,
            headers_len: 0,
            gso_size: segment_size.get(),
            checksum_start: ip_header_len as u16,
            checksum_offset: tcp::CHECKSUM_OFFSET as u16,
        }
    }

    /// Completes the checksum of a packet from the kernel, if the kernel has left that to us. If
    /// the header's offsets lie outside the packet, the packet is left unchanged, and the stack
    /// then drops it for its bad checksum.
    fn apply<'a>(&self, bytes: &'a mut [u8]) -> KernelPacket<'a> {
        let field = usize::from(self.checksum_offset)..usize::from(self.checksum_offset) + 2;
        if self.flags & NEEDS_CHECKSUM != 0
            && let Some(covered) = bytes.get_mut(self.checksum_start.into()..)
            && field.end <= covered.len()
        {
            // In UDP, zero would mean that there is no checksum. 0xffff is the same number in one's
            // complement.
            let sum = NonZeroU16::new(checksum::checksum(covered)).unwrap_or(NonZeroU16::MAX);
            covered[field].copy_from_slice(&sum.get().to_be_bytes());
        }
        KernelPacket {
            bytes,
            segment_size: NonZeroU16::new(self.gso_size),
        }
    }
}
