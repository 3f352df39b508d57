//! Floods a daemon with packets, and checks that it keeps serving with bounded memory and logging.
//! The packets stay on a bridge in the test's namespace.

use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use ipxcontrol::{ControlConnection, Reply, Request};
use ipxsock::{Host, Scope, TcpListener, TcpStream, UdpSocket};
use ipxtests::wire::{self, Address};
use ipxtests::{Lan, Node, TIMEOUT, accept, test_data};

const PORT: u16 = 7;
const MAX_RSS_KIB: u64 = 128_000_000 / 1024;

/// After this many frames, the test waits until the daemon has counted them. The TAP device queues
/// 1,000, so none is dropped.
const BURST: usize = 400;

/// `0000002a.020000000001`, which is node 1.
const SERVER: Address = [0, 0, 0, 0x2a, 2, 0, 0, 0, 0, 1];
const SERVER_IP: Ipv4Addr = Ipv4Addr::new(10, 92, 0, 1);

struct Fixture {
    listener: TcpListener,
    socket: UdpSocket,
    server: Node,
    client: Node,
    lan: Lan,
}

impl Fixture {
    fn new() -> Self {
        let lan = Lan::default();
        let [server, client] =
            [1, 2].map(|n| lan.node_with(n, &format!("ipv4=10.92.0.{n}/14"), &[]));
        let socket = server.client().bind(Scope::Unspec.port(PORT)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self {
            listener: server.listen(PORT),
            socket,
            server,
            client,
            lan,
        }
    }

    /// Sends `count` frames as fast as the daemon takes them, and checks that it still serves.
    /// `counter` names a counter that each frame increments, and `frame(n)` builds the nth frame.
    fn flood(&self, count: usize, counter: &str, mut frame: impl FnMut(u32) -> Vec<u8>) {
        let (tap, log) = (self.lan.add_tap(), self.server.daemon.stderr());
        let control = ControlConnection::open(&self.server.control).unwrap();
        let (before, end) = (read_counter(&control, counter), Instant::now() + TIMEOUT);
        for sent in 1..=count {
            tap.send(&frame(sent as u32)).unwrap();
            let is_due = sent % BURST == 0 || sent == count;
            while is_due && read_counter(&control, counter) < before + sent as u64 {
                assert!(Instant::now() < end, "{counter} fell short of {sent}");
            }
        }
        for host in [Host::Ipx(SERVER.into()), Host::Inet(SERVER_IP)] {
            self.connect(host);
            self.send_a_fragmented_datagram(host);
        }
        let peak = proc_status_field(&self.server, "VmHWM");
        println!("peak RSS after {count} of {counter}: {peak} KiB");
        assert!(peak < MAX_RSS_KIB);
        assert!(
            self.server.daemon.stderr().len() < log.len() + 2000,
            "{}",
            self.server.daemon.stderr()
        );
    }

    fn connect(&self, host: Host) -> [TcpStream; 2] {
        let mut client = self.client.client().connect(host.port(PORT)).unwrap();
        client.write_all(b"hello").unwrap();
        let (mut server, mut greeting) = (accept(&self.listener), [0; 5]);
        server.read_exact(&mut greeting).unwrap();
        assert_eq!(&greeting, b"hello");
        [client, server]
    }

    fn send_a_fragmented_datagram(&self, host: Host) {
        let data = test_data(60_000);
        let client = self.client.client().bind(Scope::Unspec.port(0)).unwrap();
        client.send_to(&data, host.port(PORT)).unwrap();
        let mut buffer = vec![0; 1 << 16];
        let (len, _) = self.socket.recv_from(&mut buffer).unwrap();
        assert!(buffer[..len] == data);
    }
}

/// Reads a counter of the node or of its link. Starting `ipx status` for each burst would be too
/// slow.
fn read_counter(control: &ControlConnection, name: &str) -> u64 {
    let answer = ipxcontrol::call(control.socket.as_fd(), &Request::Status);
    let Ok(Reply::Status(status)) = answer else {
        panic!("the daemon gave no status: {answer:?}");
    };
    let counter = status.counters.get(name);
    *counter.unwrap_or_else(|| &status.links[0].counters[name])
}

/// A number from the daemon's `/proc/PID/status`.
fn proc_status_field(node: &Node, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.daemon.id())).unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with(field))
        .expect(field);
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// The address of the nth host that does not exist.
fn absent_host(n: u32) -> Address {
    let [a, b, c, d] = n.to_be_bytes();
    [0, 0, 0, 0x2a, 2, 0x66, a, b, c, d]
}

fn absent_host_ip(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(SERVER_IP.to_bits() + 256 + n % 200_000)
}

fn ipv4_frame(packet: &[u8]) -> Vec<u8> {
    wire::ethernet_frame(absent_host(0), SERVER, wire::ETHER_TYPE_IPV4, packet)
}

fn syn(n: u32) -> Vec<u8> {
    wire::tcp_syn([1025, PORT], n, 1450)
}

fn ipx_syn(n: u32) -> Vec<u8> {
    wire::tcp_frame(absent_host(n), SERVER, &mut syn(n))
}

fn ipv4_syn(n: u32) -> Vec<u8> {
    ipv4_frame(&wire::tcp_over_ipv4(absent_host_ip(n), SERVER_IP, &syn(n)))
}

const FRAGMENT: [u8; 1456] = [0x55; 1456];

/// Each datagram gets four fragments with gaps between them. The last is near the end, so that
/// reassembly needs the largest buffer.
fn fragment_offset(n: u32) -> u16 {
    (n % 4) as u16 * 21_000
}

fn ipx_fragment(n: u32) -> Vec<u8> {
    let header = wire::Fragment {
        offset: fragment_offset(n),
        identification: n / 4,
        destination_socket: wire::UDP_SOCKET,
        datagram_len: u16::MAX,
    };
    let from = absent_host(header.identification % 1000);
    let sockets = [wire::UDP_SOCKET, wire::IPXF_SOCKET];
    wire::ipx_frame(from, SERVER, sockets, &header.with_data(&FRAGMENT))
}

fn ipv4_fragment(n: u32) -> Vec<u8> {
    let (more_fragments, datagram) = (0x2000, n / 4);
    let fragment = datagram << 16 | more_fragments | u32::from(fragment_offset(n) / 8);
    let from = absent_host_ip(datagram % 1000);
    ipv4_frame(&wire::ipv4_packet(
        from,
        SERVER_IP,
        wire::UDP,
        fragment,
        &FRAGMENT,
    ))
}

/// The handshakes never finish, so the server must answer nearly all of these with SYN cookies.
#[test]
fn half_open_syns_from_many_addresses() {
    let fixture = Fixture::new();
    fixture.flood(100_000, "tcpInSegs", ipx_syn);
    fixture.flood(100_000, "tcpInSegs", ipv4_syn);
    assert_eq!(fixture.server.counter("tcpInErrs"), 0);
    assert!(fixture.server.counter("tcpCookiesSent") > 190_000);
}

#[test]
fn fragments_that_never_complete() {
    let fixture = Fixture::new();
    let count = 300_000_000usize.div_ceil(FRAGMENT.len());
    fixture.flood(count, "ipxfReasmReqds", ipx_fragment);
    fixture.flood(count, "ipReasmReqds", ipv4_fragment);
    // After each of the two floods, the real client sent one fragmented datagram in each family.
    let whole = ["ipxfReasmOKs", "ipReasmOKs"].map(|name| fixture.server.counter(name));
    assert_eq!(whole, [2, 2], "only the client's");
}

#[test]
fn mangled_frames() {
    let fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(1791);
    fixture.flood(100_000, "ifInPkts", |n| {
        let kinds = [ipx_syn, ipv4_syn, ipx_fragment, ipv4_fragment];
        let mut frame = kinds[n as usize % 4](n);
        // Leave the MAC addresses alone, or the bridge would not deliver the frame.
        for _ in 0..random.usize(1..5) {
            let at = random.usize(12..62);
            frame[at] = random.u8(..);
        }
        if random.u8(..4) == 0 {
            frame.truncate(random.usize(20..frame.len()));
        }
        frame
    });
    for counter in [
        "ipxInHdrErrors",
        "ipInHdrErrors",
        "tcpInErrs",
        "ipxfReasmFails",
    ] {
        assert!(fixture.server.counter(counter) > 1000, "{counter}");
    }
}

#[test]
fn an_idle_daemon_does_not_wake() {
    let fixture = Fixture::new();
    let _open = [Host::Ipx(SERVER.into()), Host::Inet(SERVER_IP)].map(|host| fixture.connect(host));
    let activity = || {
        let switches = ["voluntary_ctxt_switches", "nonvoluntary_ctxt_switches"];
        let stat =
            std::fs::read_to_string(format!("/proc/{}/stat", fixture.server.daemon.id())).unwrap();
        let user_and_system_ticks: Vec<_> = stat.split(' ').skip(13).take(2).collect();
        (
            switches.map(|field| proc_status_field(&fixture.server, field)),
            user_and_system_ticks.join(" "),
        )
    };
    // Timers from the last exchange may still fire during the first few periods.
    let has_idle_period = (0..10).any(|_| {
        let before = activity();
        std::thread::sleep(Duration::from_secs(2));
        activity() == before
    });
    assert!(has_idle_period);
}
