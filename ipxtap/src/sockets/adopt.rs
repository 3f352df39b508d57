//! Gives a pair to each connection that a listener accepts from the stack.

use std::os::fd::{AsFd, OwnedFd};

use ipxcontrol::{Address, Failure, Header, Kind, Label, Local, Role, SocketKey, pair};
use ipxstack::address::Family;
use ipxstack::tcp::StreamId;
use rustix::net::SocketFlags;

use super::listener::Listener;
use super::listener_id::Accepted;
use super::pair::Pair;
use super::sentinel::Sentinel;
use super::spx::SpxStream;
use super::stream::Stream;
use super::{Body, Context, Sockets};
use crate::context::addresses::AddressFormat;

impl Sockets {
    /// After an error the listener at `index` keeps the connection, to try again.
    pub(super) fn adopt(
        &mut self,
        cx: &mut Context,
        index: usize,
        accepted: Accepted,
    ) -> Result<(), Failure> {
        let owner = self.entries[index].holding.owner;
        match accepted {
            Accepted::Tcp(_) => self.accounts.check_quota(owner)?,
            Accepted::Spx(_) => self.accounts.check_spx_quota(owner)?,
        }
        let names = match accepted {
            Accepted::Tcp(id) => names_for_listener(cx, id, self.listener(index).local),
            Accepted::Spx(id) => {
                (cx.stack.spx().info(id)).map(|info| SpxStream::accepted(id, &info).names)
            }
        };
        let Some([local, remote]) = names else {
            accepted.abort(cx);
            self.listener(index).unadopted = None;
            return Ok(());
        };
        let label = Label {
            key: SocketKey::random(),
            kind: Kind::Accepted { local, remote },
        };
        let pair::Pair {
            program_end,
            daemon_end,
        } = pair::Pair::new(&label, SocketFlags::CLOEXEC)
            .inspect_err(|error| cx.warnings.warn(format_args!("callers must wait: {error}")))?;
        let pair = Pair::new(
            OwnedFd::from(daemon_end).into(),
            self.entries.vacant_key(),
            label.key,
        );
        cx.check_descriptor_budget(&pair.socket)?;
        let options = self.entries[index].options.clone();
        let body = match accepted {
            Accepted::Tcp(id) => {
                pair::widen(program_end.as_fd(), options.send_buffer())?;
                Body::Stream(Stream::accepted(
                    id,
                    [local, remote],
                    Sentinel::write(&program_end)?,
                ))
            }
            Accepted::Spx(id) => {
                let info = cx.stack.spx().info(id).ok_or_else(Failure::unexpected)?;
                Body::Spx(SpxStream::accepted(id, &info))
            }
        };
        // `accept` takes this byte. If the listener closes first, it is left unread, which resets the peer.
        pair.send([&[0], &[]])?;
        pair.watch(&cx.registry)?;
        self.insert(pair, body, options, owner);
        let header = Header {
            local: Some(local),
            ..Header::with_remote(remote)
        };
        let listener = self.listener(index);
        (listener.unadopted, listener.undelivered) = (None, Some((program_end, header)));
        Ok(())
    }

    fn listener(&mut self, index: usize) -> &mut Listener {
        match &mut self.entries[index].body {
            Body::Listener(listener) => listener,
            _ => unreachable!("only listeners accept"),
        }
    }
}

/// The two ends of an accepted connection, or `None` if the listener's program cannot take it.
fn names_for_listener(cx: &mut Context, id: StreamId, listener: Local) -> Option<[Address; 2]> {
    let flow = cx.stack.tcp().flow(id)?;
    if matches!(listener, Local::Ip { v6_only: true, .. })
        && flow.remote.host.family() == Family::Inet
    {
        return None;
    }
    let mut names = |view| {
        let remote = cx
            .addresses
            .program_address(view, flow.remote, Role::Caller)
            .ok()?;
        Some([
            cx.addresses
                .program_address(view, flow.local, Role::Callee)
                .ok()?,
            remote,
        ])
    };
    match (AddressFormat::of_local(listener), listener) {
        // IPv6 stand-ins never run out, and a wildcard can show either kind.
        (AddressFormat::Mapped, Local::Ip { address, .. }) if address.ip().is_unspecified() => {
            names(AddressFormat::Mapped).or_else(|| names(AddressFormat::Ipv6))
        }
        (view, _) => names(view),
    }
}
