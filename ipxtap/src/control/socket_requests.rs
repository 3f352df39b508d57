//! Carries out the requests that open sockets and gateways, or work on them.

use ipxcontrol::{Failure, Reply, Request};
use socket2::Socket;

use super::Node;
use crate::sockets::Opener;

impl Node<'_> {
    pub(super) fn work_on_sockets(
        &mut self,
        request: Request,
        opener: Opener,
    ) -> Result<(Reply, Option<Socket>), Failure> {
        let (cx, sockets, user) = (&mut *self.cx, &mut *self.sockets, opener.caller.user);
        let opened = |socket: Result<Socket, Failure>| Ok((Reply::Done, Some(socket?)));
        let reply = match request {
            Request::Connect {
                local,
                remote,
                settings,
            } => return opened(sockets.connect(cx, opener, local, remote, &settings)),
            Request::Listen {
                local,
                backlog,
                settings,
            } => return opened(sockets.listen(cx, opener, local, backlog, &settings)),
            Request::Bind {
                local,
                is_published,
                is_shared,
            } => return opened(sockets.bind(cx, opener, local, is_published, is_shared)),
            Request::FreePort { port } => Reply::Port(
                cx.stack
                    .tcp()
                    .free_port(port)
                    .ok_or_else(|| Failure::new(libc::EADDRINUSE, "a connection has the port"))?,
            ),
            Request::Gateway { published } => {
                let has_low_ports = opener.caller.is_privileged;
                let lifeline = self.gateways.open_for_program(cx, opener, published)?;
                return Ok((Reply::Gateway { has_low_ports }, Some(lifeline)));
            }
            Request::Borrow { socket } => return opened(sockets.borrow_kernel(socket, user)),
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
            Request::Settle => Reply::Done,
            _ => {
                return Err(Failure::new(
                    libc::EPROTO,
                    "the request is not about a socket",
                ));
            }
        };
        Ok((reply, None))
    }
}
