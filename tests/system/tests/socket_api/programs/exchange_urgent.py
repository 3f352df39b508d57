"""Sends an urgent byte between ordinary ones, and prints how the peer's arrive.

exchange_urgent.py [SERVER]
"""

import select
import socket
import sys

if len(sys.argv) > 1:
    sock = socket.create_connection((sys.argv[1], 5000))
else:
    listener = socket.create_server(("", 5000))
    print("listening", flush=True)
    sock, _ = listener.accept()
sock.sendall(b"before!", socket.MSG_OOB)
sock.sendall(b"after")
select.select([], [], [sock], 20)
urgent = sock.recv(1, socket.MSG_OOB)
print(sock.recv(6, socket.MSG_WAITALL), urgent, sock.recv(5, socket.MSG_WAITALL))
