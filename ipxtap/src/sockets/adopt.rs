//! Gives a pair to each connection that a listener accepts from the stack.

use ipxcontrol::{Address, Envelope, Failure, Kind, Local, Receipt, Role};
use ipxstack::address::Family;
use ipxstack::tcp::StreamId;

use super::listener::Listener;
use super::listener_id::Accepted;
use super::pair::Pair;
use super::spx::{self, SpxStream};
use super::stream::Stream;
use super::{Body, Context, Sockets, sentinel};
use crate::addresses::View;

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
            Accepted::Spx(id) => cx
                .stack
                .spx()
                .info(id)
                .map(|info| [info.local, info.remote].map(spx::address)),
        };
        let Some([local, remote]) = names else {
            accepted.abort(cx);
            self.listener(index).unadopted = None;
            return Ok(());
        };
        let (pair, theirs) = Pair::open(cx, self.vacancy(), Kind::Stream { local, remote })?;
        let options = self.listener(index).options.clone();
        let body = match accepted {
            Accepted::Tcp(id) => Body::Stream(Stream::new(
                id,
                remote,
                options,
                sentinel::plant(&pair.socket, &theirs, false)?,
            )),
            Accepted::Spx(id) => Body::Spx(SpxStream::new(id, options, false)),
        };
        let receipt = [0];
        pair.send([&receipt, &[]])?;
        self.insert(pair, None, body, (owner, None));
        let envelope = Envelope {
            receipt: Some(Receipt::Byte),
            ..Envelope::with_remote(remote)
        };
        let listener = self.listener(index);
        (listener.unadopted, listener.undelivered) = (None, Some((theirs, envelope)));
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
    let view = View::of_local(listener);
    let local = cx.addresses.present(view, flow.local, Role::Callee).ok()?;
    Some([
        local,
        cx.addresses.present(view, flow.remote, Role::Caller).ok()?,
    ])
}
