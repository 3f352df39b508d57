//! What each user may hold, so that none can harm another or read their traffic.

use std::collections::HashMap;

use ipxcontrol::{Failure, KeeperId, Local, Spec};
use ipxstack::gateway::FIRST_UNPRIVILEGED_PORT;
use ipxstack::raw::DYNAMIC_SOCKETS;
use ipxstack::spx;

/// The most sockets for one guest.
const MAX_SOCKETS: usize = 4096;

/// The most bytes in TCP's buffers with which a guest may still open a socket: a quarter of them.
const MAX_BUFFERED: usize = 8 << 20;

/// The most SPX connections for one guest: a quarter of them. A listener counts as its backlog.
const MAX_SPX: usize = spx::MAX_CONNECTIONS / 4;

/// Who makes a request.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Requester {
    /// Who opened the session, and so owns its sockets.
    pub user: u32,
    /// That is neither root nor the daemon's user, but a member of `--group`.
    pub is_group_member: bool,
    /// The sender is root or the daemon's user now. A server that has dropped privilege is not,
    /// except for a port that the kernel has let it bind.
    pub is_privileged: bool,
    /// Who carries its servers over a restart.
    pub keeper: Option<KeeperId>,
}

impl Requester {
    /// How many SPX connections may wait for one of its listeners.
    pub(crate) fn spx_backlog(self) -> usize {
        if self.is_group_member { 8 } else { 128 }
    }
}

/// A port that a socket is bound to, in any scope.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Port {
    Tcp(u16),
    Udp(u16),
    /// A raw IPX socket.
    Ipx(u16),
}

impl Port {
    /// The one that `spec` names, unless it leaves the choice open.
    pub fn of(spec: &Spec) -> Option<Self> {
        Some(
            match (spec, spec.local().filter(|local| local.port() != 0)?) {
                (_, Local::Raw(socket) | Local::Spx(socket)) => Self::Ipx(socket),
                (Spec::Datagram { .. }, local) => Self::Udp(local.port()),
                (_, local) => Self::Tcp(local.port()),
            },
        )
    }

    pub fn number(self) -> u16 {
        let (Self::Tcp(number) | Self::Udp(number) | Self::Ipx(number)) = self;
        number
    }
}

/// What one socket is charged as.
pub(crate) struct Charge {
    pub owner: Requester,
    pub port: Option<Port>,
    buffered: usize,
    spx: usize,
}

#[derive(Default)]
struct Usage {
    spx: usize,
    sockets: usize,
    buffered: usize,
}

#[derive(Default)]
pub(crate) struct Accounts {
    group_members: HashMap<u32, Usage>,
    /// The user of each port, and how many sockets they have on it. Without this, a more specific
    /// endpoint of another user could take their traffic.
    ports: HashMap<Port, (u32, usize)>,
}

impl Accounts {
    /// Whether `caller` may have one more socket.
    pub fn check_quota(&self, requester: Requester) -> Result<(), Failure> {
        match self.group_members.get(&requester.user) {
            Some(usage) if usage.sockets >= MAX_SOCKETS => Err(Failure::new(
                libc::EMFILE,
                format!("a user may have {MAX_SOCKETS} sockets on this node: close some"),
            )),
            Some(usage) if usage.buffered >= MAX_BUFFERED => Err(Failure::new(
                libc::ENOBUFS,
                "this user's connections hold too much data: read or close some",
            )),
            _ => Ok(()),
        }
    }

    /// The same, for an SPX socket.
    pub fn check_spx_quota(&self, requester: Requester) -> Result<(), Failure> {
        match self.group_members.get(&requester.user) {
            Some(usage) if usage.spx >= MAX_SPX => Err(Failure::new(
                libc::EMFILE,
                format!("a user may have {MAX_SPX} SPX connections on this node: close some"),
            )),
            _ => self.check_quota(requester),
        }
    }

    /// Whether `caller` may bind `port`. Port 0 is for anyone.
    pub fn check_port(&self, requester: Requester, port: Port) -> Result<(), Failure> {
        let (number, first_open, which) = match port {
            Port::Tcp(number) | Port::Udp(number) => {
                (number, FIRST_UNPRIVILEGED_PORT, "ports under 1024")
            }
            Port::Ipx(number) => (number, *DYNAMIC_SOCKETS.start(), "IPX sockets under 0x4000"),
        };
        if (1..first_open).contains(&number) && !requester.is_privileged {
            return Err(Failure::new(
                libc::EACCES,
                format!("{which} are for root and the daemon's user"),
            ));
        }
        match self.ports.get(&port) {
            Some(&(user, _)) if user != requester.user => {
                Err(Failure::new(libc::EADDRINUSE, "another user has the port"))
            }
            _ => Ok(()),
        }
    }

    /// Whether a socket is bound to `port`.
    pub fn has(&self, port: Port) -> bool {
        self.ports.contains_key(&port)
    }

    /// `spx` is how many SPX connections the socket counts as.
    pub fn open(&mut self, owner: Requester, port: Option<Port>, spx: usize) -> Charge {
        if owner.is_group_member {
            let usage = self.group_members.entry(owner.user).or_default();
            usage.sockets += 1;
            usage.spx += spx;
        }
        if let Some(port) = port {
            self.ports.entry(port).or_insert((owner.user, 0)).1 += 1;
        }
        Charge {
            owner,
            port,
            buffered: 0,
            spx,
        }
    }

    /// Notes how many bytes a socket has in TCP's buffers. Only a guest's are counted.
    pub fn update(&mut self, charge: &mut Charge, buffered: impl FnOnce() -> usize) {
        if let Some(usage) = charge
            .owner
            .is_group_member
            .then(|| self.group_members.get_mut(&charge.owner.user))
            .flatten()
        {
            usage.buffered -= std::mem::replace(&mut charge.buffered, buffered());
            usage.buffered += charge.buffered;
        }
    }

    pub fn close(&mut self, charge: &Charge) {
        if let Some(usage) = self.group_members.get_mut(&charge.owner.user) {
            usage.sockets -= 1;
            usage.spx -= charge.spx;
            usage.buffered -= charge.buffered;
        }
        if let Some(port) = charge.port
            && let Some((_, count)) = self.ports.get_mut(&port)
        {
            *count -= 1;
            if *count == 0 {
                self.ports.remove(&port);
            }
        }
    }
}
