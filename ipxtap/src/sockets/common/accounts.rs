//! The limits and rights of each user, so that no user can starve another or take their traffic.
//!
//! The limits apply to *group members*: users who are admitted through `--group`. Root and the
//! daemon's own user have none.

use std::collections::HashMap;

use ipxcontrol::{Failure, KeeperId, Local, Spec};
use ipxstack::endpoint::Port;
use ipxstack::gateway::FIRST_UNPRIVILEGED_PORT;
use ipxstack::raw::DYNAMIC_SOCKETS;
use ipxstack::{Stack, spx};

/// The most sockets that one group member may have.
const MAX_SOCKETS: usize = 4096;

/// A group member whose connections buffer this many bytes may open no more sockets. It is a
/// quarter of TCP's total.
const MAX_BUFFERED: usize = 8 << 20;

/// The most SPX connections for one group member: a quarter of the node's total. A listener counts
/// as its backlog.
const MAX_SPX: usize = spx::MAX_CONNECTIONS / 4;

/// The user behind a request, and their rights.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Requester {
    /// The user who opened the control connection, and so owns its sockets.
    pub user: u32,
    /// That user is a member of `--group`, and neither root nor the daemon's user.
    pub is_group_member: bool,
    /// The request may use low ports, which are those under 1024 and IPX sockets under 0x4000: its
    /// sender is still root or the daemon's user. For any other sender, such as a server that has
    /// dropped privilege, this is true only for a port that the kernel let it bind, or that the
    /// socket last had.
    pub is_privileged: bool,
    /// The keeper that stores the program's sockets across a restart of the daemon.
    pub keeper: Option<KeeperId>,
}

impl Requester {
    /// Fails unless this user may bind `port`. Port 0 is for anyone.
    pub fn check_port(self, stack: &Stack, port: Port) -> Result<(), Failure> {
        let (number, first_unprivileged, which) = match port {
            Port::Tcp(number) | Port::Udp(number) => {
                (number, FIRST_UNPRIVILEGED_PORT, "ports under 1024")
            }
            Port::Ipx(number) => (number, *DYNAMIC_SOCKETS.start(), "IPX sockets under 0x4000"),
        };
        if (1..first_unprivileged).contains(&number) && !self.is_privileged {
            return Err(Failure::new(
                libc::EACCES,
                format!("{which} are for root and the daemon's user"),
            ));
        }
        match stack.port_owner(port) {
            Some(user) if user != self.user => {
                Err(Failure::new(libc::EADDRINUSE, "another user has the port"))
            }
            _ => Ok(()),
        }
    }

    /// The backlog of this user's SPX listeners.
    pub(crate) fn spx_backlog(self) -> usize {
        if self.is_group_member { 8 } else { 128 }
    }
}

/// The port that `spec` asks for, or `None` if it needs none or the daemon is to choose.
pub(crate) fn port_of(spec: &Spec) -> Option<Port> {
    let local = spec.local().filter(|local| local.port() != 0)?;
    Some(match (spec, local) {
        (_, Local::Raw(socket) | Local::RawOn(_, socket) | Local::Spx(socket)) => Port::Ipx(socket),
        (Spec::Datagram { .. }, _) => Port::Udp(local.port()),
        _ => Port::Tcp(local.port()),
    })
}

/// The resources that one socket counts against its owner's limits.
pub(crate) struct Charge {
    pub owner: Requester,
    /// The bytes that the socket holds in the stack's buffers.
    buffered: usize,
    spx_connections: usize,
}

#[derive(Default)]
struct Usage {
    spx_connections: usize,
    sockets: usize,
    buffered: usize,
}

/// The resource usage of each group member.
#[derive(Default)]
pub(crate) struct Accounts {
    group_members: HashMap<u32, Usage>,
}

impl Accounts {
    /// Fails unless `requester` may have one more socket.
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

    /// Fails unless `requester` may have one more SPX socket.
    pub fn check_spx_quota(&self, requester: Requester) -> Result<(), Failure> {
        match self.group_members.get(&requester.user) {
            Some(usage) if usage.spx_connections >= MAX_SPX => Err(Failure::new(
                libc::EMFILE,
                format!("a user may have {MAX_SPX} SPX connections on this node: close some"),
            )),
            _ => self.check_quota(requester),
        }
    }

    /// Charges a new socket to `owner`. `spx_connections` is the number of SPX connections that it
    /// counts as.
    pub fn charge(&mut self, owner: Requester, spx_connections: usize) -> Charge {
        if owner.is_group_member {
            let usage = self.group_members.entry(owner.user).or_default();
            usage.sockets += 1;
            usage.spx_connections += spx_connections;
        }
        Charge {
            owner,
            buffered: 0,
            spx_connections,
        }
    }

    /// Updates the number of bytes that a socket holds in the stack's buffers. Only group members'
    /// sockets are counted.
    pub fn update_buffered(&mut self, charge: &mut Charge, buffered: impl FnOnce() -> usize) {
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

    /// Releases what a closed socket was charged.
    pub fn release(&mut self, charge: &Charge) {
        if let Some(usage) = self.group_members.get_mut(&charge.owner.user) {
            usage.sockets -= 1;
            usage.spx_connections -= charge.spx_connections;
            usage.buffered -= charge.buffered;
        }
    }
}
