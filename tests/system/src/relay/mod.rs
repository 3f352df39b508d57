//! Links with seeded loss, reordering, duplication and delay.
//!
//! A [`Relay`] connects Linux's TCP to a node, by translating between IPv4 and IPX, or to a second
//! Linux host for comparison. A [`Cable`] connects two bridges. (It is unrelated to the process
//! `ipx-relay`.) An [`Impairment`] describes the faults of either, and `forward` is the loop that
//! moves the packets.
//!
//! ```text
//! Linux ─ TUN ─ impair ─ translate ─ TAP ─ bridge ─ ipxtap      Relay::to_node
//! Linux ─ TUN ─ impair ─ TUN ─ Linux                            Relay::to_kernel
//! bridge ─ TAP ─ impair ─ TAP ─ bridge                          Cable::join
//! ```

mod cable;
mod impair;
mod kernel;
mod translate;

use std::io::{ErrorKind, PipeReader, PipeWriter};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::thread::JoinHandle;
use std::time::Instant;

use ipxsock::{Endpoint, Host};
use nix::poll::{PollFd, PollFlags, ppoll};
use tun_tap::Iface;

pub use self::cable::Cable;
use self::impair::DelayQueue;
pub use self::impair::{Impairment, LinkStats};
pub use self::kernel::Kernel;
use self::translate::{Addresses, Translator, is_tcp};
use crate::{Lan, Node, wire};

const LINUX_IP: Ipv4Addr = Ipv4Addr::new(10, 91, 0, 1);
/// The address of Linux's peer, which is the node or the second Linux host.
const FAR_IP: Ipv4Addr = Ipv4Addr::new(10, 91, 0, 2);
/// The IPX address that the translator gives the Linux host.
const LINUX_IPX: &str = "0000002a.0200000000aa";

/// An IPX header is this much longer than an IPv4 header. Linux gets an MTU that is smaller by the
/// same amount, so that both sides have the same MSS.
const EXTRA_HEADER_LEN: usize = 10;

/// The most packets to read from one device before serving the other.
const BATCH: usize = 64;

/// A Linux host, and the thread that forwards its packets.
pub struct Relay {
    /// The Linux host.
    pub linux: Kernel,
    /// Closing this pipe stops the thread.
    running: PipeWriter,
    thread: JoinHandle<[LinkStats; 2]>,
}

impl Relay {
    /// Joins a new Linux host to `node`, whose link has this `mtu`.
    pub fn to_node(lan: &Lan, node: &Node, mtu: usize, impairment: Impairment) -> Self {
        let [linux, stack] = [(LINUX_IP, LINUX_IPX), (FAR_IP, &node.address)].map(|(ip, ipx)| {
            let ipx = wire::address(ipx);
            Addresses { ip, ipx }
        });
        let far = Port::new(lan.add_tap(), Some(Translator::new(linux, stack, mtu)));
        Self::start(far, mtu, impairment)
    }

    /// Joins a new Linux host to a second one, which takes the place of the node.
    pub fn to_kernel(mtu: usize, impairment: Impairment) -> (Self, Kernel) {
        let (far, tun) = Kernel::new(FAR_IP, LINUX_IP, mtu - EXTRA_HEADER_LEN);
        (Self::start(Port::new(tun, None), mtu, impairment), far)
    }

    fn start(far: Port, mtu: usize, impairment: Impairment) -> Self {
        let (linux, tun) = Kernel::new(LINUX_IP, FAR_IP, mtu - EXTRA_HEADER_LEN);
        let (stop, running) = std::io::pipe().unwrap();
        let ports = [Port::new(tun, None), far];
        Self {
            linux,
            running,
            thread: std::thread::spawn(move || forward(ports, impairment, &stop)),
        }
    }

    /// The IPX endpoint at which a node reaches this TCP port of the Linux host.
    pub fn endpoint(&self, port: u16) -> Endpoint {
        Host::Ipx(LINUX_IPX.parse().unwrap()).port(port)
    }

    /// Stops the relay, and returns the statistics for packets from the Linux host and to it.
    ///
    /// # Panics
    ///
    /// If the node sent an invalid frame.
    pub fn finish(self) -> [LinkStats; 2] {
        drop(self.running);
        self.thread.join().expect("the relay refused a frame")
    }
}

/// One of the two devices that packets are forwarded between.
struct Port {
    device: Iface,
    translator: Option<Translator>,
    /// Selects the packets to forward, if there is no translator.
    filter: fn(&[u8]) -> bool,
}

impl Port {
    fn new(device: Iface, translator: Option<Translator>) -> Self {
        device.set_non_blocking().unwrap();
        Self {
            device,
            translator,
            filter: is_tcp,
        }
    }

    fn read_into(&self, queue: &mut DelayQueue, buffer: &mut [u8]) {
        for _ in 0..BATCH {
            let bytes = match self.device.recv(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                len => &buffer[..len.unwrap()],
            };
            let packet = match &self.translator {
                Some(translator) => translator.packet_for(bytes),
                None => (self.filter)(bytes).then(|| bytes.to_vec()),
            };
            if let Some(packet) = packet {
                queue.send(Instant::now(), packet);
            }
        }
    }

    fn write_from(&mut self, queue: &mut DelayQueue) {
        while let Some(mut packet) = queue.arrived(Instant::now()) {
            if let Some(translator) = &mut self.translator {
                packet = translator.frame_for(&mut packet);
            }
            self.device.send(&packet).unwrap();
        }
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the device keeps its descriptor open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.device.as_raw_fd()) }
    }
}

/// Forwards packets in both directions until the other end of `stop` is closed.
fn forward(mut ports: [Port; 2], impairment: Impairment, stop: &PipeReader) -> [LinkStats; 2] {
    // Each direction has its own generator, so that what happens to its nth packet does not depend
    // on timing.
    let mut random = fastrand::Rng::with_seed(impairment.seed);
    let mut queues = [(); 2].map(|()| DelayQueue::new(impairment, random.fork()));
    let mut buffer = vec![0; 1 << 16];
    loop {
        let next = queues.iter().filter_map(DelayQueue::next_arrival).min();
        let timeout = next.map(|next| next.saturating_duration_since(Instant::now()).into());
        let watched = [stop.as_fd(), ports[0].as_fd(), ports[1].as_fd()];
        let mut watched = watched.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if ppoll(&mut watched, timeout, None).is_ok() && watched[0].any() == Some(true) {
            return queues.map(|queue| queue.stats);
        }
        for (from, queue) in queues.iter_mut().enumerate() {
            ports[from].read_into(queue, &mut buffer);
            ports[1 - from].write_from(queue);
        }
    }
}
