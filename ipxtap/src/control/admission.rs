//! Decides which users may connect to the control socket.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsRawFd;

use ipxcontrol::Failure;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Group, geteuid};
use socket2::Socket;

/// The most control connections for one *group member*: a user who is admitted only through
/// `--group`. Each connection uses a descriptor in the daemon.
const MAX_PER_GROUP_MEMBER: usize = 1024;

/// Checks each client's credentials. The socket file's mode also keeps other users out, but a mode
/// is easily changed by mistake.
pub(super) struct Admission {
    own_user: u32,
    group: Option<Group>,
    /// The number of open connections of each group member, by uid.
    member_connections: HashMap<u32, usize>,
}

impl Admission {
    pub fn new(group: Option<Group>) -> Self {
        Self {
            own_user: geteuid().as_raw(),
            group,
            member_connections: HashMap::new(),
        }
    }

    /// Whether `user` is root or the daemon's own user.
    pub fn is_owner(&self, user: u32) -> bool {
        [0, self.own_user].contains(&user)
    }

    /// If the user at the other end of `socket` is allowed, counts the connection and returns the
    /// user's id.
    pub fn admit(&mut self, socket: &Socket) -> Result<u32, Failure> {
        let peer = getsockopt(socket, sockopt::PeerCredentials).map_err(io::Error::from)?;
        let user = peer.uid();
        if self.is_owner(user) {
            return Ok(user);
        }
        let refuse = |remedy| Err(refusal(user, remedy));
        let Some(group) = &self.group else {
            return refuse("run as root or as the daemon's user, or start it with --group".into());
        };
        if peer.gid() != group.gid.as_raw()
            && !supplementary_groups(socket)?.contains(&group.gid.as_raw())
        {
            return refuse(format!("join the group {}", group.name));
        }
        self.count_connection(user).map(|()| user)
    }

    /// Counts one more connection of an allowed user, and fails at the user's limit. Root and the
    /// daemon's own user have no limit, and are not counted.
    pub fn count_connection(&mut self, user: u32) -> Result<(), Failure> {
        if self.is_owner(user) {
            return Ok(());
        }
        let connections = self.member_connections.entry(user).or_default();
        if *connections == MAX_PER_GROUP_MEMBER {
            return Err(refusal(
                user,
                format!("close some of their {MAX_PER_GROUP_MEMBER} control connections"),
            ));
        }
        *connections += 1;
        Ok(())
    }

    pub fn release_connection(&mut self, user: u32) {
        self.member_connections
            .entry(user)
            .and_modify(|connections| *connections -= 1);
    }
}

fn refusal(user: u32, remedy: String) -> Failure {
    Failure::new(
        libc::EACCES,
        format!("the daemon refuses user {user}: {remedy}"),
    )
}

/// The supplementary groups that the peer had when it connected.
fn supplementary_groups(socket: &Socket) -> io::Result<Vec<libc::gid_t>> {
    const NGROUPS_MAX: usize = 65_536;
    let mut groups = vec![0; NGROUPS_MAX];
    let mut len = size_of_val(&groups[..]) as libc::socklen_t;
    // SAFETY: `groups` is valid for `len` bytes. The kernel writes at most that many, and stores
    // the actual number in `len`.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &mut len,
        )
    };
    nix::errno::Errno::result(result)?;
    groups.truncate(len as usize / size_of::<libc::gid_t>());
    Ok(groups)
}
