"""Sends an urgent byte and more data while the daemon is suspended, and prints what arrives.

urgent_while_suspended.py OWN_NAME DAEMON_PID
"""

import os
import signal
import socket
import sys

listener = socket.create_server(("", 5000))
sender = socket.create_connection((sys.argv[1], 5000))
receiver, _ = listener.accept()
os.kill(int(sys.argv[2]), signal.SIGSTOP)
sender.sendall(b"before!", socket.MSG_OOB)
sender.sendall(b"aft")
os.kill(int(sys.argv[2]), signal.SIGCONT)
# The daemon answers this only after it has handled the earlier requests.
sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)
sender.sendall(b"er, and much later")
sender.close()
print(receiver.makefile().read())
