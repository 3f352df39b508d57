//! Carries out each request.

use std::os::fd::OwnedFd;

use ipxcontrol::{Attachments, Failure, Reply, Request, Use};
use ipxstack::address::Host;

use crate::context::Context;
use crate::context::answer::Outcome;
use crate::control::names::Names;
use crate::gateway::Gateways;
use crate::links::Links;
use crate::sockets::{Caller, Sockets};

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
    pub(super) fn carry_out(
        &mut self,
        request: Request,
        caller: Caller,
        attachments: Attachments,
    ) -> Outcome {
        let cx = &mut *self.cx;
        let reply = match request {
            Request::Lend { address, role } => Reply::StandIn(cx.addresses.lease(address, role)?),
            Request::Identify { address } => {
                let host = cx.addresses.host(address)?;
                self.host(host.ok_or_else(|| {
                    Failure::new(libc::ENOENT, format!("{address} is the kernel's to reach"))
                })?)
            }
            Request::Interface { index } => {
                Reply::Interface(self.interfaces().get(usize::from(index)).copied())
            }
            Request::Status => Reply::Status(self.status()),
            Request::Network(request) => {
                let (reply, socket) = self.look_at_network(request, caller)?;
                let socket = socket.map(|socket| OwnedFd::from(socket).into());
                return Ok((
                    Reply::Network(reply),
                    Attachments::default().with(Use::ProgramEnd, socket),
                ));
            }
            Request::Gateway { published } => self.open_gateway(caller, published, attachments)?,
            other => return self.work_on_sockets(other, caller, attachments),
        };
        Ok((reply, Attachments::default()))
    }

    fn host(&self, host: Host) -> Reply {
        let is_local = self.cx.stack.is_local(host);
        Reply::Host { host, is_local }
    }
}
