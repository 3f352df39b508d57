//! Runs a service on UDP.

use std::io::{self, ErrorKind};

use ipxsock::{Host, Node, UdpSocket};

use super::service::{self, Service};

/// The ports of the services that answer any datagram: echo, discard, systat, daytime, qotd, chargen
/// and time. Two such services would answer each other for ever. Port 0 means "send no reply".
const UNANSWERED_PORTS: [u16; 8] = [0, 7, 9, 11, 13, 17, 19, 37];

/// The most lines that fit the 512 characters which RFC 864 allows in a datagram.
const CHARGEN_LINES: usize = 6;

/// Answers datagrams until the daemon stops.
pub fn serve(service: Service, socket: &UdpSocket) -> io::Result<()> {
    let mut buffer = vec![0; UdpSocket::MAX_DATA];
    loop {
        match answer_one(service, socket, &mut buffer) {
            Err(error) if error.kind() == ErrorKind::NetworkDown => return Err(error),
            // Any other error, such as a missing route, concerns only one client.
            _ => {}
        }
    }
}

fn answer_one(service: Service, socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<()> {
    let (len, sender, destination) = socket.recv_with_destination(buffer)?;
    let is_broadcast = matches!(destination.host, Host::Ipx(to) if to.node == Node::BROADCAST);
    if is_broadcast || UNANSWERED_PORTS.contains(&sender.port) {
        return Ok(());
    }
    match service {
        Service::Echo => socket.send_to(&buffer[..len], sender),
        Service::Discard => Ok(()),
        Service::Daytime => socket.send_to(&service::daytime(), sender),
        Service::Chargen => socket.send_to(&service::chargen(CHARGEN_LINES), sender),
    }
}
