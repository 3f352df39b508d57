"""The program under test. It replays each recording on stdin, and answers on stdout.

With arguments, it is under `ipx run`: the node's name, and then `ipx` if the sockets are to use
the node's addresses, or `ip` for loopback.
"""

import json
import socket
import sys

from names import LOOPBACK
from run import Replay, run

node = LOOPBACK
if sys.argv[1:]:
    families = [socket.AF_INET, socket.AF_INET6]
    node = [socket.getaddrinfo(sys.argv[1], 0, family)[0][4][0] for family in families]
own = node if sys.argv[2:] == ["ipx"] else LOOPBACK

for request in sys.stdin:
    records, first_port, patience = json.loads(request)
    replayed = run(Replay(records, patience), own, first_port, node[0], patience)
    print(json.dumps(replayed), flush=True)
