//! `setsockopt` and `getsockopt`.
//!
//! A listener or UDP socket has a kernel socket behind it, which has its options. A connection has
//! none, so a blank one checks the values that are set and gives the defaults of the rest.

use std::ffi::{c_int, c_void};
use std::os::fd::AsRawFd;

use ipxcontrol::{Address, Kind, Label, Local, Reply, Request, Setting, SocketKey};
use libc::{IPPROTO_TCP, SOL_SOCKET, socklen_t};
use socket2::{Domain, Socket, Type};

use super::{stream, tcp_info};
use crate::edge::{Result, Stop, answer, checked, guarded};
use crate::kernel::{self, int_option};
use crate::sockaddr::write_value;
use crate::{descriptors, direct, flags, real, session, settings};

/// The label of `fd`, unless the option is one that works on the pair itself.
fn label_for(fd: c_int, level: c_int, name: c_int) -> Result<Label> {
    let is_the_pairs = level == SOL_SOCKET
        && matches!(
            name,
            libc::SO_RCVTIMEO | libc::SO_SNDTIMEO | libc::SO_RCVLOWAT | libc::SO_COOKIE
        );
    (!is_the_pairs)
        .then(|| descriptors::label(fd))
        .flatten()
        .ok_or(Stop::NotOurs)
}

fn domain(label: Label) -> Domain {
    match label.kind {
        Kind::Stream {
            local: Address::Ip(address),
            ..
        }
        | Kind::Listener(Local::Ip { address, .. })
        | Kind::Datagram(Local::Ip { address, .. }) => Domain::for_address(address),
        _ => Domain::IPV4,
    }
}

fn blank(label: Label) -> Result<Socket> {
    Ok(Socket::new(domain(label), Type::STREAM, None)?)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn setsockopt(
    fd: c_int,
    level: c_int,
    name: c_int,
    value: *const c_void,
    len: socklen_t,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    let set_on = |fd| unsafe { real::setsockopt(fd, level, name, value, len) };
    let result = guarded(|| {
        let bytes = match value.is_null() {
            true => &[],
            // SAFETY: the program's value and its length. Only the first bytes are ever needed.
            false => unsafe {
                std::slice::from_raw_parts(value.cast::<u8>(), (len as usize).min(16))
            },
        };
        if level == direct::options::SOL_IPX {
            return direct::options::set(fd, name, bytes);
        }
        let label = label_for(fd, level, name)?;
        match label.kind {
            Kind::Stream { .. } => set_for_stream(label, (level, name), bytes, set_on),
            _ => set_behind(fd, label, (level, name), bytes, set_on),
        }
    });
    answer(result.map(|()| 0), || set_on(fd))
}

fn set_for_stream(
    label: Label,
    (level, name): (c_int, c_int),
    bytes: &[u8],
    set_on: impl Fn(c_int) -> c_int,
) -> Result<()> {
    let setting = match (level, name, bytes.first_chunk()) {
        // Servers set these two for each request, and any value will do.
        (IPPROTO_TCP, libc::TCP_NODELAY | libc::TCP_CORK, Some(&value)) => Setting {
            level,
            name,
            value: (value != [0; 4]).into(),
        },
        (IPPROTO_TCP, libc::TCP_CONGESTION, _) => settings::algorithm(bytes)?,
        _ if settings::is_kept(level, name) => {
            let blank = blank(label)?;
            checked(set_on(blank.as_raw_fd()))?;
            settings::read(blank.as_raw_fd(), level, name)?
        }
        _ => return Err(Stop::Fail(libc::ENOPROTOOPT)),
    };
    keep(label.key, setting);
    Ok(())
}

fn set_behind(
    fd: c_int,
    label: Label,
    (level, name): (c_int, c_int),
    bytes: &[u8],
    set_on: impl Fn(c_int) -> c_int,
) -> Result<()> {
    // Segmentation offload changes what a datagram is, and the relay knows nothing of it.
    if level == libc::IPPROTO_UDP {
        return Err(Stop::Fail(libc::ENOPROTOOPT));
    }
    let kernel = kernel::behind(label.key)?;
    checked(set_on(kernel.as_raw_fd()))?;
    let inherited = match (label.kind, level, name) {
        (Kind::Datagram(_), ..) => {
            flags::copy_from_kernel(kernel.as_raw_fd(), fd);
            None
        }
        (_, IPPROTO_TCP, libc::TCP_CONGESTION) => settings::algorithm(bytes).ok(),
        _ => settings::read(kernel.as_raw_fd(), level, name)
            .ok()
            .filter(|_| settings::is_kept(level, name)),
    };
    inherited
        .into_iter()
        .for_each(|setting| keep(label.key, setting));
    Ok(())
}

/// A connection that has ended takes any option, as the kernel's does, so a failure is no error.
fn keep(socket: SocketKey, setting: Setting) {
    let request = Request::Set { socket, setting };
    // A close does not travel on the session, and must not overtake the option that shapes it.
    let _ = match (setting.level, setting.name) {
        (SOL_SOCKET, libc::SO_LINGER) => session::ask(&request).map(drop),
        _ => session::tell(&request),
    };
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getsockopt(
    fd: c_int,
    level: c_int,
    name: c_int,
    value: *mut c_void,
    len: *mut socklen_t,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    let get_from = |fd| unsafe { real::getsockopt(fd, level, name, value, len) };
    let result = guarded(|| {
        match direct::options::get(fd, level, name) {
            Err(Stop::NotOurs) => {}
            // SAFETY: the program's buffer and its length.
            int => return unsafe { write_value(&int?.to_ne_bytes(), value, len) }.map(|()| 0),
        }
        let label = label_for(fd, level, name)?;
        match (own_value(fd, label, level, name)?, label.kind) {
            // SAFETY: the program's buffer and its length.
            (Some(bytes), _) => unsafe { write_value(&bytes, value, len) }.map(|()| 0),
            (None, Kind::Stream { .. }) => checked(get_from(blank(label)?.as_raw_fd())),
            (None, _) => checked(get_from(kernel::behind(label.key)?.as_raw_fd())),
        }
    });
    answer(result, || get_from(fd))
}

/// The value of an option that no kernel socket could give.
fn own_value(fd: c_int, label: Label, level: c_int, name: c_int) -> Result<Option<Vec<u8>>> {
    let is_udp = matches!(label.kind, Kind::Datagram(_));
    let int = match (level, name) {
        (SOL_SOCKET, libc::SO_DOMAIN) => domain(label).into(),
        (SOL_SOCKET, libc::SO_TYPE) if is_udp => libc::SOCK_DGRAM,
        (SOL_SOCKET, libc::SO_TYPE) => libc::SOCK_STREAM,
        (SOL_SOCKET, libc::SO_PROTOCOL) if is_udp => libc::IPPROTO_UDP,
        (SOL_SOCKET, libc::SO_PROTOCOL) => IPPROTO_TCP,
        (SOL_SOCKET, libc::SO_ACCEPTCONN) => matches!(label.kind, Kind::Listener(_)).into(),
        (SOL_SOCKET, libc::SO_ERROR) => stream::true_cause(fd, int_option(fd, level, name)?),
        _ if matches!(label.kind, Kind::Stream { .. }) => {
            return Ok(stream_value(label.key, level, name));
        }
        _ => return Ok(None),
    };
    Ok(Some(int.to_ne_bytes().into()))
}

fn stream_value(socket: SocketKey, level: c_int, name: c_int) -> Option<Vec<u8>> {
    let kept = || match session::ask(&Request::Get {
        socket,
        level,
        name,
    }) {
        Ok(Reply::Value(value)) => value,
        _ => None,
    };
    let info = || match session::ask(&Request::Info { socket }) {
        Ok(Reply::Info(info)) => Some(info),
        _ => None,
    };
    Some(match (level, name) {
        (IPPROTO_TCP, libc::TCP_INFO) => tcp_info::encode(&info()?).into(),
        (IPPROTO_TCP, libc::TCP_MAXSEG) => info()?.mss.to_ne_bytes().into(),
        (IPPROTO_TCP, libc::TCP_CONGESTION) => {
            let mut name = Setting::ALGORITHMS
                .get(kept().unwrap_or(0) as usize)?
                .as_bytes()
                .to_vec();
            name.resize(16, 0);
            name
        }
        (SOL_SOCKET, libc::SO_LINGER) => kept()
            .map(|seconds| [(seconds >= 0).into(), seconds.max(0)])?
            .map(c_int::to_ne_bytes)
            .concat(),
        _ => settings::is_kept(level, name)
            .then(kept)??
            .to_ne_bytes()
            .into(),
    })
}
