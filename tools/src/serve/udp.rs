//! Runs one service of `ipx serve` on UDP.

use std::io::{self, ErrorKind};
use std::sync::Once;

use ipxsock::{Host, Node, UdpSocket};

use super::service::{self, Service};

/// Source ports that get no answer. They are those of the classic test services: echo, discard,
/// systat, daytime, qotd, chargen and time. Two such services would answer each other for ever.
/// Port 0 means "send no reply".
const UNANSWERED_PORTS: [u16; 8] = [0, 7, 9, 11, 13, 17, 19, 37];

/// The most lines that fit the 512 characters which RFC 864 allows in a datagram.
const CHARGEN_LINES: usize = 6;

/// Answers datagrams until the daemon stops.
pub fn serve(service: Service, socket: &UdpSocket) -> io::Result<()> {
    let mut buffer = vec![0; UdpSocket::MAX_DATA];
    // A datagram that a service ignores was not dropped by the daemon, so `ipx capture --drops`
    // does not show it. The service therefore prints the reason itself, but only once, so that a
    // peer cannot flood the terminal.
    let explain_once = Once::new();
    loop {
        match answer_one(service, socket, &mut buffer, &explain_once) {
            Err(error) if error.kind() == ErrorKind::NetworkDown => return Err(error),
            // Any other error, such as a missing route, concerns only one client.
            _ => {}
        }
    }
}

fn answer_one(
    service: Service,
    socket: &UdpSocket,
    buffer: &mut [u8],
    explain_once: &Once,
) -> io::Result<()> {
    let (len, sender, destination) = socket.recv_with_destination(buffer)?;
    let answer = match service {
        Service::Echo => &buffer[..len],
        Service::Discard => return Ok(()),
        Service::Daytime => &service::daytime(),
        Service::Chargen => &service::chargen(CHARGEN_LINES),
    };
    let reason = if matches!(destination.host, Host::Ipx(to) if to.node == Node::BROADCAST) {
        "it is a broadcast: send to this node's own address"
    } else if UNANSWERED_PORTS.contains(&sender.port) {
        "an answer to that port could start a loop: send from a port above 1023"
    } else {
        return socket.send_to(answer, sender);
    };
    explain_once.call_once(|| {
        let port = service.port();
        eprintln!("ipx: UDP port {port} ignores a datagram from {sender}, because {reason}");
    });
    Ok(())
}
