//! Handles the requests about programs' sockets, and about gateways: the TUN devices through which
//! the kernel's own TCP and UDP reach IPX.

use std::os::fd::OwnedFd;

use ipxcontrol::{Attachments, Failure, FdKind, Open, Reply, Request};
use ipxstack::endpoint::Port;

use super::RequestHandler;
use crate::context::answer::Outcome;
use crate::gateway::Liveness;
use crate::sockets::Requester;

impl RequestHandler<'_> {
    pub(super) fn open_gateway(
        &mut self,
        requester: Requester,
        published: Vec<u16>,
        mut attachments: Attachments,
    ) -> Result<Reply, Failure> {
        let mut take = |kind| attachments.take(kind).map(OwnedFd::from);
        // This socket hangs up when the program and its children have closed its other end.
        let liveness_socket = take(FdKind::LivenessSocket).ok_or_else(|| {
            Failure::new(
                libc::EINVAL,
                "a gateway needs a liveness socket: use `ipx run --netns`",
            )
        })?;
        let liveness = Liveness {
            socket: liveness_socket.into(),
            process: take(FdKind::Process),
        };
        let keepers = &self.sockets.keepers;
        (self.gateways).open_for_program(
            self.cx,
            keepers,
            requester,
            take(FdKind::Device),
            liveness,
            published,
        )?;
        Ok(Reply::Gateway {
            has_low_ports: requester.is_privileged,
        })
    }

    pub(super) fn handle_socket_request(
        &mut self,
        request: Request,
        requester: Requester,
        attachments: Attachments,
    ) -> Outcome {
        let (cx, sockets, user) = (&mut *self.cx, &mut *self.sockets, requester.user);
        // The program may have just closed another socket on the port that it asks for, and the
        // daemon may not have noticed yet.
        if let Request::Open(Open { spec, .. }) | Request::Change { spec, .. } = &request
            && let Some(local) = spec.local()
        {
            sockets.release_closed_sockets_on(cx, local.port());
        }
        let reply = match request {
            Request::Open(open) => {
                Reply::Socket(sockets.open(cx, requester, &open, attachments)?)
            }
            Request::Change { socket, spec } => {
                Reply::Socket(sockets.change(cx, requester, socket, &spec, &attachments)?)
            }
            Request::Attach => {
                let (description, shared) = sockets.attach(cx, requester, &attachments)?;
                return Ok((Reply::Socket(description), shared));
            }
            Request::Describe { socket } => Reply::Socket(sockets.describe(cx, socket, user)?),
            // Checks that a TCP port is free, or chooses a free one if `port` is 0.
            Request::FreePort {
                port,
                including_listeners,
            } => {
                sockets.release_closed_sockets_on(cx, port);
                let taken = || Failure::new(libc::EADDRINUSE, "a socket has the port");
                if including_listeners && cx.stack.port_owner(Port::Tcp(port)).is_some() {
                    return Err(taken());
                }
                Reply::Port(cx.stack.tcp_find_free_port(port).ok_or_else(taken)?)
            }
            // The same for SPX, where `socket` is an IPX socket number, the equivalent of a port.
            Request::FreeSocket { socket } => {
                Reply::Port(sockets.available_spx_socket(cx, requester, socket)?)
            }
            Request::Sockets { from } => sockets.page(cx, requester, from as usize),
            Request::Set { socket, option } => {
                sockets.set_option(cx, socket, user, option, attachments)?;
                Reply::Done
            }
            Request::Urgent { socket, upcoming } => {
                sockets.set_urgent(cx, socket, user, upcoming)?;
                Reply::Done
            }
            Request::UsesMsgMore { socket } => {
                sockets.record_msg_more(cx, socket, user)?;
                Reply::Done
            }
            Request::Options { socket } => {
                Reply::Options(sockets.options(cx, socket, user)?.to_vec())
            }
            Request::Info { socket } => Reply::Info(sockets.info(cx, socket, user)?),
            _ => {
                return Err(Failure::new(
                    libc::EPROTO,
                    "the request is not about a socket",
                ));
            }
        };
        Ok((reply, Attachments::default()))
    }
}
