"""Gives the persistent TUN device ipx0 the 12-byte virtio header that QEMU uses. The setting outlasts this program."""

import fcntl
import struct

TUNSETIFF, TUNSETVNETHDRSZ = 0x400454CA, 0x400454D8
IFF_TUN, IFF_NO_PI, IFF_VNET_HDR = 0x1, 0x1000, 0x4000

with open("/dev/net/tun", "r+b", buffering=0) as device:
    fcntl.ioctl(
        device,
        TUNSETIFF,
        struct.pack("16sH22x", b"ipx0", IFF_TUN | IFF_NO_PI | IFF_VNET_HDR),
    )
    fcntl.ioctl(device, TUNSETVNETHDRSZ, struct.pack("i", 12))
