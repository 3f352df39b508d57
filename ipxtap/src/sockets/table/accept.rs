//! Creates a table entry and a *pair* for each connection that a listener accepts. A pair is the
//! two connected Unix sockets that carry a socket's data between its program and the daemon.

use std::os::fd::{AsFd, OwnedFd};

use ipxcontrol::{
    Address, Failure, Header, Local, Role, SocketKey, SocketKind, SocketMetadata, pair,
};
use ipxstack::address::Family;
use ipxstack::tcp::StreamId;
use rustix::net::SocketFlags;

use super::Sockets;
use super::stack_socket::StackSocket;
use crate::context::Context;
use crate::context::addresses::AddressFormat;
use crate::sockets::common::daemon_end::DaemonEnd;
use crate::sockets::listener::Listener;
use crate::sockets::listener::id::Accepted;
use crate::sockets::spx::SpxStream;
use crate::sockets::tcp::TcpStream;
use crate::sockets::tcp::sentinel::Sentinel;

impl Sockets {
    /// Creates a pair for the connection that the listener at `index` has accepted. After an error
    /// the listener keeps the connection, and tries again later.
    pub(super) fn accept(&mut self, cx: &mut Context, index: usize) -> Result<(), Failure> {
        let Some(accepted) = self.listener(index).awaiting_pair else {
            return Ok(());
        };
        let owner = self.entries[index].charge.owner;
        match accepted {
            Accepted::Tcp(_) => {
                (self.accounts.check_quota(owner)).and(self.accounts.check_tcp_memory(cx))?
            }
            Accepted::Spx(_) => self.accounts.check_spx_quota(owner)?,
        }
        let addresses = match accepted {
            Accepted::Tcp(id) => addresses_for_listener(cx, id, self.listener(index).local),
            Accepted::Spx(id) => (cx.stack.spx().info(id))
                .map(|info| SpxStream::accepted(id, &info))
                .map(|stream| [stream.local, stream.remote]),
        };
        let Some([local, remote]) = addresses else {
            accepted.abort(cx);
            self.listener(index).awaiting_pair = None;
            return Ok(());
        };
        let metadata = SocketMetadata {
            key: SocketKey::random(),
            kind: SocketKind::Accepted { local, remote },
        };
        let pair::Pair {
            program_end,
            daemon_end,
        } = pair::Pair::new(&metadata, SocketFlags::CLOEXEC).inspect_err(|error| {
            cx.warnings
                .warn(format_args!("incoming connections must wait: {error}"))
        })?;
        let pair = DaemonEnd::new(
            OwnedFd::from(daemon_end).into(),
            self.entries.vacant_key(),
            metadata.key,
        );
        cx.check_descriptor_budget(&pair.socket)?;
        // A connection inherits the listener's options. If they changed while the connection waited
        // to be accepted, it keeps the earlier ones.
        let earlier = self.listener(index).earlier_options(accepted);
        let mut options = earlier.unwrap_or_else(|| self.entries[index].options.clone());
        options.move_to_pair(&program_end)?;
        let stack_socket = match accepted {
            Accepted::Tcp(id) => {
                pair::set_send_buffer(program_end.as_fd(), options.send_buffer())?;
                StackSocket::Tcp(TcpStream::accepted(
                    id,
                    [local, remote],
                    Sentinel::write(&program_end)?,
                ))
            }
            Accepted::Spx(id) => {
                let info = cx.stack.spx().info(id).ok_or_else(Failure::unexpected)?;
                StackSocket::Spx(SpxStream::accepted(id, &info))
            }
        };
        // Send one byte on the new pair. The program reads and discards it in `pair::accept`. If
        // the program closes the listener without accepting this connection, the byte stays unread.
        // The daemon treats that like any close with unread data, and resets the connection.
        pair.send([&[0], &[]])?;
        pair.watch(&cx.registry)?;
        let new = self.insert(cx, pair, stack_socket, options, owner);
        self.entries[new].accepted_from =
            (accepted.peer(cx)).inspect(|&peer| cx.descriptor_budget.accepted.add(peer));
        let header = Header {
            local: Some(local),
            ..Header::with_remote(remote)
        };
        let listener = self.listener(index);
        (listener.awaiting_pair, listener.awaiting_delivery) = (None, Some((program_end, header)));
        Ok(())
    }

    fn listener(&mut self, index: usize) -> &mut Listener {
        match &mut self.entries[index].stack_socket {
            StackSocket::Listener(listener) => listener,
            _ => unreachable!("only listeners accept"),
        }
    }
}

/// The local and remote addresses of an accepted connection, in the listener's address format.
/// Returns `None` if they cannot be expressed in that format, or if the stack no longer has the
/// connection.
fn addresses_for_listener(cx: &mut Context, id: StreamId, listener: Local) -> Option<[Address; 2]> {
    let flow = cx.stack.tcp().flow(id)?;
    if matches!(listener, Local::Ip { v6_only: true, .. })
        && flow.remote.host.family() == Family::Inet
    {
        return None;
    }
    let mut addresses = |format| {
        let remote = cx
            .addresses
            .program_address(format, flow.remote, Role::Inbound)
            .ok()?;
        Some([
            cx.addresses
                .program_address(format, flow.local, Role::Outbound)
                .ok()?,
            remote,
        ])
    };
    match (AddressFormat::of_local(listener), listener) {
        // An IPX peer appears to the program under a *stand-in* IP address. If no IPv4 stand-in can
        // be leased, a dual-stack wildcard listener can show the IPv6 stand-in, which needs no
        // lease.
        (AddressFormat::Mapped, Local::Ip { address, .. }) if address.ip().is_unspecified() => {
            addresses(AddressFormat::Mapped).or_else(|| addresses(AddressFormat::Ipv6))
        }
        (format, _) => addresses(format),
    }
}
