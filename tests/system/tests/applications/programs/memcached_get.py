"""Prints the value of "key", which it fetches from memcached over UDP.

memcached_get.py HOST
"""

import socket
import struct
import sys

# Request id, sequence number, number of datagrams, reserved.
HEADER = struct.pack("!4H", 1, 0, 1, 0)

udp = socket.socket(type=socket.SOCK_DGRAM)
udp.sendto(HEADER + b"get key\r\n", (sys.argv[1], 11211))
# The reply is "VALUE key FLAGS LENGTH", and then the value.
print(udp.recv(99)[len(HEADER) :].split()[4].decode())
