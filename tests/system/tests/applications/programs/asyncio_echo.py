"""With no argument, echoes over TCP and UDP. With a host, tests that host's echo server."""

import asyncio
import sys

TCP_PORT, UDP_PORT, CLOSED_PORT = 7000, 7001, 7002


class Echo(asyncio.DatagramProtocol):
    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, peer):
        self.transport.sendto(data, peer)


class Answer(asyncio.DatagramProtocol):
    def __init__(self):
        self.data = asyncio.get_running_loop().create_future()

    def datagram_received(self, data, peer):
        self.data.set_result(data)


async def echo(reader, writer):
    writer.write(await reader.read())
    await writer.drain()
    writer.close()


async def serve():
    server = await asyncio.start_server(echo, port=TCP_PORT)
    loop = asyncio.get_running_loop()
    await loop.create_datagram_endpoint(Echo, ("0.0.0.0", UDP_PORT))
    await server.serve_forever()


async def is_echoed(host, data):
    reader, writer = await asyncio.open_connection(host, TCP_PORT)
    writer.write(data)
    writer.write_eof()
    return await reader.read() == data


async def call(host):
    streams = (is_echoed(host, bytes([n]) * 100_000) for n in range(50))
    print(sum(await asyncio.gather(*streams)), "streams echoed")
    loop = asyncio.get_running_loop()
    udp, answer = await loop.create_datagram_endpoint(Answer, None, (host, UDP_PORT))
    udp.sendto(bytes(9000))
    print(len(await answer.data), "bytes echoed")
    try:
        await asyncio.open_connection(host, CLOSED_PORT)
    except ConnectionRefusedError:
        print("refused")


asyncio.run(call(sys.argv[1]) if sys.argv[1:] else serve())
