//! Carries out the requests that open sockets and gateways, or work on them.

use std::os::fd::OwnedFd;

use ipxcontrol::{Failure, Reply, Request};
use socket2::Socket;

use super::Node;
use crate::gateway::Program;
use crate::sockets::{Caller, Opener, Origin};

impl Node<'_> {
    /// `descriptors` are those of a [`Purpose::Gateway`](ipxcontrol::Purpose), in its order.
    pub(super) fn open_gateway(
        &mut self,
        caller: Caller,
        published: Vec<u16>,
        mut descriptors: impl Iterator<Item = OwnedFd>,
    ) -> Result<Reply, Failure> {
        let lifeline = descriptors
            .next()
            .ok_or_else(|| {
                Failure::new(
                    libc::EINVAL,
                    "a gateway needs a lifeline: use `ipx run --netns`",
                )
            })?
            .into();
        let opener = Opener {
            caller,
            kernel: descriptors.next(),
        };
        let program = Program {
            lifeline,
            process: descriptors.next(),
        };
        self.gateways.open_for_program(
            self.cx,
            &self.sockets.keepers,
            opener,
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
        opener: Opener,
    ) -> Result<(Reply, Option<Socket>), Failure> {
        let (cx, sockets) = (&mut *self.cx, &mut *self.sockets);
        let socket = match request {
            Request::Connect {
                local,
                remote,
                settings,
            } => Some(sockets.connect(cx, opener, local, remote, &settings)?),
            Request::Listen {
                local,
                backlog,
                settings,
            } => sockets.listen(cx, opener, Origin::New, local, backlog, &settings)?,
            Request::Bind {
                local,
                is_published,
                is_shared,
            } => sockets.bind(cx, opener, Origin::New, local, is_published, is_shared)?,
            Request::Borrow { socket } => Some(sockets.borrow_kernel(socket, opener.caller.user)?),
            other => return Ok((self.reply_on_sockets(other, opener.caller)?, None)),
        };
        Ok((Reply::Done, socket))
    }

    /// Carries out the requests whose answer brings no socket.
    fn reply_on_sockets(&mut self, request: Request, caller: Caller) -> Result<Reply, Failure> {
        let (cx, sockets, user) = (&mut *self.cx, &mut *self.sockets, caller.user);
        Ok(match request {
            Request::FreePort { port } => Reply::Port(
                cx.stack
                    .tcp()
                    .free_port(port)
                    .ok_or_else(|| Failure::new(libc::EADDRINUSE, "a connection has the port"))?,
            ),
            Request::FreeSocket { socket } => Reply::Port(sockets.free_socket(cx, caller, socket)?),
            Request::Sockets { from } => sockets.page(cx, caller, from as usize),
            Request::Associate { socket, remote } => sockets
                .associate(cx, socket, user, remote)
                .map(|()| Reply::Done)?,
            Request::Set { socket, setting } => sockets
                .set_option(cx, socket, user, setting)
                .map(|()| Reply::Done)?,
            Request::Get {
                socket,
                level,
                name,
            } => Reply::Value(sockets.option(socket, user, level, name)?),
            Request::Names { socket } => Reply::Names(sockets.names(cx, socket, user)?),
            Request::Info { socket } => Reply::Info(sockets.info(cx, socket, user)?),
            Request::Settle { port } => Reply::Settled {
                is_closing: sockets.keepers.is_closing(port, cx.now),
            },
            _ => {
                return Err(Failure::new(
                    libc::EPROTO,
                    "the request is not about a socket",
                ));
            }
        })
    }
}
