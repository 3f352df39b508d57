//! The name server for a program whose private network namespace has both IPX and IP. It runs in
//! the [relay](super), in the host's namespaces, so it can reach name servers on the host's
//! loopback. It passes queries about IPX hosts to the daemon, and all others to those servers.
//!
//! The name server reads packets from a TUN device instead of binding a socket. A socket would keep
//! the program from binding port 53. It would also be exposed on the host by [pasta](super::pasta),
//! which forwards the namespace's ports.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ipnet::Ipv4Net;
use ipxcontrol::dns::{DnsQuery, name_servers};
use ipxcontrol::{ControlConnection, Reply, Request, call};
use ipxstack::wire::tcp::{self, Flags};
use ipxstack::wire::{Protocol, ip, udp};

/// The name of the TUN device in the program's namespace.
pub const DEVICE: &str = "dns0";

/// The name server's address. It is link-local, and never leaves the namespace.
pub const ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 53, 53);

/// The most queries in progress. Each has a thread.
const MAX_QUERIES: usize = 256;

/// How long the host's name servers have to respond, divided equally among them. It is less than
/// the five seconds that the program's resolver waits.
const TIMEOUT: Duration = Duration::from_secs(4);

/// The largest DNS message over UDP (RFC 6891 §6.2.5).
const MAX_MESSAGE: usize = 4096;

/// Response codes, which are the low four bits of a message's fourth byte.
const SERVER_FAILURE: u8 = 2;
const REFUSED: u8 = 5;

pub(super) struct Forwarder {
    device: File,
    /// The path of the daemon's control socket.
    control: PathBuf,
    /// The range of IPv4 stand-ins, which are the addresses that represent IPX hosts.
    pool: Ipv4Net,
}

impl Forwarder {
    /// Serves `device` on a new thread, for as long as the process runs.
    pub fn start(device: OwnedFd, control: &Path, pool: Ipv4Net) -> io::Result<()> {
        let forwarder = Arc::new(Self {
            device: device.into(),
            control: control.into(),
            pool,
        });
        let serve = move || {
            let mut packet = [0; MAX_MESSAGE];
            while let Ok(len) = (&forwarder.device).read(&mut packet) {
                // Each query's thread holds one reference, and this thread holds one more. Queries
                // over the limit are dropped.
                if Arc::strong_count(&forwarder) <= MAX_QUERIES {
                    let (forwarder, packet) = (forwarder.clone(), packet[..len].to_vec());
                    let _ = thread::Builder::new().spawn(move || forwarder.answer(&packet));
                }
            }
        };
        thread::Builder::new().spawn(serve).map(drop)
    }

    /// Writes the reply to one IP packet to the device. Returns `None` if the packet is dropped.
    fn answer(&self, packet: &[u8]) -> Option<()> {
        let packet = ip::Packet::parse(packet).ok()?;
        let (client, server) = (packet.source, packet.destination);
        let protocol = [Protocol::Udp, Protocol::Tcp]
            .into_iter()
            .find(|protocol| protocol.ip_number() == packet.protocol)?;
        let received = ip::pseudo_header(protocol, client, server);
        let sent = ip::pseudo_header(protocol, server, client);
        let send = |len: usize, emit: &dyn Fn(&mut [u8])| {
            let header = ip::Header {
                source: server,
                destination: client,
                protocol: packet.protocol,
            };
            let mut packet = vec![0; header.wire_len() + len];
            emit(header.emit(&mut packet));
            (&self.device).write_all(&packet).ok()
        };
        // Refuse TCP, so that the resolver goes on to the host's name servers at once.
        if protocol == Protocol::Tcp {
            let (syn, _) = tcp::Header::parse(&received, packet.data).ok()?;
            let reset = tcp::Header {
                source_port: syn.destination_port,
                destination_port: syn.source_port,
                ack: syn.seq.wrapping_add(1),
                flags: Flags::RST | Flags::ACK,
                ..tcp::Header::default()
            };
            return send(reset.wire_len(), &|bytes| reset.emit(&sent, bytes));
        }
        let query = udp::Datagram::parse(packet.data, &received).ok()?;
        let response = udp::Datagram {
            source_port: query.destination_port,
            destination_port: query.source_port,
            data: &self.resolve(query.data)?,
        };
        send(response.wire_len(), &|bytes| response.emit(bytes, &sent))
    }

    /// The response to `query`, which is `SERVFAIL` if the daemon or the servers give none.
    fn resolve(&self, query: &[u8]) -> Option<Vec<u8>> {
        let response = match DnsQuery::for_node(query, self.pool) {
            Some(query) => self.ask_daemon(query),
            None => ask_host_servers(query),
        };
        response.or_else(|| {
            let mut failure = query.to_vec();
            let [_, _, flags, code] = failure.first_chunk_mut()?;
            // The top bit of the flags marks a response.
            (*flags, *code) = (*flags | 0x80, SERVER_FAILURE);
            Some(failure)
        })
    }

    fn ask_daemon(&self, query: DnsQuery) -> Option<Vec<u8>> {
        let (connection, respond_on) = (ControlConnection::open(&self.control).ok()?, None);
        match call(
            connection.socket.as_fd(),
            &Request::Dns { query, respond_on },
        ) {
            Ok(Reply::Dns(response)) => Some(response),
            _ => None,
        }
    }
}

/// Asks the host's name servers in turn, until one responds with neither `SERVFAIL` nor `REFUSED`.
/// Like glibc, this uses at most three servers, and 127.0.0.1 if none is listed. The list is read
/// each time, because it changes when the host joins another network.
fn ask_host_servers(query: &[u8]) -> Option<Vec<u8>> {
    let settings = fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let mut servers = Vec::from_iter(name_servers(&settings).take(3));
    if servers.is_empty() {
        servers.push("127.0.0.1");
    }
    let timeout = TIMEOUT / servers.len() as u32;
    let mut last = None;
    for server in servers {
        last = ask(server, query, timeout).ok().or(last);
        let code = last
            .as_ref()
            .and_then(|response| Some(response.get(3)? & 0xf));
        if !matches!(code, None | Some(SERVER_FAILURE | REFUSED)) {
            break;
        }
    }
    last
}

fn ask(server: &str, query: &[u8], timeout: Duration) -> io::Result<Vec<u8>> {
    // Unlike `parse`, this accepts an IPv6 address with a scope.
    let mut addresses = (server, DnsQuery::PORT).to_socket_addrs()?;
    let server = addresses.next().ok_or(io::ErrorKind::InvalidInput)?;
    let any: IpAddr = match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0))?;
    socket.set_read_timeout(Some(timeout))?;
    socket.connect(server)?;
    socket.send(query)?;
    let mut response = [0; MAX_MESSAGE];
    let len = socket.recv(&mut response)?;
    Ok(response[..len].to_vec())
}
