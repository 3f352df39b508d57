"""Starts a server on port 79 that inherits only stdin, stdout and stderr, and exits."""

import subprocess

server = ["socat", "-dd", "TCP-LISTEN:79,fork", "SYSTEM:printf hello"]
subprocess.Popen(server, close_fds=True)
