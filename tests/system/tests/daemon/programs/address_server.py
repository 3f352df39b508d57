"""An IPv4-only server on port 7 that sends each client the client's own address."""

import socket

listener = socket.create_server(("", 7))
print("serving", flush=True)
while True:
    connection, (host, _) = listener.accept()
    connection.sendall(host.encode())
    connection.close()
