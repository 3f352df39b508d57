"""Once stdin ends, sends "1" to port 5001, reconnects the socket, and sends "2" to port 5002.

reconnect_udp.py PEER
"""

import socket
import sys

sock = socket.socket(type=socket.SOCK_DGRAM)
host = socket.gethostbyname(sys.argv[1])
sock.connect((host, 5001))
print("started", flush=True)
sys.stdin.read()
sock.send(b"1")
sock.connect((host, 5002))
sock.send(b"2")
print("sent", flush=True)
# Keep the socket open until the test ends.
sock.recv(1)
