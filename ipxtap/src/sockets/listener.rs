//! A listener: passes connections from the stack along the pair.

use std::os::fd::AsFd;

use ipxcontrol::{Descriptor, Header, Local, passing};
use rustix::io::Errno;

use super::listener_id::{Accepted, ListenerId};
use super::pair::Pair;
use super::{Context, Next};

pub(super) struct Listener {
    pub id: ListenerId,
    pub local: Local,
    pub backlog: u32,
    /// Accepted from the stack, and not yet given a pair.
    pub unadopted: Option<Accepted>,
    /// Ready for the program, and waiting for room in the queue.
    pub undelivered: Option<(Descriptor, Header)>,
}

impl Listener {
    pub fn new(id: ListenerId, local: Local, backlog: u32) -> Self {
        Self {
            id,
            local,
            backlog,
            unadopted: None,
            undelivered: None,
        }
    }

    pub fn serve(&mut self, cx: &mut Context, pair: &mut Pair) -> Next {
        if pair.hung_up {
            self.close(cx);
            return Next::Remove;
        }
        if let Some(next) = self.deliver(cx, pair) {
            return next;
        }
        self.unadopted = self.unadopted.or_else(|| self.id.accept(cx));
        self.unadopted.map_or(Next::Wait, Next::Adopt)
    }

    /// Queues the connection that is ready. If it cannot, says what to wait for.
    fn deliver(&mut self, cx: &mut Context, pair: &mut Pair) -> Option<Next> {
        let (socket, header) = self.undelivered.as_ref()?;
        let header = header.to_bytes(pair.key);
        let sent = passing::send(pair.socket.as_fd(), &header, &[socket.as_fd()]);
        pair.writable = sent != Err(Errno::AGAIN);
        match (sent, pair.watch_room(&cx.registry)) {
            (Ok(()), _) => {
                self.undelivered = None;
                None
            }
            (Err(_), Ok(())) if !pair.writable => Some(Next::Wait),
            (Err(_), _) => Some(Next::Pause),
        }
    }

    pub fn close(&self, cx: &mut Context) {
        if let Some(id) = self.unadopted {
            id.abort(cx);
        }
        self.id.close(cx);
    }
}
