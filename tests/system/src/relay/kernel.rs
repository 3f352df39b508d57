//! A Linux host whose only link is a TUN device, for using Linux's TCP as a peer.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};

use socket2::{Domain, Socket, Type};
use tun_tap::{Iface, Mode};

use crate::{Namespace, Run, set_timeouts};

/// Linux's sockets always use this congestion control, whatever the machine's default is.
const CONGESTION: &[u8] = b"cubic";

/// A Linux host whose only link is a TUN device. The test forwards that device's packets.
pub struct Kernel {
    /// The host's namespace.
    pub namespace: Namespace,
    address: Ipv4Addr,
    peer: Ipv4Addr,
}

impl Kernel {
    /// Creates the host, and returns it with its TUN device, which leads to `peer`.
    pub fn new(address: Ipv4Addr, peer: Ipv4Addr, mtu: usize) -> (Self, Iface) {
        let namespace = Namespace::default();
        let tun = namespace.enter(|| Iface::without_packet_info("tun0", Mode::Tun).unwrap());
        // The long transmit queue ensures that only the relay drops packets. Without saved TCP
        // metrics, one connection does not influence the next.
        let script = format!(
            "ip address add {address} peer {peer} dev tun0
             ip link set tun0 mtu {mtu} txqueuelen 10000 up
             echo 1 > /proc/sys/net/ipv4/tcp_no_metrics_save"
        );
        namespace.shell(&script).succeeds();
        namespace.switch_offloads_off("tun0");
        let kernel = Self {
            namespace,
            address,
            peer,
        };
        (kernel, tun)
    }

    fn socket(&self) -> Socket {
        let open = || Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let socket = self.namespace.enter(open);
        (socket.set_tcp_congestion(CONGESTION))
            .expect("the kernel needs CUBIC: modprobe tcp_cubic");
        set_timeouts(&socket);
        socket
    }

    /// Listens on `port`.
    pub fn listen(&self, port: u16) -> TcpListener {
        let socket = self.socket();
        (socket.bind(&SocketAddr::from((self.address, port)).into())).unwrap();
        socket.listen(1).unwrap();
        socket.into()
    }

    /// Connects to `port` on the peer, at the other end of the link.
    pub fn connect(&self, port: u16) -> TcpStream {
        let socket = self.socket();
        (socket.connect(&SocketAddr::from((self.peer, port)).into())).unwrap();
        assert!(socket.tcp_congestion().unwrap().starts_with(CONGESTION));
        socket.into()
    }
}
