"""Uses the gateway's name server over TCP in ways that dig does not."""

import socket
import struct

SERVER = "198.19.255.255", 53


def query(number, name):
    """A query with the id `number` for the A record of `name`, after its length prefix."""
    labels = b"".join(
        bytes([len(label)]) + label for label in name.encode().split(b".")
    )
    message = (
        struct.pack("!6H", number, 0, 1, 0, 0, 0)
        + labels
        + struct.pack("!BHH", 0, 1, 1)
    )
    return struct.pack("!H", len(message)) + message


def responses(connection):
    """Yields the id, response code and number of answers of each response."""
    stream = connection.makefile("rb")
    while prefix := stream.read(2):
        number, flags, _, answers = struct.unpack_from(
            "!4H", stream.read(*struct.unpack("!H", prefix))
        )
        yield number, flags & 15, answers


def is_reset(connection):
    try:
        connection.recv(1)
    except ConnectionResetError:
        return True
    return False


# More queries than the server's buffers hold, cut at odd places, and then a half-close. The last
# query gets response code 5, "refused", because its name is not an IPX name.
with socket.create_connection(SERVER) as connection:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    queries = b"".join(query(number, "beta.ipx") for number in range(500)) + query(
        500, "example.org"
    )
    for part in queries[:1], queries[1:9], queries[9:]:
        connection.sendall(part)
    connection.shutdown(socket.SHUT_WR)
    assert list(responses(connection)) == [(number, 0, 1) for number in range(500)] + [
        (500, 5, 0)
    ]

# Length prefixes of 1, 0 and 65,535, which no acceptable query has.
for garbage in b"\x00\x01x", b"\x00\x00", b"\xff\xff":
    with socket.create_connection(SERVER) as connection:
        connection.sendall(garbage)
        assert is_reset(connection), garbage

# When there are too many connections, the server resets the oldest idle one to admit a new one.
idle = [socket.create_connection(SERVER) for _ in range(40)]
with socket.create_connection(SERVER) as connection:
    connection.sendall(query(7, "beta.ipx"))
    assert next(responses(connection)) == (7, 0, 1)
assert is_reset(idle[0])
