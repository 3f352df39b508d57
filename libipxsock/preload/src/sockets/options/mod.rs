//! `setsockopt` and `getsockopt` on a socket that is a pair.
//!
//! The daemon stores the values. A temporary kernel socket, the *template socket*, validates most
//! values that are set, and supplies the defaults of the options that were never set. The few
//! options that work on the pair itself, such as the timeouts, bypass `set` and `get`.
//!
//! The [crate root](crate) defines *pair* and *SPX*.

mod tcp_info;

use std::ffi::c_int;
use std::os::fd::{AsFd, BorrowedFd};

use arrayvec::ArrayVec;
use ipxcontrol::{
    Address, Attachments, Descriptor, FdKind, Local, Reply, Request, SocketKey, SocketKind,
    SocketMetadata, SocketOption, StreamInfo, pair,
};
use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET};
use rustix::net::SocketType;

use super::companion::ancillary;
use super::pair::{daemon_options, datagram, flags, stream};
use crate::process::daemon::{self, ReplyWait};
use crate::process::table::{LocalFlags, Socket};
use crate::sys::kernel;
use crate::sys::result::{Result, fail};

/// The bytes of an option's value.
pub type Value = ArrayVec<u8, 256>;

fn is_ipv6(metadata: SocketMetadata) -> bool {
    matches!(metadata.kind.remote(), Some(Address::Ip(address)) if address.is_ipv6())
}

/// Creates a temporary kernel socket of the same family and type as the socket that `metadata`
/// describes.
pub fn template_socket(metadata: SocketMetadata) -> Result<Descriptor> {
    let kind = match metadata.kind {
        SocketKind::Datagram(_) => SocketType::DGRAM,
        _ => SocketType::STREAM,
    };
    kernel::new_socket(is_ipv6(metadata), kind)
}

/// Sets `TCP_NODELAY` or `TCP_CORK` on a connection. Some servers do this for every response, and
/// any value is valid, so this skips the [`template_socket`].
pub fn set_tcp_boolean(socket: Socket, name: c_int, value: [u8; 4]) -> Result<()> {
    let key = stream::key(socket)?;
    let option = SocketOption {
        level: IPPROTO_TCP,
        name,
        value: (value != [0; 4]).into(),
    };
    send_to_daemon(key, option);
    Ok(())
}

/// Sets an option. `bytes` holds the first bytes of its value, and `set_on` makes the program's
/// original call on the descriptor that it is given.
pub fn set(
    socket: Socket,
    metadata: SocketMetadata,
    (level, name): (c_int, c_int),
    bytes: &[u8],
    set_on: impl Fn(BorrowedFd) -> Result<()>,
) -> Result<()> {
    let (name, is_connection) = (
        daemon_options::unprivileged_name(level, name),
        metadata.kind.remote().is_some(),
    );
    let option = match (level, name) {
        (IPPROTO_TCP, libc::TCP_CONGESTION) if is_connection => daemon_options::algorithm(bytes)?,
        (IPPROTO_IPV6, libc::IPV6_V6ONLY) if is_ipv6(metadata) => return fail(libc::EINVAL),
        _ if is_connection && !daemon_options::is_supported(level, name)
            || level == libc::IPPROTO_UDP =>
        {
            return fail(libc::ENOPROTOOPT);
        }
        _ => {
            let template_socket = template_socket(metadata)?;
            set_on(template_socket.as_fd())?;
            match daemon_options::read(template_socket.as_fd(), level, name) {
                Ok(option) => option,
                // The option is write-only in the kernel too, so there is nothing to store.
                Err(_) => return Ok(()),
            }
        }
    };
    // Data reaches the daemon through the pair, and options through the control connection, so a
    // connection's next write could overtake the option. If the option sets a field of the IPv4
    // header, as `IP_TOS` does, wait, so that the write is not sent with the old value.
    match is_connection && daemon_options::is_header_field(level, name) {
        true => send_and_wait(metadata.key, option),
        false => send_to_daemon(metadata.key, option),
    }
    let is_datagram = matches!(metadata.kind, SocketKind::Datagram(_));
    match (level, name) {
        (IPPROTO_IP, libc::IP_TOS) if is_datagram => {
            flags::set_field(socket.fd, flags::TYPE_OF_SERVICE, option.value as u64)
        }
        (IPPROTO_IP, libc::IP_TTL) if is_datagram => {
            flags::set_field(socket.fd, flags::TIME_TO_LIVE, option.value as u64)
        }
        (IPPROTO_IP, libc::IP_MTU_DISCOVER) if is_datagram => {
            let is_on = SocketOption::dont_fragment(option.value) == Some(true);
            flags::set(socket.fd, flags::DONT_FRAGMENT, is_on)
        }
        (SOL_SOCKET, libc::SO_BROADCAST) => {
            flags::set(socket.fd, flags::BROADCAST, option.value != 0)
        }
        // Only a TCP pair is resized. An SPX pair must keep room for a whole message.
        (SOL_SOCKET, libc::SO_SNDBUF)
            if matches!(
                metadata.kind.remote(),
                Some(Address::Ip(_) | Address::AfIpx(_))
            ) =>
        {
            resize_pair(socket, pair::chosen_send_buffer(&[option]))?
        }
        _ => {}
    }
    Ok(())
}

/// Applies `SO_SNDBUF` to a TCP pair, now or when its handshake completes.
fn resize_pair(socket: Socket, size: Option<usize>) -> Result<()> {
    socket
        .slot
        .set_flags(LocalFlags::NEEDS_DEFAULT_BUFFER, false);
    flags::set_field(socket.fd, flags::SEND_BUFFER, size.unwrap_or(0) as u64);
    if !stream::is_connecting(socket) {
        pair::set_send_buffer(socket.fd, size)?;
    }
    Ok(())
}

/// Sends the daemon a listener's [`daemon_options::pair_options`], which its connections inherit.
pub fn send_pair_options(listener: Socket, key: SocketKey) {
    daemon_options::pair_options(listener.fd).for_each(|option| send_to_daemon(key, option));
}

/// Sends an option to the daemon. Failures are ignored: if the daemon has stopped, the connection
/// has ended, and the kernel too accepts options on a connection that has ended.
pub fn send_to_daemon(socket: SocketKey, option: SocketOption) {
    match (option.level, option.name) {
        // A `close` reaches the daemon through the pair and not the control connection, so it could
        // overtake `SO_LINGER` or `TCP_LINGER2`. Another program's `bind` could likewise overtake
        // `SO_REUSEADDR` or `SO_REUSEPORT`. So wait until the daemon has applied these options.
        (SOL_SOCKET, libc::SO_LINGER | libc::SO_REUSEADDR | libc::SO_REUSEPORT)
        | (IPPROTO_TCP, libc::TCP_LINGER2) => send_and_wait(socket, option),
        // A write can overtake `TCP_CORK` too, but its data is then merely sent early. Servers cork
        // every response, and must not wait for the daemon each time.
        _ => _ = daemon::notify(&Request::Set { socket, option }, Attachments::default()),
    }
}

/// Sends an option and waits for the daemon's answer, so that no later call overtakes it.
fn send_and_wait(socket: SocketKey, option: SocketOption) {
    // With a linger time of zero, `close` must send a reset and `shutdown` must not. The daemon
    // then needs `probe`, a spare Unix socket in the program's network namespace, to tell the two
    // calls apart.
    let probe = pair::probe_for(&[option]);
    let attachments =
        Attachments::default().with(FdKind::NamespaceProbe, probe.as_ref().map(AsFd::as_fd));
    let request = Request::Set { socket, option };
    let _ = daemon::exchange(&request, attachments, ReplyWait::Short);
}

/// The value of an option, or `None` if the default of the [`template_socket`] applies.
pub fn get(socket: Socket, metadata: SocketMetadata, level: c_int, name: c_int) -> Option<Value> {
    let is_udp = matches!(metadata.kind, SocketKind::Datagram(_));
    let int: c_int = match (level, name) {
        (SOL_SOCKET, libc::SO_DOMAIN) if is_ipv6(metadata) => libc::AF_INET6,
        (SOL_SOCKET, libc::SO_DOMAIN) => libc::AF_INET,
        (SOL_SOCKET, libc::SO_TYPE) if is_udp => libc::SOCK_DGRAM,
        (SOL_SOCKET, libc::SO_TYPE) => libc::SOCK_STREAM,
        (SOL_SOCKET, libc::SO_PROTOCOL) if is_udp => libc::IPPROTO_UDP,
        (SOL_SOCKET, libc::SO_PROTOCOL) => IPPROTO_TCP,
        (SOL_SOCKET, libc::SO_ACCEPTCONN) => {
            matches!(metadata.kind, SocketKind::Listener(_)).into()
        }
        (SOL_SOCKET, libc::SO_ERROR) => match metadata.kind {
            SocketKind::Datagram(_) => datagram::take_error(socket.fd, metadata.key).unwrap_or(0),
            SocketKind::Listener(_) => 0,
            _ => stream::take_error(socket),
        },
        (IPPROTO_IPV6, libc::IPV6_V6ONLY) => match metadata.kind {
            SocketKind::Outgoing {
                local: Local::Ip { v6_only, .. },
                ..
            } if is_ipv6(metadata) => v6_only.into(),
            _ => return None,
        },
        (IPPROTO_IP, libc::IP_PKTOPTIONS) | (IPPROTO_IPV6, libc::IPV6_2292PKTOPTIONS) => {
            return packet_options(metadata, level);
        }
        _ => return value_from_daemon(metadata.key, level, name),
    };
    Some(int.to_ne_bytes().into_iter().collect())
}

/// The value of `IP_PKTOPTIONS`: a control message that names the interface on which a connection
/// arrived. dnsmasq refuses connections without it.
fn packet_options(metadata: SocketMetadata, level: c_int) -> Option<Value> {
    let SocketKind::Accepted {
        local: Address::Ip(local),
        ..
    } = metadata.kind
    else {
        return None;
    };
    let interface = ancillary::INTERFACE_INDEX.to_ne_bytes();
    let (kind, data): (_, Value) = match (level, local.ip(), local.ip().to_canonical()) {
        (IPPROTO_IP, _, std::net::IpAddr::V4(ip)) => (
            libc::IP_PKTINFO,
            [interface, ip.octets(), ip.octets()]
                .into_iter()
                .flatten()
                .collect(),
        ),
        (IPPROTO_IPV6, std::net::IpAddr::V6(ip), _) => (
            libc::IPV6_PKTINFO,
            ip.octets().into_iter().chain(interface).collect(),
        ),
        _ => return None,
    };
    // A `cmsghdr` (length, level and type), then the data, padded to a whole number of words.
    let len = size_of::<libc::cmsghdr>() + data.len();
    let header = len
        .to_ne_bytes()
        .into_iter()
        .chain(level.to_ne_bytes())
        .chain(kind.to_ne_bytes());
    let padded = header.chain(data).chain(std::iter::repeat(0));
    Some(
        padded
            .take(len.next_multiple_of(size_of::<usize>()))
            .collect(),
    )
}

/// The daemon's statistics for a connection, or `None` if it does not answer.
pub fn info(socket: SocketKey) -> Option<StreamInfo> {
    match daemon::request_optional(&Request::Info { socket }) {
        Ok(Reply::Info(info)) => Some(info),
        _ => None,
    }
}

/// The value of an option that the daemon stores or measures, in the form that `getsockopt`
/// returns. `None` if the daemon has no value for it.
fn value_from_daemon(socket: SocketKey, level: c_int, name: c_int) -> Option<Value> {
    let stored = || {
        let options = daemon::stored_options(socket);
        Some(
            options
                .iter()
                .find(|option| (option.level, option.name) == (level, name))?
                .value,
        )
    };
    let ints = |ints: &[c_int]| ints.iter().flat_map(|int| int.to_ne_bytes()).collect();
    Some(match (level, name) {
        (IPPROTO_TCP, libc::TCP_INFO) => tcp_info::encode(&info(socket)?).into_iter().collect(),
        (IPPROTO_TCP, libc::TCP_MAXSEG) => ints(&[info(socket)
            .map_or_else(stored, |info| Some(info.mss as c_int))
            .filter(|&mss| mss != 0)?]),
        (IPPROTO_TCP, libc::TCP_CONGESTION) => {
            daemon_options::algorithm_name(stored().unwrap_or(0))
                .into_iter()
                .collect()
        }
        (SOL_SOCKET, libc::SO_LINGER) => ints(&daemon_options::linger(stored()?)),
        // The kernel reports twice the size that was set.
        _ if daemon_options::is_buffer(level, name) => ints(&[stored()?.saturating_mul(2)]),
        _ => ints(&[stored()?]),
    })
}
