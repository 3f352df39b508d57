//! Just enough of ONC RPC (RFC 5531) to call version 3 of NFS and of its MOUNT protocol over UDP.

use crate::{Node, TIMEOUT};
use ipxsock::{Host, Scope, UdpSocket};

const RPC_VERSION: u32 = 2;
const CALL: u32 = 0;
const REPLY: u32 = 1;
const AUTH_SYS: u32 = 1;

/// An RPC client on a node's UDP socket.
pub struct Client {
    socket: UdpSocket,
    server: Host,
    xid: u32,
}

impl Client {
    /// Binds a privileged port on `from`, as NFS servers require, for calls to `to`.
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

    /// Calls a procedure as root, in the RPC program that has this number and UDP port. Requires
    /// success from both RPC and the procedure, and returns the rest of the reply.
    pub fn call(
        &mut self,
        (program, port): (u32, u16),
        procedure: u32,
        arguments: &[u8],
    ) -> Vec<u8> {
        self.xid += 1;
        let header = [self.xid, CALL, RPC_VERSION, program, 3, procedure];
        // The credential has 20 bytes, all zero: no machine name, user 0, group 0 and no other
        // groups. The last two words are an empty verifier.
        let auth_sys_and_no_verifier = [AUTH_SYS, 20, 0, 0, 0, 0, 0, 0, 0];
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
        // The zeros mean: accepted, an empty verifier (two words), RPC success, and NFS success.
        assert_eq!(
            [(); 7].map(|()| reply.word()),
            [self.xid, REPLY, 0, 0, 0, 0, 0]
        );
        reply.0.to_vec()
    }
}

/// Encodes variable-length opaque data in XDR: its length, the bytes, and padding.
pub fn opaque(bytes: &[u8]) -> Vec<u8> {
    let mut encoded = [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    encoded.resize(encoded.len().next_multiple_of(4), 0);
    encoded
}

/// Decodes XDR from the front of a slice.
pub struct Reader<'a>(pub &'a [u8]);

impl Reader<'_> {
    /// Reads `len` bytes, and skips their padding.
    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        self.0.split_off(..len.next_multiple_of(4)).unwrap()[..len].to_vec()
    }

    /// Reads an unsigned 32-bit integer.
    pub fn word(&mut self) -> u32 {
        u32::from_be_bytes(self.bytes(4).try_into().unwrap())
    }

    /// Reads variable-length opaque data.
    pub fn opaque(&mut self) -> Vec<u8> {
        let len = self.word() as usize;
        self.bytes(len)
    }
}
