"""Prints the host name behind each stand-in from 198.19.7.9 to 198.19.7.14."""

import socket

for last in range(9, 15):
    print(last, socket.getnameinfo((f"198.19.7.{last}", 0), 0)[0])
