//! The name server for a program whose private network namespace has both IPX and IP. It runs in
//! the [relay](super), in the host's namespaces, so it can reach even name servers on the host's
//! loopback. It passes queries about IPX hosts to the daemon, and all others to the host's name
//! servers, over the protocol (UDP or TCP) that the program used.
//!
//! The name server reads packets from a TUN device instead of binding a socket. A socket would keep
//! the program from binding port 53. It would also be exposed on the host by [pasta](super::pasta),
//! which forwards the namespace's ports.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ipnet::Ipv4Net;
use ipxcontrol::dns::{DnsQuery, name_servers};
use ipxcontrol::{ControlConnection, Reply, Request, call};
use ipxstack::Instant;
use ipxstack::gateway::Answer;
use ipxstack::wire::{Protocol, ip, udp};
use ipxtap::TcpNameServer;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

/// The name of the TUN device in the program's namespace.
pub const DEVICE: &str = "dns0";

/// The name server's address. It is link-local, and never leaves the namespace.
pub const ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 53, 53);

/// The most queries in progress. Each has a thread.
const MAX_QUERIES: usize = 256;

/// How long the host's name servers have to respond, divided equally among them. It is less than
/// the five seconds that the program's resolver waits.
const TIMEOUT: Duration = Duration::from_secs(4);

/// The most data in a UDP datagram over IPv4. A client may ask for responses that long, by EDNS.
const MAX_DATAGRAM: usize = 65_507;

/// The longest packet that is read from the device, which has the default MTU.
const MTU: usize = 1500;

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

/// The thread that resolves a query which came over TCP, once that thread has been started.
type Resolver = Option<JoinHandle<Option<Vec<u8>>>>;

impl Forwarder {
    /// Serves `device` on a new thread, for as long as the process runs.
    pub fn start(device: OwnedFd, control: &Path, pool: Ipv4Net) -> anyhow::Result<()> {
        let forwarder = Arc::new(Self {
            device: device.into(),
            control: control.into(),
            pool,
        });
        let tcp_server = TcpNameServer::new(ADDRESS)?;
        thread::Builder::new().spawn(move || forwarder.serve(tcp_server))?;
        Ok(())
    }

    fn serve(self: Arc<Self>, mut tcp_server: TcpNameServer<Resolver>) -> io::Result<()> {
        let started = std::time::Instant::now();
        let now = || Instant::ZERO + started.elapsed();
        let mut buffer = [0; MTU];
        loop {
            let timeout =
                (tcp_server.deadline()).and_then(|at| Timespec::try_from(at - now()).ok());
            let mut watched = [PollFd::new(&self.device, PollFlags::IN)];
            if retry_on_intr(|| poll(&mut watched, timeout.as_ref()))? > 0 {
                let len = (&self.device).read(&mut buffer)?;
                let packet = buffer[..len].to_vec();
                match TcpNameServer::wants(ADDRESS, &packet) {
                    true => tcp_server.receive(now(), &packet),
                    false => _ = self.spawn(move |forwarder| forwarder.answer_udp(&packet)),
                }
            }
            tcp_server.serve(
                now(),
                &mut |query, _, resolver| self.answer_tcp(query, resolver),
                |packet| _ = (&self.device).write(packet),
            );
        }
    }

    /// Runs `work` on a new thread. Returns `None` if too many queries are in progress.
    fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<JoinHandle<T>> {
        // Each query's thread holds one reference, and the serving thread holds one more.
        let forwarder = (Arc::strong_count(self) <= MAX_QUERIES).then(|| self.clone())?;
        thread::Builder::new().spawn(move || work(&forwarder)).ok()
    }

    /// Starts to resolve a query that came over TCP, or returns the response if it is ready.
    fn answer_tcp(self: &Arc<Self>, query: &[u8], resolver: &mut Resolver) -> Answer {
        if let Some(finished) = resolver.take_if(|thread| thread.is_finished()) {
            return (finished.join().ok().flatten()).map_or(Answer::Never, Answer::Now);
        }
        if resolver.is_none() {
            let query = query.to_vec();
            *resolver = self.spawn(move |forwarder| forwarder.resolve(&query, ask_over_tcp));
        }
        resolver.as_ref().map_or(Answer::Never, |_| Answer::Later)
    }

    /// Writes the reply to one IP packet to the device. Returns `None` if the packet is dropped.
    fn answer_udp(&self, packet: &[u8]) -> Option<()> {
        let is_udp = |packet: &ip::Packet| packet.protocol == Protocol::Udp.ip_number();
        let packet = ip::Packet::parse(packet).ok().filter(is_udp)?;
        let (client, server) = (packet.source, packet.destination);
        let received = ip::pseudo_header(Protocol::Udp, client, server);
        let query = udp::Datagram::parse(packet.data, &received).ok()?;
        let response = udp::Datagram {
            source_port: query.destination_port,
            destination_port: query.source_port,
            data: &self.resolve(query.data, ask_over_udp)?,
        };
        let header = ip::Header {
            source: server,
            destination: client,
            protocol: packet.protocol,
        };
        let mut reply = vec![0; header.wire_len() + response.wire_len()];
        let sent = ip::pseudo_header(Protocol::Udp, server, client);
        response.emit(header.emit(&mut reply), &sent);
        (&self.device).write_all(&reply).ok()
    }

    /// The response to `query`, which is `SERVFAIL` if the daemon or the servers give none.
    /// Returns `None` if they give none and `query` is too short to hold a response code.
    fn resolve(&self, query: &[u8], query_server: QueryServer) -> Option<Vec<u8>> {
        let response = match DnsQuery::for_node(query, self.pool) {
            Some(query) => self.ask_daemon(query),
            None => ask_host_servers(query, query_server),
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

/// Sends a query to one name server, and waits for the response. The duration is the timeout of
/// each read and, over TCP, of connecting.
type QueryServer = fn(SocketAddr, &[u8], Duration) -> io::Result<Vec<u8>>;

/// Asks the host's name servers in turn, until one responds with neither `SERVFAIL` nor `REFUSED`.
/// Like glibc, this uses at most three servers, and 127.0.0.1 if none is listed. The list is read
/// each time, because it changes when the host joins another network.
fn ask_host_servers(query: &[u8], query_server: QueryServer) -> Option<Vec<u8>> {
    let settings = fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let mut servers = Vec::from_iter(name_servers(&settings).take(3));
    if servers.is_empty() {
        servers.push("127.0.0.1");
    }
    let timeout = TIMEOUT / servers.len() as u32;
    let mut last = None;
    // Unlike `str::parse`, `to_socket_addrs` accepts an IPv6 address with a scope.
    let address = |server: &str| (server, DnsQuery::PORT).to_socket_addrs().ok()?.next();
    for server in servers.into_iter().filter_map(address) {
        last = query_server(server, query, timeout).ok().or(last);
        let code = last
            .as_ref()
            .and_then(|response| Some(response.get(3)? & 0xf));
        if !matches!(code, None | Some(SERVER_FAILURE | REFUSED)) {
            break;
        }
    }
    last
}

fn ask_over_tcp(server: SocketAddr, query: &[u8], timeout: Duration) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect_timeout(&server, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    // Over TCP, each message is preceded by its length (RFC 1035 §4.2.2).
    stream.write_all(&[&(query.len() as u16).to_be_bytes(), query].concat())?;
    let mut len = [0; 2];
    stream.read_exact(&mut len)?;
    let mut response = vec![0; u16::from_be_bytes(len).into()];
    stream.read_exact(&mut response)?;
    Ok(response)
}

fn ask_over_udp(server: SocketAddr, query: &[u8], timeout: Duration) -> io::Result<Vec<u8>> {
    let any: IpAddr = match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0))?;
    socket.set_read_timeout(Some(timeout))?;
    socket.connect(server)?;
    socket.send(query)?;
    let mut response = [0; MAX_DATAGRAM];
    let len = socket.recv(&mut response)?;
    Ok(response[..len].to_vec())
}
