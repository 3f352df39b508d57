//! The abstract name that a descriptor carries, by which any holder can recognise it.
//!
//! The kernel keeps a socket's name across `dup`, `fork`, `exec`, `SCM_RIGHTS` and a change of
//! namespace. So the library needs no table of its sockets, and no call to the daemon to name one.

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::sys::socket::{UnixAddr, bind};
use serde::{Deserialize, Serialize};

use crate::{Address, Local, decode, encode};

/// What follows the NUL that makes a name abstract.
const PREFIX: &[u8] = b"ipxtap/";

/// Names one socket to the daemon. A later daemon knows it only if a keeper has handed it over.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SocketKey(pub u64);

/// What a descriptor is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// The daemon's name for it. It also makes the label unique.
    pub key: SocketKey,
    /// Its kind, and its addresses.
    pub kind: Kind,
}

/// The kinds of descriptor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A TCP or SPX connection.
    Stream {
        /// This end.
        local: Address,
        /// The peer.
        remote: Address,
    },
    /// A listener.
    Listener(Local),
    /// A UDP or plain IPX socket.
    Datagram(Local),
    /// The daemon's end of a connection that failed. The kernel can only report `ECONNRESET` on a
    /// pair, so the true cause is left here.
    Failed {
        /// The cause.
        errno: i32,
    },
    /// The daemon's end of an SPX connection whose peer has disconnected after all that it sent.
    Finished,
}

impl Label {
    /// Names `socket` with this label. A socket can be named only once.
    pub fn attach(&self, socket: BorrowedFd) -> io::Result<()> {
        let name = UnixAddr::new_abstract(&[PREFIX, &encode(self)].concat())?;
        Ok(bind(socket.as_raw_fd(), &name)?)
    }

    /// The label of a descriptor, if it is one of ours.
    pub fn of(fd: i32) -> Option<Self> {
        Self::read(libc::SYS_getsockname, fd)
    }

    /// The label of the program's end, given the daemon's.
    pub fn of_peer(end: BorrowedFd) -> Option<Self> {
        Self::read(libc::SYS_getpeername, end.as_raw_fd())
    }

    /// Why the daemon broke off a connection, if it said.
    pub fn failure_of(fd: i32) -> Option<i32> {
        match Self::read(libc::SYS_getpeername, fd)?.kind {
            Kind::Failed { errno } => Some(errno),
            _ => None,
        }
    }

    /// The label in an abstract name, given without its leading NUL.
    pub fn parse(name: &[u8]) -> Option<Self> {
        decode(name.strip_prefix(PREFIX)?).ok()
    }

    /// By system call, since the C library's functions may be ours and would tell the program's story.
    fn read(call: libc::c_long, fd: i32) -> Option<Self> {
        let mut name = [0u8; size_of::<libc::sockaddr_un>()];
        let mut len = name.len() as libc::socklen_t;
        // SAFETY: the kernel writes at most `len` bytes to `name`, and the true length to `len`.
        let result = unsafe { libc::syscall(call, fd, name.as_mut_ptr(), &raw mut len) };
        let family = libc::sa_family_t::from_ne_bytes([name[0], name[1]]);
        if result != 0 || i32::from(family) != libc::AF_UNIX {
            return None;
        }
        let path = name.get(offset_of!(libc::sockaddr_un, sun_path)..len as usize)?;
        Self::parse(path.strip_prefix(&[0])?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_label_fits_a_socket_name() {
        let address = Address::Ip("[ffff::ffff]:65535".parse().unwrap());
        let label = Label {
            key: SocketKey(u64::MAX),
            kind: Kind::Stream {
                local: address,
                remote: address,
            },
        };
        let name = [PREFIX, &encode(&label)].concat();
        assert!(name.len() <= 107);
        assert_eq!(Label::parse(&name), Some(label));
    }
}
