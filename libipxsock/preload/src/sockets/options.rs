//! The options of a socket that is a pair.
//!
//! The daemon keeps their values. A new kernel socket checks those that are set, and gives the
//! defaults of the rest.

use std::ffi::c_int;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use ipxcontrol::{
    Address, Attachments, Descriptor, Kind, Label, Local, Reply, Request, Setting, SocketKey,
    StreamInfo, Use, pair,
};
use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET};
use rustix::net::SocketType;

use super::{ancillary, datagram, flags, resolve, settings, stream, tcp_info};
use crate::base::edge::{Result, fail};
use crate::base::kernel;
use crate::process::session::{self, Patience};
use crate::process::table::{Marks, Socket};

/// The bytes of an option's value.
pub type Value = ArrayVec<u8, 256>;

fn is_ipv6(label: Label) -> bool {
    matches!(label.kind.remote(), Some(Address::Ip(address)) if address.is_ipv6())
}

/// A new kernel socket of the kind that `label` describes.
pub fn model(label: Label) -> Result<Descriptor> {
    let kind = match label.kind {
        Kind::Datagram(_) => SocketType::DGRAM,
        _ => SocketType::STREAM,
    };
    kernel::new_socket(is_ipv6(label), kind)
}

/// Sets `TCP_NODELAY` or `TCP_CORK` on a connection. Programs do that for each request, and any value
/// will do, so it takes no [`model`].
pub fn set_switch(socket: Socket, name: c_int, value: [u8; 4]) -> Result<()> {
    let key = match socket.slot.key.load(Relaxed) {
        0 => resolve::label(socket)?.key,
        key => SocketKey(key),
    };
    let setting = Setting {
        level: IPPROTO_TCP,
        name,
        value: (value != [0; 4]).into(),
    };
    keep(key, setting);
    Ok(())
}

/// `bytes` are the start of the value, and `set_on` makes the program's own call on another socket.
pub fn set(
    socket: Socket,
    label: Label,
    (level, name): (c_int, c_int),
    bytes: &[u8],
    set_on: impl Fn(BorrowedFd) -> Result<()>,
) -> Result<()> {
    let (name, is_connection) = (
        settings::plain_name(level, name),
        label.kind.remote().is_some(),
    );
    let setting = match (level, name) {
        (IPPROTO_TCP, libc::TCP_CONGESTION) if is_connection => settings::algorithm(bytes)?,
        (IPPROTO_IPV6, libc::IPV6_V6ONLY) if is_ipv6(label) => return fail(libc::EINVAL),
        _ if is_connection && !settings::is_kept(level, name) || level == libc::IPPROTO_UDP => {
            return fail(libc::ENOPROTOOPT);
        }
        _ => {
            let model = model(label)?;
            set_on(model.as_fd())?;
            match settings::read(model.as_fd(), level, name) {
                Ok(setting) => setting,
                // It cannot be read back from the kernel either.
                Err(_) => return Ok(()),
            }
        }
    };
    keep(label.key, setting);
    match (level, name) {
        (SOL_SOCKET, libc::SO_BROADCAST) => {
            flags::set(socket.fd, flags::BROADCAST, setting.value != 0)
        }
        // An SPX message must fit the buffer whole.
        (SOL_SOCKET, libc::SO_SNDBUF)
            if matches!(
                label.kind.remote(),
                Some(Address::Ip(_) | Address::Direct(_))
            ) =>
        {
            socket.slot.mark(Marks::AWAITS_USUAL_BUFFER, false);
            flags::set_field(socket.fd, flags::SEND_BUFFER, setting.value as u64);
            if !stream::is_connecting(socket) {
                pair::widen(socket.fd, Some(setting.value as usize))?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// A connection that has ended takes any option, as the kernel's does, so a failure is no error.
pub fn keep(socket: SocketKey, setting: Setting) {
    let request = Request::Set { socket, setting };
    // A close does not travel on the session, and must not overtake the option that shapes it.
    let _ = match (setting.level, setting.name) {
        (SOL_SOCKET, libc::SO_LINGER) => {
            let probe = pair::probe_for(&[setting]);
            let attachments =
                Attachments::default().with(Use::Probe, probe.as_ref().map(AsFd::as_fd));
            session::exchange(&request, attachments, Patience::Brief).map(drop)
        }
        _ => session::tell(&request, Attachments::default()),
    };
}

/// The value of an option, unless it is the [`model`]'s.
pub fn get(socket: Socket, label: Label, level: c_int, name: c_int) -> Option<Value> {
    let is_udp = matches!(label.kind, Kind::Datagram(_));
    let int: c_int = match (level, name) {
        (SOL_SOCKET, libc::SO_DOMAIN) if is_ipv6(label) => libc::AF_INET6,
        (SOL_SOCKET, libc::SO_DOMAIN) => libc::AF_INET,
        (SOL_SOCKET, libc::SO_TYPE) if is_udp => libc::SOCK_DGRAM,
        (SOL_SOCKET, libc::SO_TYPE) => libc::SOCK_STREAM,
        (SOL_SOCKET, libc::SO_PROTOCOL) if is_udp => libc::IPPROTO_UDP,
        (SOL_SOCKET, libc::SO_PROTOCOL) => IPPROTO_TCP,
        (SOL_SOCKET, libc::SO_ACCEPTCONN) => matches!(label.kind, Kind::Listener(_)).into(),
        (SOL_SOCKET, libc::SO_ERROR) => match label.kind {
            Kind::Datagram(_) => datagram::take_error(socket.fd, label.key).unwrap_or(0),
            Kind::Listener(_) => 0,
            _ => stream::take_error(socket),
        },
        (IPPROTO_IPV6, libc::IPV6_V6ONLY) => match label.kind {
            Kind::Outgoing {
                local: Local::Ip { v6_only, .. },
                ..
            } if is_ipv6(label) => v6_only.into(),
            _ => return None,
        },
        (IPPROTO_IP, libc::IP_PKTOPTIONS) | (IPPROTO_IPV6, libc::IPV6_2292PKTOPTIONS) => {
            return arrival(label, level);
        }
        _ => return kept_value(label.key, level, name),
    };
    Some(int.to_ne_bytes().into_iter().collect())
}

/// The control message that says which interface a connection came in on. dnsmasq serves no other.
fn arrival(label: Label, level: c_int) -> Option<Value> {
    let Kind::Accepted {
        local: Address::Ip(local),
        ..
    } = label.kind
    else {
        return None;
    };
    let interface = ancillary::INTERFACE.to_ne_bytes();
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

pub fn info(socket: SocketKey) -> Option<StreamInfo> {
    match session::ask_briefly(&Request::Info { socket }) {
        Ok(Reply::Info(info)) => Some(info),
        _ => None,
    }
}

fn kept_value(socket: SocketKey, level: c_int, name: c_int) -> Option<Value> {
    let kept = || match session::ask_briefly(&Request::Get {
        socket,
        level,
        name,
    }) {
        Ok(Reply::Value(value)) => value,
        _ => None,
    };
    let ints = |ints: &[c_int]| ints.iter().flat_map(|int| int.to_ne_bytes()).collect();
    Some(match (level, name) {
        (IPPROTO_TCP, libc::TCP_INFO) => tcp_info::encode(&info(socket)?).into_iter().collect(),
        (IPPROTO_TCP, libc::TCP_MAXSEG) => ints(&[info(socket)?.mss as c_int]),
        (IPPROTO_TCP, libc::TCP_CONGESTION) => {
            let name = Setting::ALGORITHMS.get(kept().unwrap_or(0) as usize)?;
            name.bytes().chain(std::iter::repeat(0)).take(16).collect()
        }
        (SOL_SOCKET, libc::SO_LINGER) => {
            ints(&kept().map(|seconds| [(seconds >= 0).into(), seconds.max(0)])?)
        }
        _ if settings::is_buffer(level, name) => ints(&[kept()?.saturating_mul(2)]),
        _ => ints(&[kept()?]),
    })
}
