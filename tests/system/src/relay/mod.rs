//! Links that can be made bad, with Linux's TCP as the peer or between nodes.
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
use self::impair::Lane;
pub use self::impair::{Impairment, LinkStats};
pub use self::kernel::Kernel;
use self::translate::{Names, Translator, is_tcp};
use crate::{Lan, Node, wire};

const LINUX_IP: Ipv4Addr = Ipv4Addr::new(10, 91, 0, 1);
const FAR_IP: Ipv4Addr = Ipv4Addr::new(10, 91, 0, 2);
const LINUX_IPX: &str = "0000002a.0200000000aa";

/// How much longer the IPX header is than IPv4's. Linux's MTU is smaller by that, for the same MSS.
const HEADER_GROWTH: usize = 10;

/// How many packets one device may deliver before the other gets its turn.
const BATCH: usize = 64;

/// A Linux host and the thread that carries its packets.
pub struct Relay {
    /// The host.
    pub linux: Kernel,
    /// The thread ends when this is closed.
    running: PipeWriter,
    thread: JoinHandle<[LinkStats; 2]>,
}

impl Relay {
    /// Joins a new Linux host to `node`, whose link has this `mtu`.
    pub fn to_node(lan: &Lan, node: &Node, mtu: usize, impairment: Impairment) -> Self {
        let [linux, stack] = [(LINUX_IP, LINUX_IPX), (FAR_IP, &node.address)].map(|(ip, ipx)| {
            let ipx = wire::address(ipx);
            Names { ip, ipx }
        });
        let far = End::new(lan.add_tap(), Some(Translator::new(linux, stack, mtu)));
        Self::start(far, mtu, impairment)
    }

    /// Joins a new Linux host to a second one, which stands where a node would.
    pub fn to_kernel(mtu: usize, impairment: Impairment) -> (Self, Kernel) {
        let (far, tun) = Kernel::new(FAR_IP, LINUX_IP, mtu - HEADER_GROWTH);
        (Self::start(End::new(tun, None), mtu, impairment), far)
    }

    fn start(far: End, mtu: usize, impairment: Impairment) -> Self {
        let (linux, tun) = Kernel::new(LINUX_IP, FAR_IP, mtu - HEADER_GROWTH);
        let (stop, running) = std::io::pipe().unwrap();
        let ends = [End::new(tun, None), far];
        Self {
            linux,
            running,
            thread: std::thread::spawn(move || carry(ends, impairment, &stop)),
        }
    }

    /// A port of the Linux host, as a node sees it.
    pub fn endpoint(&self, port: u16) -> Endpoint {
        Host::Ipx(LINUX_IPX.parse().unwrap()).port(port)
    }

    /// Stops, and tells what became of the packets from the Linux host and of those to it.
    ///
    /// # Panics
    ///
    /// If the node sent a frame that it should not have.
    pub fn finish(self) -> [LinkStats; 2] {
        drop(self.running);
        self.thread.join().expect("the relay refused a frame")
    }
}

/// A device that gives and takes packets.
struct End {
    device: Iface,
    translator: Option<Translator>,
    /// Which packets pass, if none is translated.
    carries: fn(&[u8]) -> bool,
}

impl End {
    fn new(device: Iface, translator: Option<Translator>) -> Self {
        device.set_non_blocking().unwrap();
        Self {
            device,
            translator,
            carries: is_tcp,
        }
    }

    fn read_into(&self, lane: &mut Lane, buffer: &mut [u8]) {
        for _ in 0..BATCH {
            let bytes = match self.device.recv(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                len => &buffer[..len.unwrap()],
            };
            let packet = match &self.translator {
                Some(translator) => translator.packet_for(bytes),
                None => (self.carries)(bytes).then(|| bytes.to_vec()),
            };
            if let Some(packet) = packet {
                lane.send(Instant::now(), packet);
            }
        }
    }

    fn write_from(&mut self, lane: &mut Lane) {
        while let Some(mut packet) = lane.arrived(Instant::now()) {
            if let Some(translator) = &mut self.translator {
                packet = translator.frame_for(&mut packet);
            }
            self.device.send(&packet).unwrap();
        }
    }
}

impl AsFd for End {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the device keeps its descriptor open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.device.as_raw_fd()) }
    }
}

fn carry(mut ends: [End; 2], impairment: Impairment, stop: &PipeReader) -> [LinkStats; 2] {
    // Each direction has its own dice, so the nth packet's fate does not depend on timing.
    let mut random = fastrand::Rng::with_seed(impairment.seed);
    let mut lanes = [(); 2].map(|()| Lane::new(impairment, random.fork()));
    let mut buffer = vec![0; 1 << 16];
    loop {
        let next = lanes.iter().filter_map(Lane::next_arrival).min();
        let timeout = next.map(|next| next.saturating_duration_since(Instant::now()).into());
        let watched = [stop.as_fd(), ends[0].as_fd(), ends[1].as_fd()];
        let mut watched = watched.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if ppoll(&mut watched, timeout, None).is_ok() && watched[0].any() == Some(true) {
            return lanes.map(|lane| lane.tally);
        }
        for (from, lane) in lanes.iter_mut().enumerate() {
            ends[from].read_into(lane, &mut buffer);
            ends[1 - from].write_from(lane);
        }
    }
}
