//! Just enough of ONC RPC (RFC 5531) to call version 3 programs over UDP.

use ipxsock::{Host, Scope, UdpSocket};
use ipxtests::{Node, TIMEOUT};

pub struct Client {
    socket: UdpSocket,
    server: Host,
    xid: u32,
}

impl Client {
    pub fn new(from: &Node, to: &Node) -> Self {
        let socket = from.client().bind(Scope::Unspec.port(700)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let server = from.client().resolve(&to.name()).unwrap();
        Self {
            socket,
            server,
            xid: 0,
        }
    }

    /// Calls as root, requires success from both RPC and the procedure, and returns the rest.
    pub fn call(
        &mut self,
        (program, port): (u32, u16),
        procedure: u32,
        arguments: &[u8],
    ) -> Vec<u8> {
        self.xid += 1;
        let header = [self.xid, 0, 2, program, 3, procedure];
        let auth_sys_and_no_verifier = [1, 20, 0, 0, 0, 0, 0, 0, 0];
        let words = header.into_iter().chain(auth_sys_and_no_verifier);
        let call: Vec<u8> = words
            .flat_map(u32::to_be_bytes)
            .chain(arguments.iter().copied())
            .collect();
        self.socket.send_to(&call, self.server.port(port)).unwrap();

        let mut buffer = vec![0; UdpSocket::MAX_DATA];
        let (len, sender) = self.socket.recv_from(&mut buffer).unwrap();
        assert_eq!(sender, self.server.port(port));
        let mut reply = Reader(&buffer[..len]);
        assert_eq!([(); 7].map(|()| reply.word()), [self.xid, 1, 0, 0, 0, 0, 0]);
        reply.0.to_vec()
    }
}

pub fn opaque(bytes: &[u8]) -> Vec<u8> {
    let mut encoded = [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    encoded.resize(encoded.len().next_multiple_of(4), 0);
    encoded
}

pub struct Reader<'a>(pub &'a [u8]);

impl Reader<'_> {
    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        self.0.split_off(..len.next_multiple_of(4)).unwrap()[..len].to_vec()
    }

    pub fn word(&mut self) -> u32 {
        u32::from_be_bytes(self.bytes(4).try_into().unwrap())
    }

    pub fn opaque(&mut self) -> Vec<u8> {
        let len = self.word() as usize;
        self.bytes(len)
    }
}
