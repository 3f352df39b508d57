"""A dial-up client's IPX, on a packet socket on pppd's interface.

Usage: dial_up_client.py NETWORK NODE NAME

Finds the ipxtap host NAME by SAP, asks RIP for the route to it, and sends it a full-sized echo
request. Prints what it has learned.
"""

import socket
import struct
import sys

ETH_P_IPX = 0x8137
SAP, RIP, ECHO, OWN_SOCKET = 0x0452, 0x0453, 0x9086, 0x4003
# The SAP service type under which ipxtap advertises host names.
IPXTAP_HOST = 0x1791
BROADCAST = bytes(4) + b"\xff" * 6

own = bytes.fromhex(sys.argv[1].zfill(8) + sys.argv[2])
link = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
link.bind(("ppp0", ETH_P_IPX))
link.settimeout(60)


def ask(address, ipx_socket, data):
    """Sends a packet, and yields the data of each reply from the IPX socket that it was sent to."""
    # No checksum, the length, 0 hops, packet type 4, the destination, and the source.
    header = struct.pack(
        ">HHBB10sH10sH",
        0xFFFF,
        30 + len(data),
        0,
        4,
        address,
        ipx_socket,
        own,
        OWN_SOCKET,
    )
    link.send(header + data)
    while True:
        packet = link.recv(2000)
        if packet[6:18] == header[18:30] and packet[28:30] == header[16:18]:
            yield packet[30:]


def find_host(name):
    # Operation 1 is a query. Each entry of a response has a type, name, address, socket and hops.
    for answer in ask(BROADCAST, SAP, struct.pack(">HH", 1, IPXTAP_HOST)):
        for _, padded_name, address, _, _ in struct.iter_unpack(
            ">H48s10sHH", answer[2:]
        ):
            if padded_name.rstrip(b"\0").decode().lower() == name:
                return address


host = find_host(sys.argv[3])
print("host", host.hex())

# Operation 1 is a request for this network, with unknown hops and ticks.
route = next(ask(BROADCAST, RIP, struct.pack(">H4sHH", 1, host[:4], 0xFFFF, 0xFFFF)))
print("hops", struct.unpack(">H4sHH", route)[2])

# Every octet value occurs, including those that PPP must escape. The IPX header takes 30 bytes of
# the MTU, and the echo's header, which starts with "Ping", takes 10.
payload = (bytes(range(256)) * 6)[: 1500 - 30 - 10]
reply = next(ask(host, ECHO, b"Ping\x01\x00\x00\x07\x00\x00" + payload))
print("echo", reply[10:] == payload)
