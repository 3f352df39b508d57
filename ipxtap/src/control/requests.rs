//! Dispatches each request to the part of the daemon that handles it.

use std::os::fd::OwnedFd;

use ipxcontrol::{Attachments, Failure, FdKind, Reply, Request};
use ipxstack::address::Host;

use crate::context::Context;
use crate::context::answer::Outcome;
use crate::control::names::Names;
use crate::divert::Diverts;
use crate::gateway::Gateways;
use crate::links::Links;
use crate::sockets::{Requester, Sockets};

/// Handles requests, with the parts of the daemon that they work on.
pub(crate) struct RequestHandler<'a> {
    pub cx: &'a mut Context,
    pub sockets: &'a mut Sockets,
    pub gateways: &'a mut Gateways,
    pub diverts: &'a mut Diverts,
    pub links: &'a mut Links,
    pub names: &'a mut Names,
    pub path_mtu: usize,
}

impl RequestHandler<'_> {
    pub(super) fn handle(
        &mut self,
        request: Request,
        requester: Requester,
        attachments: Attachments,
    ) -> Outcome {
        let cx = &mut *self.cx;
        let reply = match request {
            Request::LeaseStandIn { address, role } => {
                Reply::StandIn(cx.addresses.lease(address, role)?)
            }
            Request::Identify { address } => {
                let host = cx.addresses.host(address)?;
                self.host_reply(host.ok_or_else(|| {
                    Failure::new(
                        libc::ENOENT,
                        format!("{address} is an ordinary IP address, which the kernel routes"),
                    )
                })?)
            }
            Request::Interface { index } => {
                Reply::Interface(self.interfaces().get(usize::from(index)).copied())
            }
            Request::Configure(change) => self.configure(change).map(|()| Reply::Done)?,
            Request::ReadProc { file, from } => self.read_proc(requester, file, from),
            Request::Status => Reply::Status(self.status()),
            Request::Network(request) => {
                let (reply, socket) = self.handle_network_request(request, requester)?;
                // The reply has a descriptor only for a capture or a divert socket (for
                // `ipx check`). It is the client's end of the socket pair that carries the packets.
                let socket = socket.map(|socket| OwnedFd::from(socket).into());
                return Ok((
                    Reply::Network(reply),
                    Attachments::default().with(FdKind::ProgramEnd, socket),
                ));
            }
            Request::NameOf { address } => Reply::Name(self.names.name_of(&cx.stack, address)),
            Request::Flows { after } => Reply::Flows(self.gateways.flows(cx, requester, after)),
            Request::Gateway { published } => {
                self.open_gateway(requester, published, attachments)?
            }
            other => return self.handle_socket_request(other, requester, attachments),
        };
        Ok((reply, Attachments::default()))
    }

    fn host_reply(&self, host: Host) -> Reply {
        let is_local = self.cx.stack.is_local(host);
        Reply::Host { host, is_local }
    }
}
