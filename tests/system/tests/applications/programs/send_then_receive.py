"""Sends its input to port 7 of the host in argv[1], and then prints what comes back.

On stderr it reports two mean lengths, as JSON: of the packets that its kernel sent while it wrote,
and of those that its kernel received while it read.
"""

import json
import socket
import sys


def totals(first_column):
    """The bytes and packets of all devices but loopback, in one direction."""
    with open("/proc/net/dev") as table:
        rows = [line.split(":") for line in table if ":" in line]
    counts = [
        numbers.split()[first_column:] for name, numbers in rows if name.strip() != "lo"
    ]
    return sum(int(row[0]) for row in counts), sum(int(row[1]) for row in counts)


# The first column of each direction in /proc/net/dev.
RECEIVED, SENT = 0, 8
connection = socket.create_connection((sys.argv[1], 7))
connection.sendall(sys.stdin.buffer.read())
connection.shutdown(socket.SHUT_WR)
# The peer answers only when it has everything.
connection.recv(1, socket.MSG_PEEK)
(sent_bytes, sent_packets), (earlier_bytes, earlier_packets) = (
    totals(SENT),
    totals(RECEIVED),
)
sys.stdout.buffer.write(connection.makefile("rb").read())
received_bytes, received_packets = totals(RECEIVED)
means = {
    "sent": sent_bytes // sent_packets,
    "received": (received_bytes - earlier_bytes)
    // (received_packets - earlier_packets),
}
json.dump(means, sys.stderr)
