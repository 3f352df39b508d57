"""The cases' entry point. Its argument is one of these:

list    prints the name of each case, and the kind of peer that it needs
serve   runs the servers of the other host
CASE    runs the case with that name
"""

import faulthandler
import importlib
import sys

import peer
from support import CASES, TIMEOUT

for module in (
    "addresses",
    "ancillary",
    "buffers",
    "connecting",
    "copies",
    "datagrams",
    "hidden_descriptors",
    "limits",
    "netlink",
    "reused_descriptors",
    "signals",
    "tcp_options",
    "urgent",
    "waits",
):
    importlib.import_module(module)

if sys.argv[1] == "list":
    for name, (_, peers) in CASES.items():
        print(name, peers)
elif sys.argv[1] == "serve":
    peer.serve()
else:
    faulthandler.dump_traceback_later(2 * TIMEOUT, exit=True)
    CASES[sys.argv[1]][0]()
    print("finished")
