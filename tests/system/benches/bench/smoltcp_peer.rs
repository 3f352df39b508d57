//! Measures smoltcp, another userspace TCP/IP stack in Rust, for comparison. Its application runs
//! inside the stack's loop, so its data crosses no socket.

use std::os::fd::AsRawFd;
use std::time::Instant;

use ipxtests::{Lan, Run};
use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::phy::{self, Device, DeviceCapabilities, Loopback, Medium, TunTapInterface};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer};
use smoltcp::time::{Duration, Instant as SmolInstant};
use smoltcp::wire::{EthernetAddress, IpAddress, IpCidr};

use crate::settings::DURATION;

const PORT: u16 = 5001;
const BUFFER: usize = 1 << 20;
static DATA: [u8; 1 << 16] = [0; 1 << 16];

fn address(number: u8) -> IpAddress {
    IpAddress::v4(10, 91, 0, number)
}

struct Host {
    interface: Interface,
    sockets: SocketSet<'static>,
}

impl Host {
    fn new(number: u8, device: &mut impl Device) -> Self {
        let config = Config::new(EthernetAddress([2, 0, 0, 0, 0, number]).into());
        let mut interface = Interface::new(config, device, SmolInstant::now());
        interface.update_ip_addrs(|all| all.push(IpCidr::new(address(number), 24)).unwrap());
        Self {
            interface,
            sockets: SocketSet::new(Vec::new()),
        }
    }

    /// Connects to host number `server`, or listens if that is `None`.
    fn open(&mut self, server: Option<u8>) -> SocketHandle {
        let mut socket = Socket::new(
            SocketBuffer::new(vec![0; BUFFER]),
            SocketBuffer::new(vec![0; BUFFER]),
        );
        socket.set_congestion_control(CongestionControl::Cubic);
        match server {
            Some(server) => socket
                .connect(self.interface.context(), (address(server), PORT), 50_000)
                .unwrap(),
            None => socket.listen(PORT).unwrap(),
        }
        self.sockets.add(socket)
    }

    /// Polls until nothing is left to send. smoltcp's `poll` sends only one segment per socket,
    /// however many are ready.
    fn poll(&mut self, device: &mut impl Device) {
        let (now, sockets) = (SmolInstant::now(), &mut self.sockets);
        self.interface.poll(now, device, sockets);
        while self.interface.poll_egress(now, device, sockets) == PollResult::SocketStateChanged {}
    }

    fn write(&mut self, socket: SocketHandle) {
        while self
            .sockets
            .get_mut::<Socket>(socket)
            .send_slice(&DATA)
            .is_ok_and(|len| len > 0)
        {}
    }

    fn read(&mut self, socket: SocketHandle, buffer: &mut [u8]) -> usize {
        let socket = self.sockets.get_mut::<Socket>(socket);
        std::iter::from_fn(|| socket.recv_slice(buffer).ok().filter(|&len| len > 0)).sum()
    }
}

/// Mbit/s between two threads, each on a TAP device of the bridge.
pub fn on_taps() -> f64 {
    let lan = Lan::default();
    let serve = |number: u8, server: Option<u8>| {
        lan.host.enter(|| {
            let mut tap = TunTapInterface::new(&format!("tap{number}"), Medium::Ethernet).unwrap();
            lan.host
                .shell(&format!("ip link set tap{number} master br0 up"))
                .succeeds();
            let mut host = Host::new(number, &mut tap);
            let (socket, mut bytes, mut buffer) = (host.open(server), 0, vec![0; DATA.len()]);
            let (opened, mut connected_at) = (Instant::now(), None);
            while opened.elapsed() < DURATION * 3
                && connected_at
                    .is_none_or(|connected_at: Instant| connected_at.elapsed() < DURATION)
            {
                host.poll(&mut tap);
                match server {
                    Some(_) => host.write(socket),
                    None => bytes += host.read(socket, &mut buffer),
                }
                if host.sockets.get::<Socket>(socket).may_send() {
                    connected_at.get_or_insert_with(Instant::now);
                }
                let delay = host.interface.poll_delay(SmolInstant::now(), &host.sockets);
                phy::wait(
                    tap.as_raw_fd(),
                    Some(delay.unwrap_or(Duration::from_millis(10))),
                )
                .unwrap();
            }
            bytes as f64 * 8e-6 / DURATION.as_secs_f64()
        })
    };
    std::thread::scope(|scope| {
        scope.spawn(|| serve(1, Some(2)));
        serve(2, None)
    })
}

/// smoltcp's loopback device, with Ethernet's MTU and with checksums turned on.
struct EthernetLoopback(Loopback);

impl Device for EthernetLoopback {
    type RxToken<'a> = <Loopback as Device>::RxToken<'a>;
    type TxToken<'a> = <Loopback as Device>::TxToken<'a>;

    fn receive(&mut self, now: SmolInstant) -> Option<(Self::RxToken<'_>, Self::TxToken<'_>)> {
        self.0.receive(now)
    }

    fn transmit(&mut self, now: SmolInstant) -> Option<Self::TxToken<'_>> {
        self.0.transmit(now)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        // smoltcp's MTU includes the 14-byte Ethernet header.
        capabilities.max_transmission_unit = 1514;
        capabilities
    }
}

/// Mbit/s with both ends on one thread.
pub fn in_memory() -> f64 {
    let mut device = EthernetLoopback(Loopback::new(Medium::Ethernet));
    let mut host = Host::new(1, &mut device);
    let [server, client] = [None, Some(1)].map(|server| host.open(server));
    let (start, mut bytes, mut buffer) = (Instant::now(), 0, vec![0; DATA.len()]);
    while start.elapsed() < DURATION {
        host.write(client);
        host.poll(&mut device);
        bytes += host.read(server, &mut buffer);
    }
    bytes as f64 * 8e-6 / start.elapsed().as_secs_f64()
}
