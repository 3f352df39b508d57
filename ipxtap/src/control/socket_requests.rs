//! Carries out the requests that open sockets and gateways, or work on them.

use std::os::fd::OwnedFd;

use ipxcontrol::{Attachments, Failure, Open, Reply, Request, Use};

use super::Node;
use crate::context::answer::Outcome;
use crate::gateway::Liveness;
use crate::sockets::Caller;

impl Node<'_> {
    pub(super) fn open_gateway(
        &mut self,
        caller: Caller,
        published: Vec<u16>,
        mut attachments: Attachments,
    ) -> Result<Reply, Failure> {
        let mut take = |purpose| attachments.take(purpose).map(OwnedFd::from);
        let lifeline = take(Use::Lifeline).ok_or_else(|| {
            Failure::new(
                libc::EINVAL,
                "a gateway needs a lifeline: use `ipx run --netns`",
            )
        })?;
        let program = Liveness {
            socket: lifeline.into(),
            process: take(Use::Process),
        };
        let keepers = &self.sockets.keepers;
        (self.gateways).open_for_program(
            self.cx,
            keepers,
            caller,
            take(Use::Device),
            program,
            published,
        )?;
        Ok(Reply::Gateway {
            has_low_ports: caller.is_privileged,
        })
    }

    pub(super) fn work_on_sockets(
        &mut self,
        request: Request,
        caller: Caller,
        attachments: Attachments,
    ) -> Outcome {
        let (cx, sockets, user) = (&mut *self.cx, &mut *self.sockets, caller.user);
        if let Request::Open(Open { spec, .. }) | Request::Change { spec, .. } = &request
            && let Some(local) = spec.local()
        {
            sockets.settle(cx, local.port());
        }
        let reply = match request {
            Request::Open(open) => Reply::Socket(sockets.open(cx, caller, &open, attachments)?),
            Request::Change { socket, spec } => {
                Reply::Socket(sockets.change(cx, caller, socket, &spec, &attachments)?)
            }
            Request::Attach => {
                let (description, shared) = sockets.attach(cx, caller, &attachments)?;
                return Ok((Reply::Socket(description), shared));
            }
            Request::Describe { socket } => Reply::Socket(sockets.describe(cx, socket, user)?),
            Request::FreePort {
                port,
                of_listeners_too,
            } => {
                sockets.settle(cx, port);
                let taken = || Failure::new(libc::EADDRINUSE, "a socket has the port");
                if of_listeners_too && sockets.has_tcp_port(port) {
                    return Err(taken());
                }
                Reply::Port(cx.stack.tcp().free_port(port).ok_or_else(taken)?)
            }
            Request::FreeSocket { socket } => Reply::Port(sockets.free_socket(cx, caller, socket)?),
            Request::Sockets { from } => sockets.page(cx, caller, from as usize),
            Request::Set { socket, setting } => {
                sockets.set_option(cx, socket, user, setting, attachments)?;
                Reply::Done
            }
            Request::Get {
                socket,
                level,
                name,
            } => Reply::Value(sockets.option(socket, user, level, name)?),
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
