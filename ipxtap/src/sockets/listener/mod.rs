//! Listeners for TCP and for SPX, Novell's reliable transport: passes each accepted connection to
//! the program.
//!
//! Every socket has a *pair*, two connected Unix sockets between the program and the daemon. A new
//! connection gets its own pair, and the program's end of it is sent over the listener's pair with
//! `SCM_RIGHTS`.

pub mod id;

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;

use ipxcontrol::{Descriptor, Header, Local, passing};
use ipxstack::tcp::StreamId;
use rustix::io::Errno;

use self::id::{Accepted, ListenerId};
use super::common::Next;
use super::common::daemon_end::DaemonEnd;
use super::common::options::Options;
use crate::context::Context;

/// The smallest backlog of a TCP listener. A whole batch of handshakes can complete before any is
/// accepted, and some servers, such as those of Python's standard library, ask for a backlog of
/// only 5.
const MIN_BACKLOG: usize = 128;

pub(crate) struct Listener {
    pub id: ListenerId,
    pub local: Local,
    /// The backlog that the program asked for. The stack may use a different one.
    pub backlog: u32,
    /// A connection that was accepted from the stack, and has no pair yet.
    pub awaiting_pair: Option<Accepted>,
    /// The program's end of a new connection's pair, and the header that describes the connection.
    /// They wait for room in the listener's pair.
    pub awaiting_delivery: Option<(Descriptor, Header)>,
    /// The connections that were in the stack's accept queue or in `awaiting_pair` when the
    /// listener's options last changed, each with the options that it had inherited. The backlog
    /// limits their number.
    earlier_options: HashMap<StreamId, Arc<Options>>,
}

impl Listener {
    pub fn new(id: ListenerId, local: Local, backlog: u32) -> Self {
        Self {
            id,
            local,
            backlog,
            awaiting_pair: None,
            awaiting_delivery: None,
            earlier_options: HashMap::new(),
        }
    }

    /// The backlog to give the stack, when a program asks for `requested`.
    pub fn tcp_backlog(requested: u32) -> usize {
        MIN_BACKLOG.max(requested as usize)
    }

    /// Records `old` as the options of each connection that is waiting to be accepted, unless its
    /// options were recorded at an earlier change. Call this before the listener's options change.
    /// As in Linux, a connection keeps the options that the listener had when its handshake
    /// completed.
    pub fn keep_inherited_options(&mut self, cx: &mut Context, old: &Options) {
        let ListenerId::Tcp(id) = self.id else {
            return;
        };
        let next = match self.awaiting_pair {
            Some(Accepted::Tcp(stream)) => Some(stream),
            _ => None,
        };
        let old = Arc::new(old.clone());
        let inherited = |stream| self.earlier_options.get(&stream).unwrap_or(&old).clone();
        self.earlier_options = (cx.stack.tcp().accept_queue(id).chain(next))
            .map(|stream| (stream, inherited(stream)))
            .collect();
    }

    /// The options that a connection inherited, if the listener's have changed since.
    pub fn earlier_options(&self, accepted: Accepted) -> Option<Options> {
        match accepted {
            Accepted::Tcp(stream) => self.earlier_options.get(&stream).map(|it| (**it).clone()),
            Accepted::Spx(_) => None,
        }
    }

    /// Applies a repeated `listen`. An SPX listener's backlog in the stack is fixed.
    pub fn set_backlog(&mut self, cx: &mut Context, backlog: u32) {
        self.backlog = backlog;
        if let ListenerId::Tcp(id) = self.id {
            cx.stack.tcp().set_backlog(id, Self::tcp_backlog(backlog));
        }
    }

    /// Delivers the connection in `awaiting_delivery`, if any, and then accepts the next from the
    /// stack. While the daemon is short of descriptors, connections from peers that already have
    /// many stay in the stack's accept queue.
    pub fn serve(&mut self, cx: &mut Context, pair: &mut DaemonEnd) -> Next {
        if pair.hung_up {
            self.close(cx);
            return Next::Remove;
        }
        if let Some(next) = self.deliver(cx, pair) {
            return next;
        }
        let (is_allowed, mut skipped) = (cx.descriptor_budget.peer_filter(cx.now), None);
        self.awaiting_pair = self.awaiting_pair.or_else(|| {
            self.id.accept_if(&mut cx.stack, |peer| {
                let is_allowed = is_allowed(peer);
                skipped = skipped.or((!is_allowed).then_some(peer));
                is_allowed
            })
        });
        match (self.awaiting_pair, skipped) {
            (Some(_), _) => Next::Accept,
            (None, None) => Next::Wait,
            (None, Some(peer)) => {
                cx.warnings.warn(format_args!(
                    "further connections from {peer} must wait, because it has many and the daemon is short of descriptors: raise its limit with prlimit"
                ));
                Next::Pause
            }
        }
    }

    /// Sends the connection in `awaiting_delivery` to the program. Returns `None` if it was sent or
    /// there was none. Otherwise the result says when to try again.
    fn deliver(&mut self, cx: &mut Context, pair: &mut DaemonEnd) -> Option<Next> {
        let (socket, header) = self.awaiting_delivery.as_ref()?;
        let header = header.to_bytes(pair.key);
        let sent = passing::send(pair.socket.as_fd(), &header, &[socket.as_fd()]);
        pair.writable = sent != Err(Errno::AGAIN);
        match (sent, pair.update_write_interest(&cx.registry)) {
            (Ok(()), _) => {
                self.awaiting_delivery = None;
                None
            }
            (Err(_), Ok(())) if !pair.writable => Some(Next::Wait),
            (Err(_), _) => Some(Next::Pause),
        }
    }

    pub fn close(&self, cx: &mut Context) {
        if let Some(id) = self.awaiting_pair {
            id.abort(cx);
        }
        self.id.close(cx);
    }
}
