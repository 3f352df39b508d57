//! Carries out each request.

use ipxcontrol::{Failure, Reply, Request};
use ipxstack::address::Host;
use socket2::Socket;

use super::Call;
use crate::answer::send_answer;
use crate::context::Context;
use crate::gateway::Gateways;
use crate::links::Links;
use crate::names::Names;
use crate::sockets::{Opener, Sockets};

/// The parts of the daemon that requests work on.
pub(crate) struct Node<'a> {
    pub cx: &'a mut Context,
    pub sockets: &'a mut Sockets,
    pub gateways: &'a mut Gateways,
    pub links: &'a mut Links,
    pub names: &'a mut Names,
    pub path_mtu: usize,
}

impl Node<'_> {
    pub(super) fn answer(&mut self, call: Call) {
        if let Request::Resolve { name } = &call.request {
            if let Some(reply_to) = call.reply_to {
                self.names
                    .look_up(self.cx.now, &self.cx.stack, name, reply_to);
            }
            return;
        }
        let opener = Opener {
            caller: call.caller,
            kernel: call.kernel,
        };
        let (answer, socket) = match self.carry_out(call.request, opener) {
            Ok((reply, socket)) => (Ok(reply), socket),
            Err(failure) => (Err(failure), None),
        };
        if let Some(reply_to) = call.reply_to {
            send_answer(reply_to, &answer, socket.as_ref());
        }
    }

    fn carry_out(
        &mut self,
        request: Request,
        opener: Opener,
    ) -> Result<(Reply, Option<Socket>), Failure> {
        let cx = &mut *self.cx;
        let reply = match request {
            Request::Lend { address, role } => Reply::StandIn(cx.addresses.lend(address, role)?),
            Request::Identify { address } => {
                let host = cx.addresses.host(address)?;
                self.host(host.ok_or_else(|| {
                    Failure::new(libc::ENOENT, format!("{address} is the kernel's to reach"))
                })?)
            }
            Request::Status => Reply::Status(self.status()),
            Request::Network(request) => {
                let (reply, socket) = self.look_at_network(request, opener.caller)?;
                return Ok((Reply::Network(reply), socket));
            }
            other => return self.work_on_sockets(other, opener),
        };
        Ok((reply, None))
    }

    fn host(&self, host: Host) -> Reply {
        let is_local = self.cx.stack.is_local(host);
        Reply::Host { host, is_local }
    }
}
