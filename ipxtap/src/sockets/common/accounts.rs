//! The limits and rights of each user, so that no user can starve another or take their traffic.
//!
//! A socket's *pair* is the two connected Unix sockets that carry its data between the program and
//! the daemon. The data that waits there counts against the limits too.
//!
//! The per-user limits apply to *group members*: users who are admitted through `--group`. They do
//! not apply to root or the daemon's own user. `--tcp-memory` limits all users together.

use std::collections::HashMap;

use ipxcontrol::{Failure, KeeperId, Local, Spec};
use ipxstack::endpoint::Port;
use ipxstack::gateway::FIRST_UNPRIVILEGED_PORT;
use ipxstack::raw::DYNAMIC_SOCKETS;
use ipxstack::{Stack, spx};

use crate::context::Context;

/// The most sockets that one group member may have.
const MAX_SOCKETS: usize = 4096;

/// The most connections of SPX, Novell's reliable transport protocol, for one group member: a
/// quarter of the node's total. A listener counts as a number of connections equal to its
/// [backlog](Requester::spx_backlog).
const MAX_SPX: usize = spx::MAX_CONNECTIONS / 4;

/// The user behind a request, and their rights.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Requester {
    /// The user who opened the control connection, and so owns its sockets.
    pub user: u32,
    /// That user is a member of `--group`, and neither root nor the daemon's user.
    pub is_group_member: bool,
    /// Both `user` and the process that sent this request are root or the daemon's user. Such a
    /// request may capture packets, send arbitrary ones for `ipx check`, and reload. It may also
    /// use low ports: TCP and UDP ports under 1024, and IPX socket numbers under 0x4000.
    ///
    /// `sockets/table/open.rs` also sets this for an unprivileged sender, such as a server that has
    /// dropped privilege, but only while it opens or rebinds one socket. It does so if the kernel
    /// let the sender bind the requested port, or if that is the port which the same socket last
    /// had.
    pub is_privileged: bool,
    /// The keeper, a separate process that stores the program's sockets across a restart of the
    /// daemon.
    pub keeper: Option<KeeperId>,
}

impl Requester {
    /// Fails unless this user may bind `port`. Anyone may bind port 0, which asks the daemon to
    /// choose a port.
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

    /// The backlog of this user's SPX listeners. A group member's is small, because it counts
    /// against [`MAX_SPX`].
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
    /// The bytes that the socket holds in the stack and in its pair. Only a group member's are
    /// counted.
    buffered: usize,
    /// The bytes in the pair of a TCP connection. They are counted for every user, because they are
    /// part of `--tcp-memory`.
    pair_bytes: usize,
    spx_connections: usize,
}

impl Charge {
    pub fn buffered(&self) -> usize {
        self.buffered
    }

    pub fn pair_bytes(&self) -> usize {
        self.pair_bytes
    }
}

/// The sum of the [`Charge`]s of one group member.
#[derive(Default)]
struct Usage {
    spx_connections: usize,
    sockets: usize,
    buffered: usize,
}

/// The resource usage of each group member, and the memory of all TCP connections.
pub(crate) struct Accounts {
    group_members: HashMap<u32, Usage>,
    /// `--tcp-memory`. A group member's sockets, TCP or not, may together buffer a quarter of it.
    memory_limit: usize,
    /// The bytes in the pairs of all TCP connections.
    pair_bytes: usize,
}

impl Accounts {
    pub fn new(memory_limit: usize) -> Self {
        Self {
            group_members: HashMap::new(),
            memory_limit,
            pair_bytes: 0,
        }
    }

    pub fn pair_bytes(&self) -> usize {
        self.pair_bytes
    }

    fn tcp_memory(&self, cx: &mut Context) -> usize {
        cx.stack.tcp().usage().buffer_bytes + self.pair_bytes
    }

    /// Whether TCP's memory exceeds three quarters of its limit. The daemon then resets stalled
    /// connections (those whose reader has stopped), which keeps the last quarter for connections
    /// whose data is still moving.
    pub fn is_memory_short(&self, cx: &mut Context) -> bool {
        self.tcp_memory(cx) > self.memory_limit / 4 * 3
    }

    /// Fails if TCP's memory has reached its limit.
    pub fn check_tcp_memory(&self, cx: &mut Context) -> Result<(), Failure> {
        match self.tcp_memory(cx) < self.memory_limit {
            true => Ok(()),
            false => Err(Failure::new(
                libc::ENOBUFS,
                "TCP's memory is full: raise the daemon's --tcp-memory",
            )),
        }
    }

    /// Whether `requester` is a group member whose sockets have reached their limit of buffered
    /// data.
    pub fn holds_too_much(&self, requester: Requester) -> bool {
        requester.is_group_member
            && (self.group_members.get(&requester.user))
                .is_some_and(|usage| self.is_at_limit(usage))
    }

    /// Whether some group member [holds too much](Self::holds_too_much).
    pub fn anyone_holds_too_much(&self) -> bool {
        (self.group_members.values()).any(|usage| self.is_at_limit(usage))
    }

    fn is_at_limit(&self, usage: &Usage) -> bool {
        usage.buffered >= self.memory_limit / 4
    }

    /// Fails unless `requester` may have one more socket.
    pub fn check_quota(&self, requester: Requester) -> Result<(), Failure> {
        match self.group_members.get(&requester.user) {
            Some(usage) if usage.sockets >= MAX_SOCKETS => Err(Failure::new(
                libc::EMFILE,
                format!("a user may have {MAX_SOCKETS} sockets on this node: close some"),
            )),
            _ if self.holds_too_much(requester) => Err(Failure::new(
                libc::ENOBUFS,
                "this user's sockets hold too much data: read or close some",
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
            pair_bytes: 0,
            spx_connections,
        }
    }

    /// Updates the number of bytes that a socket holds. `pair_bytes` is the number in a TCP
    /// connection's pair, and is 0 for other sockets. `other_bytes` gives the rest: a connection's
    /// buffers in the stack, or a datagram socket's queues, including its pair. `other_bytes` is
    /// called only for a group member's socket.
    pub fn update_buffered(
        &mut self,
        charge: &mut Charge,
        pair_bytes: usize,
        other_bytes: impl FnOnce() -> usize,
    ) {
        self.pair_bytes -= std::mem::replace(&mut charge.pair_bytes, pair_bytes);
        self.pair_bytes += pair_bytes;
        if let Some(usage) = charge
            .owner
            .is_group_member
            .then(|| self.group_members.get_mut(&charge.owner.user))
            .flatten()
        {
            usage.buffered -= std::mem::replace(&mut charge.buffered, pair_bytes + other_bytes());
            usage.buffered += charge.buffered;
        }
    }

    /// Releases what a closed socket was charged.
    pub fn release(&mut self, charge: &Charge) {
        self.pair_bytes -= charge.pair_bytes;
        if let Some(usage) = self.group_members.get_mut(&charge.owner.user) {
            usage.sockets -= 1;
            usage.spx_connections -= charge.spx_connections;
            usage.buffered -= charge.buffered;
        }
    }
}
