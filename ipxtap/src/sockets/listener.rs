//! A listener: passes connections from the stack and from the kernel along one queue.

use std::io::ErrorKind;
use std::os::fd::AsFd;

use ipxcontrol::{Envelope, Local, Purpose, passing};
use socket2::Socket;

use super::kernel::{self, Kernel};
use super::listener_id::{Accepted, ListenerId};
use super::options::Options;
use super::pair::{NO_WAIT, Pair};
use super::{BATCH, Context, Next};

pub(super) struct Listener {
    pub id: ListenerId,
    pub local: Local,
    pub options: Options,
    backlog: u32,
    /// Accepted from the stack, and not yet given a pair.
    pub unadopted: Option<Accepted>,
    /// Ready for the program, and waiting for room in the queue.
    pub undelivered: Option<(Socket, Envelope)>,
    /// The kernel and the stack take turns, so that neither's clients starve the other's.
    kernel_is_next: bool,
}

impl Listener {
    pub fn new(id: ListenerId, local: Local, options: Options, backlog: u32) -> Self {
        Self {
            backlog,
            id,
            local,
            options,
            unadopted: None,
            undelivered: None,
            kernel_is_next: false,
        }
    }

    pub fn serve(
        &mut self,
        cx: &mut Context,
        pair: &mut Pair,
        mut kernel: Option<&mut Kernel>,
    ) -> Next {
        if pair.hung_up {
            self.close(cx);
            return Next::Remove;
        }
        for _ in 0..BATCH {
            if let Some(next) = self.deliver(cx, pair) {
                return next;
            }
            let kernel = kernel.as_deref_mut().filter(|kernel| kernel.readable);
            if self.unadopted.is_none() && (kernel.is_none() || !self.kernel_is_next) {
                self.unadopted = self.id.accept(cx);
            }
            self.kernel_is_next = self.unadopted.is_some();
            if let Some(id) = self.unadopted {
                return Next::Adopt(id);
            }
            let Some(kernel) = kernel else {
                return Next::Wait;
            };
            match kernel::accept(kernel.socket.as_fd()) {
                Ok(client) => self.undelivered = Some(client),
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::WouldBlock | ErrorKind::InvalidInput
                    ) =>
                {
                    kernel.readable = false
                }
                Err(error) => {
                    cx.warnings
                        .warn(format_args!("an IP client must wait: {error}"));
                    return Next::Pause;
                }
            }
        }
        Next::Turn
    }

    /// Queues the connection that is ready. If it cannot, says what to wait for.
    fn deliver(&mut self, cx: &mut Context, pair: &mut Pair) -> Option<Next> {
        let (socket, envelope) = self.undelivered.as_ref()?;
        let envelope = envelope.seal(pair.key);
        let sent = passing::send(pair.socket.as_fd(), &envelope, &[socket.as_fd()], NO_WAIT);
        pair.writable = !sent
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        match (sent, pair.watch_room(&cx.registry)) {
            (Ok(()), _) => {
                self.undelivered = None;
                None
            }
            (Err(_), Ok(())) if !pair.writable => Some(Next::Wait),
            (Err(_), _) => Some(Next::Pause),
        }
    }

    pub fn purpose(&self) -> Purpose {
        Purpose::Listener {
            backlog: self.backlog,
            settings: self.options.clone().into(),
        }
    }

    pub fn close(&self, cx: &mut Context) {
        if let Some(id) = self.unadopted {
            id.abort(cx);
        }
        self.id.close(cx);
    }
}
