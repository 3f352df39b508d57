//! Two IPv4 stacks, Linux and smoltcp, as echo servers on the bridge. Each is behind a
//! [`Translator`], which puts it on IPX.

use std::collections::VecDeque;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;

use ipxtests::relay::Kernel;
use ipxtests::{Lan, Node, Process, Run};
use smoltcp::iface::{Config, Interface, SocketSet};
use smoltcp::phy::{self, DeviceCapabilities, Medium};
use smoltcp::socket::{Socket, tcp, udp};
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{HardwareAddress, IpCidr};
use tun_tap::Iface;

use super::translator::{IP_MTU, NODE_IP, PEER_IP, Translator};

const ECHO_PORT: u16 = 7;

/// A running peer. Dropping it ends its thread.
pub struct Peer {
    _is_running: Arc<()>,
    _server: Option<Process>,
}

/// Calls `step` on a new thread, with the TAP device and the translator, until the peer is dropped.
fn start(
    lan: &Lan,
    node: &Node,
    server: Option<Process>,
    mut step: impl FnMut(&Iface, &mut Translator) + Send + 'static,
) -> Peer {
    let (tap, mut translator) = (lan.add_tap(), Translator::new(&node.address));
    tap.set_non_blocking().unwrap();
    let is_running = Arc::new(());
    let watcher = Arc::downgrade(&is_running);
    thread::spawn(move || {
        while watcher.strong_count() > 0 {
            phy::wait(tap.as_raw_fd(), Some(Duration::from_millis(2))).unwrap();
            step(&tap, &mut translator);
        }
    });
    Peer {
        _is_running: is_running,
        _server: server,
    }
}

/// The packets that are waiting on a device.
fn read_all(device: &Iface) -> impl Iterator<Item = Vec<u8>> {
    let mut buffer = [0; 2048];
    std::iter::from_fn(move || {
        device
            .recv(&mut buffer)
            .ok()
            .map(|len| buffer[..len].to_vec())
    })
}

fn send_all(tap: &Iface, frames: Vec<Vec<u8>>) {
    for frame in frames {
        tap.send(&frame).unwrap();
    }
}

pub fn linux(lan: &Lan, node: &Node) -> Peer {
    let (kernel, tun) = Kernel::new(PEER_IP, NODE_IP, IP_MTU);
    tun.set_non_blocking().unwrap();
    let mut python = kernel.namespace.command("python3");
    python.args(["-c", include_str!("../programs/echo_server.py")]);
    start(
        lan,
        node,
        Some(python.start().wait_for("ready")),
        move |tap, translator| {
            for packet in read_all(tap).filter_map(|frame| translator.packet_for(&frame)) {
                tun.send(&packet).unwrap();
            }
            read_all(&tun).for_each(|packet| send_all(tap, translator.frames_for(&packet)));
        },
    )
}

/// smoltcp with one TCP socket, whose buffers hold 536 bytes.
pub fn smoltcp(lan: &Lan, node: &Node) -> Peer {
    let mut device = Queues::default();
    let mut interface = Interface::new(
        Config::new(HardwareAddress::Ip),
        &mut device,
        Instant::now(),
    );
    interface.update_ip_addrs(|all| all.push(IpCidr::new(PEER_IP.into(), 24)).unwrap());
    let mut sockets = SocketSet::new(Vec::new());
    let buffer = || udp::PacketBuffer::new(vec![udp::PacketMetadata::EMPTY; 8], vec![0; 4096]);
    let mut datagrams = udp::Socket::new(buffer(), buffer());
    datagrams.bind(ECHO_PORT).unwrap();
    sockets.add(datagrams);
    sockets.add(listener());

    start(lan, node, None, move |tap, translator| {
        (device.incoming).extend(read_all(tap).filter_map(|frame| translator.packet_for(&frame)));
        interface.poll(Instant::now(), &mut device, &mut sockets);
        for (_, socket) in sockets.iter_mut() {
            match socket {
                Socket::Tcp(socket) => echo_stream(socket),
                Socket::Udp(socket) => echo_datagrams(socket),
            }
        }
        interface.poll(Instant::now(), &mut device, &mut sockets);
        for packet in device.outgoing.drain(..) {
            send_all(tap, translator.frames_for(&packet));
        }
    })
}

fn listener() -> tcp::Socket<'static> {
    let buffer = || tcp::SocketBuffer::new(vec![0; 536]);
    let mut socket = tcp::Socket::new(buffer(), buffer());
    socket.listen(ECHO_PORT).unwrap();
    socket
}

fn echo_stream(socket: &mut tcp::Socket<'static>) {
    let mut buffer = vec![0; socket.send_capacity() - socket.send_queue()];
    if let Ok(len @ 1..) = socket.recv_slice(&mut buffer) {
        socket.send_slice(&buffer[..len]).unwrap();
    }
    match socket.state() {
        tcp::State::CloseWait if !socket.can_recv() => socket.close(),
        tcp::State::Closed => *socket = listener(),
        _ => {}
    }
}

fn echo_datagrams(socket: &mut udp::Socket) {
    while let Ok((data, sender)) = socket.recv().map(|(data, sender)| (data.to_vec(), sender)) {
        // smoltcp is built without fragmentation. The IPv4 and UDP headers take 28 bytes.
        if data.len() <= IP_MTU - 28 {
            socket.send_slice(&data, sender).unwrap();
        }
    }
}

/// A device for smoltcp whose packets are in memory.
#[derive(Default)]
struct Queues {
    incoming: VecDeque<Vec<u8>>,
    outgoing: Vec<Vec<u8>>,
}

struct Incoming(Vec<u8>);
struct Outgoing<'a>(&'a mut Vec<Vec<u8>>);

impl phy::Device for Queues {
    type RxToken<'a> = Incoming;
    type TxToken<'a> = Outgoing<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Incoming, Outgoing<'_>)> {
        Some((
            Incoming(self.incoming.pop_front()?),
            Outgoing(&mut self.outgoing),
        ))
    }

    fn transmit(&mut self, _: Instant) -> Option<Outgoing<'_>> {
        Some(Outgoing(&mut self.outgoing))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, IP_MTU);
        capabilities
    }
}

impl phy::RxToken for Incoming {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Outgoing<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, fill: F) -> R {
        let mut packet = vec![0; len];
        let result = fill(&mut packet);
        self.0.push(packet);
        result
    }
}
