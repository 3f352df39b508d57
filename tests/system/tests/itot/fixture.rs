//! The test fixture: hosts on each network layer, and a peer that sends raw packets.
//!
//! A TPDU is one packet of ISO transport, and a TPKT is the 4-byte header that frames it on TCP. A
//! *reference* is the number by which one end identifies a connection.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::Arc;
use std::thread;

use ipxitot::{Address, Connection, Expedited, Listener, Options, PORT};
use ipxsock::Scope;
use ipxtests::{Lan, Node, Process, Run, TIMEOUT, built, set_timeouts};
use socket2::{Domain, Socket, Type};

use crate::tpdus::{CONNECT_CONFIRM, PEER, bytes, connect_request, option_bits, tpkt};

/// The network protocol under TCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layer {
    Ipv4,
    Ipv6,
    Ipx,
}

#[derive(Clone, Copy)]
pub enum Host {
    Server,
    Client,
    /// A third host. It is not distinct on IPv6, which has only one loopback address.
    Other,
}

/// A server, a client and a third host on one [`Layer`]. On IP they are loopback addresses.
pub struct Site {
    pub layer: Layer,
    pub lan: Lan,
    /// The daemons, indexed by [`Host`]. Empty unless the layer is IPX.
    pub nodes: Vec<Node>,
}

impl Layer {
    /// Runs `test` on a thread in the site's network namespace. Threads that it starts inherit the
    /// namespace.
    pub fn run(self, test: impl FnOnce(&Site) + Send) {
        let lan = Lan::default();
        let numbers = (1..=3).filter(|_| self == Self::Ipx);
        let site = Site {
            layer: self,
            nodes: numbers.map(|number| lan.node(number)).collect(),
            lan,
        };
        println!("over {self:?}");
        site.lan.host.enter(|| test(&site));
    }
}

pub fn on_every_layer(test: impl Fn(&Site) + Sync) {
    for layer in [Layer::Ipv4, Layer::Ipv6, Layer::Ipx] {
        layer.run(&test);
    }
}

impl Site {
    /// The address at which `from` reaches this port on `of`.
    pub fn address(&self, from: Host, of: Host, port: u16) -> Address {
        match self.layer {
            Layer::Ipv4 => {
                let last = if let Host::Other = of { 2 } else { 1 };
                Address::Ip((Ipv4Addr::new(127, 0, 0, last), port).into())
            }
            Layer::Ipv6 => Address::Ip((Ipv6Addr::LOCALHOST, port).into()),
            Layer::Ipx => {
                let client = self.nodes[from as usize].client();
                let host = client.resolve(&self.nodes[of as usize].address).unwrap();
                Address::Ipx(Arc::new(client), host.port(port))
            }
        }
    }

    pub fn server(&self) -> Address {
        self.address(Host::Client, Host::Server, PORT)
    }

    /// Starts a listener that agrees to every option.
    pub fn listen(&self) -> Listener {
        let mut options = Options::listener();
        (options.expedited, options.timeout) = (Expedited::Reverse, TIMEOUT);
        self.listen_with(options)
    }

    pub fn listen_with(&self, options: Options) -> Listener {
        Listener::bind(&self.address(Host::Server, Host::Server, PORT), options).unwrap()
    }

    /// Opens a connection, and returns the client's end and the server's.
    pub fn pair(&self, listener: &Listener, options: Options) -> [Connection; 2] {
        let ends = thread::scope(|scope| {
            let answer = scope.spawn(|| listener.next_call().unwrap().accept(&[]));
            let client = Connection::connect(&self.server(), options, &[]);
            [client, answer.join().unwrap()].map(Result::unwrap)
        });
        ends.iter().for_each(|end| end.set_timeout(Some(TIMEOUT)));
        ends
    }

    /// The command `ipx itot` with these arguments. On IP it runs without a daemon.
    pub fn itot(&self, host: Host, words: &str) -> Command {
        let mut command = match self.nodes.get(host as usize) {
            Some(node) => node.ipx(&[]),
            None => self.lan.host.command(built("ipx")),
        };
        command.arg("itot").args(words.split_whitespace());
        command
    }

    pub fn listen_command(&self, flags: &str) -> Command {
        let endpoint = match self.layer {
            Layer::Ipx => format!("ipx:{PORT}"),
            _ => self.server().to_string(),
        };
        self.itot(Host::Server, &format!("listen {flags} {endpoint}"))
    }

    pub fn start_listener(&self, flags: &str) -> Process {
        self.listen_command(flags).start().wait_for("listening")
    }

    pub fn connect_command(&self, flags: &str) -> Command {
        self.itot(Host::Client, &format!("connect {flags} {}", self.server()))
    }

    /// What `ipx itot connect --hex` prints for these lines.
    #[track_caller]
    pub fn exchange(&self, flags: &str, lines: &str) -> String {
        let mut command = self.connect_command(&format!("--hex {flags}"));
        String::from_utf8(command.start_with_input(lines.as_bytes()).succeeds()).unwrap()
    }

    /// Opens a plain TCP connection from one host to `port` on another.
    pub fn raw(&self, from: Host, to: Host, port: u16) -> RawPeer {
        match (self.address(from, from, 0), self.address(from, to, port)) {
            (Address::Ip(local), Address::Ip(remote)) => {
                let socket = Socket::new(Domain::for_address(remote), Type::STREAM, None).unwrap();
                socket.bind(&local.into()).unwrap();
                socket.connect(&remote.into()).unwrap();
                RawPeer::new(socket)
            }
            (_, Address::Ipx(client, remote)) => RawPeer::new(client.connect(remote).unwrap()),
            _ => unreachable!(),
        }
    }

    pub fn raw_client(&self) -> RawPeer {
        self.raw(Host::Client, Host::Server, PORT)
    }

    /// Listens as the server. The returned function accepts one connection, and also gives the
    /// client's port.
    pub fn raw_server(&self) -> Box<dyn FnOnce() -> (RawPeer, u16)> {
        match self.address(Host::Server, Host::Server, PORT) {
            Address::Ip(local) => {
                let listener = std::net::TcpListener::bind::<SocketAddr>(local).unwrap();
                set_timeouts(&listener);
                Box::new(move || {
                    let (stream, peer) = listener.accept().unwrap();
                    (RawPeer::new(stream), peer.port())
                })
            }
            Address::Ipx(client, _) => {
                let listener = client.listen(Scope::Unspec.port(PORT)).unwrap();
                Box::new(move || {
                    let stream = ipxtests::accept(&listener);
                    (RawPeer::new(&stream), stream.peer_addr().port)
                })
            }
            _ => unreachable!(),
        }
    }
}

/// One end of a TCP connection, on which a test sends and checks TPDUs that it writes in hex.
pub struct RawPeer(pub Socket);

impl RawPeer {
    fn new(socket: impl AsFd) -> Self {
        set_timeouts(&socket);
        Self(socket.as_fd().try_clone_to_owned().unwrap().into())
    }

    /// Writes these bytes as they are, without a TPKT header.
    pub fn writes_hex(&mut self, stream: &str) {
        self.0.write_all(&bytes(stream)).unwrap();
    }

    /// Sends one TPDU in a TPKT.
    pub fn sends(&mut self, tpdu: &str) {
        self.0.write_all(&tpkt(&bytes(tpdu))).unwrap();
    }

    /// The next TPDU.
    #[track_caller]
    pub fn next_tpdu(&mut self) -> Vec<u8> {
        let mut header = [0; 4];
        self.0.read_exact(&mut header).unwrap();
        // A TPKT has version 3, a reserved byte, and a length that includes these four bytes.
        assert_eq!(header[..2], [3, 0]);
        let mut tpdu = vec![0; usize::from(u16::from_be_bytes([header[2], header[3]])) - 4];
        self.0.read_exact(&mut tpdu).unwrap();
        tpdu
    }

    #[track_caller]
    pub fn expects(&mut self, tpdu: &str) {
        assert_eq!(hex::encode(self.next_tpdu()), tpdu.replace(' ', ""));
    }

    /// Reads a connect request (CR) or confirm (CC) with this type code, and returns its sender's
    /// reference.
    #[track_caller]
    pub fn expects_connect(&mut self, code: u8) -> u16 {
        let tpdu = self.next_tpdu();
        assert_eq!(tpdu[1], code);
        u16::from_be_bytes([tpdu[4], tpdu[5]])
    }

    /// Connects with the reference [`PEER`], and returns the server's reference.
    #[track_caller]
    pub fn connects(&mut self, class: u8, options: u8) -> u16 {
        self.sends(&connect_request(PEER, class, &[&option_bits(options)]));
        self.expects_connect(CONNECT_CONFIRM)
    }

    #[track_caller]
    pub fn expects_close(&mut self) {
        match self.0.read(&mut [0; 64]).map_err(|error| error.kind()) {
            Ok(0) | Err(ErrorKind::ConnectionReset) => {}
            other => panic!("the connection goes on: {other:?}"),
        }
    }
}
