//! Resolves `.ipx` names and stand-ins, by asking the gateway's DNS server.
//!
//! A stand-in is an IP address that represents an IPX node. The gateway is the daemon's TUN device,
//! through which the kernel's TCP and UDP reach IPX.

use std::ffi::CStr;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant, SystemTime};

use hickory_proto::op::{Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};
use ipxaddress::strip_ipx_suffix;
use ipxcontrol::{Gateway, ipx_address_of};

/// How long to wait for a daemon that has its TUN device open but does not answer, as when it is
/// suspended. A running daemon can take up to 3 s to answer, while it looks for a name with SAP,
/// IPX's Service Advertising Protocol.
const TIMEOUT: Duration = Duration::from_secs(5);

/// How often to check that the gateway still exists, while waiting for its answer.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// How often to repeat the query. A query is lost if the TUN device's queue is full.
const RETRANSMIT_INTERVAL: Duration = Duration::from_secs(1);

/// The longest DNS message over UDP, without EDNS (RFC 1035 §4.2.1).
const MAX_MESSAGE_LEN: usize = 512;

const DNS_PORT: u16 = 53;

/// Why a look-up has no result.
#[derive(Clone, Copy)]
pub(crate) enum Error {
    /// The name is not in `.ipx`, or the address is not a stand-in.
    NotOurs,
    /// No node has the name or the stand-in.
    Unknown,
    /// No gateway is running, or it could not answer.
    NoAnswer,
    /// The result does not fit the caller's buffer.
    BufferTooSmall,
}

#[derive(Clone, Copy)]
pub(crate) enum Family {
    Ipv4,
    Ipv6,
}

/// A name, with at least one address.
pub(crate) struct Host {
    pub name: String,
    pub addresses: Vec<IpAddr>,
}

/// Finds the stand-in in each of `families` for a `.ipx` name. Any other name fails without a
/// system call.
pub(crate) fn by_name(name: &CStr, families: &[Family]) -> Result<Host, Error> {
    let name = (name.to_str().ok())
        .filter(|name| strip_ipx_suffix(name).is_some())
        .ok_or(Error::NotOurs)?;
    let name = name.strip_suffix('.').unwrap_or(name);
    let labels = name.split('.').map(str::as_bytes);
    let question = Name::from_labels(labels).or(Err(Error::Unknown))?;
    let gateway = Gateway::find().ok_or(Error::NoAnswer)?;
    let mut addresses = Vec::new();
    for family in families {
        let kind = match family {
            Family::Ipv4 => RecordType::A,
            Family::Ipv6 => RecordType::AAAA,
        };
        let record = query_gateway(&gateway, Query::query(question.clone(), kind))?;
        addresses.push(record.ip_addr().ok_or(Error::NoAnswer)?);
    }
    Ok(Host {
        name: name.into(),
        addresses,
    })
}

/// Finds the numeric name of a stand-in, `NETWORK.NODE.ipx`. Any other address fails without a
/// query.
pub(crate) fn by_address(address: IpAddr) -> Result<Host, Error> {
    let name = match address.to_canonical() {
        IpAddr::V6(address) => format!("{}.ipx", ipx_address_of(address).ok_or(Error::NotOurs)?),
        IpAddr::V4(address) => {
            let mut gateways = Gateway::all().into_iter();
            let gateway = gateways.find(|gateway| gateway.pool.contains(&address));
            let question = Query::query(address.into(), RecordType::PTR);
            match query_gateway(&gateway.ok_or(Error::NotOurs)?, question)? {
                RData::PTR(name) => name.to_ascii().trim_end_matches('.').into(),
                _ => return Err(Error::NoAnswer),
            }
        }
    };
    Ok(Host {
        name,
        addresses: vec![address],
    })
}

/// Sends `question` to the gateway's DNS server, and returns the one record that answers it.
fn query_gateway(gateway: &Gateway, question: Query) -> Result<RData, Error> {
    // The id need not be secret: the query stays on this host, and has a socket of its own.
    let id = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .subsec_micros() as u16;
    let mut query = Message::new(id, MessageType::Query, OpCode::Query);
    query.add_query(question);
    let response = exchange(gateway, &query).or(Err(Error::NoAnswer))?;
    match response.metadata.response_code {
        ResponseCode::NXDomain => Err(Error::Unknown),
        _ => (response.answers.into_iter().next())
            .map(|record| record.data)
            .ok_or(Error::NoAnswer),
    }
}

/// Sends `query`, and waits for its response. Gives up after [`TIMEOUT`], or as soon as the gateway
/// stops.
fn exchange(gateway: &Gateway, query: &Message) -> io::Result<Message> {
    let bytes = query.to_vec().map_err(io::Error::other)?;
    // The host's own address on the TUN device is the first address of the pool of IPv4 stand-ins.
    // That is the only source address that a gateway accepts.
    let own: Ipv4Addr = gateway.pool.network();
    let socket = UdpSocket::bind((own, 0))?;
    socket.connect((gateway.name_server(), DNS_PORT))?;
    socket.set_read_timeout(Some(CHECK_INTERVAL))?;
    let (started, mut next_send) = (Instant::now(), Duration::ZERO);
    let mut buffer = [0; MAX_MESSAGE_LEN];
    let mut is_running = gateway.is_running;
    while is_running && started.elapsed() < TIMEOUT {
        if started.elapsed() >= next_send {
            socket.send(&bytes)?;
            next_send += RETRANSMIT_INTERVAL;
        }
        match socket.recv(&mut buffer) {
            Ok(len) => match Message::from_vec(&buffer[..len]) {
                Ok(response) if response.metadata.id == query.metadata.id => return Ok(response),
                _ => {}
            },
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error),
        }
        is_running = Gateway::all().contains(gateway);
    }
    Err(ErrorKind::TimedOut.into())
}
