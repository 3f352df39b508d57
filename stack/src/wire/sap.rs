//! The packet format of Novell's Service Advertising Protocol (SAP), by which servers announce
//! their name, type and address.

use std::fmt;

use ipxaddress::IpxAddress;
use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Malformed;

/// The IPX socket that SAP's queries and unsolicited advertisements are sent to.
pub const SOCKET: u16 = 0x0452;

/// The most entries that the stack sends in one packet.
pub const MAX_ENTRIES: usize = 7;

/// In a query, this asks for every type of service.
pub const ALL_TYPES: u16 = 0xffff;

/// The service type of a NetWare file server.
pub const FILE_SERVER_TYPE: u16 = 4;

/// The service type under which we advertise host names. Novell assigned none for RFC 1791.
pub const HOST_TYPE: u16 = 0x1791;

const NAME_LEN: usize = 48;

// The operation codes.
const GENERAL_QUERY: u16 = 1;
const GENERAL_RESPONSE: u16 = 2;
const NEAREST_QUERY: u16 = 3;
const NEAREST_RESPONSE: u16 = 4;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Layout {
    service_type: U16,
    name: [u8; NAME_LEN],
    address: [u8; 10],
    socket: U16,
    hops: U16,
}

/// A server's name: up to 48 bytes, in no particular character set.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name([u8; NAME_LEN]);

impl Name {
    /// Takes the name from `bytes`, up to the first NUL and at most 48 bytes. Real servers leave
    /// uninitialised memory after the NUL.
    pub fn new(bytes: &[u8]) -> Self {
        let mut name = [0; NAME_LEN];
        let text = bytes.iter().take_while(|&&byte| byte != 0);
        name.iter_mut().zip(text).for_each(|(to, from)| *to = *from);
        Self(name)
    }

    /// The bytes of the name, without padding.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// The name in ASCII upper case, for case-insensitive comparison.
    pub fn uppercase(mut self) -> Self {
        self.0.make_ascii_uppercase();
        self
    }
}

/// Anything but printable ASCII is escaped, so the text is safe for a terminal or a log.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_bytes().iter().try_for_each(|&byte| match byte {
            b'\\' => f.write_str("\\\\"),
            b' '..=b'~' => write!(f, "{}", char::from(byte)),
            _ => write!(f, "\\x{byte:02x}"),
        })
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// One service, and where it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    /// The kind of service, such as 4 for a file server.
    pub service_type: u16,
    /// The server's name.
    pub name: Name,
    /// The server's address.
    pub address: IpxAddress,
    /// The IPX socket that the server listens on.
    pub socket: u16,
    /// The hop count to the server.
    pub hops: u16,
}

/// A SAP message, which is the payload of an IPX packet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    /// Asks which servers offer a type of service.
    Query {
        /// Whether only the nearest server is wanted ("Get Nearest Server").
        nearest: bool,
        /// The kind of service, or [`ALL_TYPES`].
        service_type: u16,
    },
    /// A reply to a query, or an unsolicited advertisement.
    Response {
        /// Whether this replies to a query for the nearest server.
        nearest: bool,
        /// The services.
        entries: Vec<Entry>,
    },
}

impl Message {
    /// Parses the payload of an IPX packet. Bytes after the last whole entry are padding.
    pub fn parse(data: &[u8]) -> Result<Self, Malformed> {
        let (operation, rest) = U16::read_from_prefix(data).map_err(|_| Malformed::Truncated)?;
        let nearest = matches!(operation.get(), NEAREST_QUERY | NEAREST_RESPONSE);
        match operation.get() {
            GENERAL_QUERY | NEAREST_QUERY => {
                let (kind, _) = U16::read_from_prefix(rest).map_err(|_| Malformed::Truncated)?;
                Ok(Self::Query {
                    nearest,
                    service_type: kind.get(),
                })
            }
            GENERAL_RESPONSE | NEAREST_RESPONSE => {
                let (layouts, _) =
                    <[Layout]>::ref_from_prefix(rest).map_err(|_| Malformed::Truncated)?;
                let entry = |layout: &Layout| Entry {
                    service_type: layout.service_type.get(),
                    name: Name::new(&layout.name),
                    address: layout.address.into(),
                    socket: layout.socket.get(),
                    hops: layout.hops.get(),
                };
                let entries = layouts.iter().map(entry).collect();
                Ok(Self::Response { nearest, entries })
            }
            _ => Err(Malformed::Field),
        }
    }

    /// Builds the payload of an IPX packet.
    pub fn emit(&self) -> Vec<u8> {
        let operation = match self {
            Self::Query { nearest: false, .. } => GENERAL_QUERY,
            Self::Query { nearest: true, .. } => NEAREST_QUERY,
            Self::Response { nearest: false, .. } => GENERAL_RESPONSE,
            Self::Response { nearest: true, .. } => NEAREST_RESPONSE,
        };
        match self {
            Self::Query { service_type, .. } => {
                [operation.to_be_bytes(), service_type.to_be_bytes()].concat()
            }
            Self::Response { entries, .. } => {
                let mut data = operation.to_be_bytes().to_vec();
                for entry in entries {
                    let layout = Layout {
                        service_type: entry.service_type.into(),
                        name: entry.name.0,
                        address: entry.address.octets(),
                        socket: entry.socket.into(),
                        hops: entry.hops.into(),
                    };
                    data.extend_from_slice(layout.as_bytes());
                }
                data
            }
        }
    }
}
