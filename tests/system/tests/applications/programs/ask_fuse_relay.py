"""Asks the only `ipx-relay` of this network namespace to run `fusermount3 -V`.

It sends the request that `ipx` sends when it replaces a program's fusermount. The output goes to
this program's stdout. The last line has the exit status, or `[]` if the relay refused.
"""

import os
import re
import socket

with open("/proc/net/unix", "rb") as table:
    (name,) = set(re.findall(rb"@(ipx-fusermount-\S+)", table.read()))
relay = socket.socket(socket.AF_UNIX)
relay.connect(b"\0" + name)
namespaces = [os.open(f"/proc/self/ns/{kind}", os.O_RDONLY) for kind in ("mnt", "user")]
socket.send_fds(relay, [b"fusermount3\0/\0-V"], [0, 1, 2, *namespaces])
print("status", list(relay.recv(1)))
