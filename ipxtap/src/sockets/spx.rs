//! Connections of SPX, Novell's reliable, message-oriented transport protocol: copies messages
//! between the program and the stack. They travel over the socket's *pair*, two connected Unix
//! sockets. On the pair, a header precedes each message, but a program may leave it out. What the
//! program writes is then sent as a complete message, with datastream type 0.
//!
//! A read of 0 bytes does not tell the program whether the connection closed normally or the daemon
//! died. So the daemon records a [`CloseReason`] in the socket address of its end of the pair, and
//! the program's library treats an end-of-file without one as an error.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsRawFd;

use ipxcontrol::{Address, CloseReason, Header, Local};
use ipxstack::Error;
use ipxstack::address::Host;
use ipxstack::spx::{self, ConnectionId, Message, State};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};

use super::common::daemon_end::DaemonEnd;
use super::common::errors::errno;
use super::common::options::Options;
use super::common::{BATCH, Next};
use super::tcp::sentinel;
use crate::context::Context;

const _: () = assert!(Header::MAX_MESSAGE == spx::MAX_MESSAGE);

pub(crate) struct SpxStream {
    pub id: ConnectionId,
    /// This end's address, as the program sees it.
    pub local: Address,
    /// The peer's address, as the program sees it.
    pub remote: Address,
    /// The local IPX socket number of a connection that the program opened, whether or not the
    /// program chose that number. `None` for an accepted connection.
    pub bound_to: Option<Local>,
    /// How many *filler* bytes are still unread. The program's library fills the pair with these
    /// dummy bytes, so that the program's end is unwritable until the peer answers, as a connecting
    /// socket should be.
    filler: usize,
    /// Everything that the program wrote is in the stack, followed by the request to disconnect.
    sent_all: bool,
    /// The program has closed the socket, and the stack has been told.
    is_orphaned: bool,
}

/// Converts the address of one end of a connection to the form that its program sees.
fn address((node, socket): spx::Address) -> Address {
    Address::Spx(Host::Ipx(node).port(socket))
}

impl SpxStream {
    pub fn accepted(id: ConnectionId, info: &spx::Info) -> Self {
        Self {
            id,
            local: address(info.local),
            remote: address(info.remote),
            bound_to: None,
            filler: 0,
            sent_all: false,
            is_orphaned: false,
        }
    }

    pub fn outgoing(id: ConnectionId, info: &spx::Info, filler: usize) -> Self {
        Self {
            bound_to: Some(Local::Spx(info.local.1)),
            // The library writes one more byte after the filler. TCP leaves that byte unread (see
            // `tcp::sentinel`), but SPX has no use for it, and discards it with the filler.
            filler: filler + 1,
            ..Self::accepted(id, info)
        }
    }

    pub fn serve(&mut self, cx: &mut Context, pair: &mut DaemonEnd, options: &Options) -> Next {
        self.try_serve(cx, pair, options).unwrap_or_else(|error| {
            self.reset(cx, pair, error.raw_os_error().unwrap_or(libc::ECONNABORTED))
        })
    }

    fn try_serve(
        &mut self,
        cx: &mut Context,
        pair: &mut DaemonEnd,
        options: &Options,
    ) -> io::Result<Next> {
        let info = cx
            .stack
            .spx()
            .info(self.id)
            .ok_or(ErrorKind::NotConnected)?;
        match info.state {
            State::Connecting if pair.hung_up => return Err(ErrorKind::ConnectionAborted.into()),
            State::Connecting => return Ok(Next::Wait),
            // The attempt to connect has timed out. Leave the filler unread: closing a Unix socket
            // with unread data makes the other end report an error.
            State::Ended(Some(Error::TimedOut)) if self.filler > 0 => {
                return Err(Errno::ETIMEDOUT.into());
            }
            _ => self.filler -= sentinel::discard(&pair.socket, &mut cx.scratch, self.filler),
        }
        if self.filler > 0 && !pair.hung_up {
            return Ok(Next::Wait);
        }
        if pair.hung_up && !std::mem::replace(&mut self.is_orphaned, true) {
            if options.resets_on_close() {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            pair.poll_hang_up();
            cx.stack.spx().abandon(cx.now, self.id, pair.left_unread);
        }
        if !matches!(info.state, State::Ended(_)) {
            let has_more = self.copy_to_stack(cx, pair)?;
            self.copy_to_program(cx, pair)?;
            return Ok(if has_more { Next::Again } else { Next::Wait });
        }
        // The connection has ended. Make writes fail, but let the program read what has arrived.
        if !pair.is_done_writing {
            pair.socket.shutdown(Shutdown::Read)?;
        }
        Ok(match self.copy_to_program(cx, pair)? {
            Some(reason) => self.finish(cx, pair, reason),
            None => Next::Wait,
        })
    }

    /// Copies received messages to the program. After the last one, returns how the connection
    /// ended.
    fn copy_to_program(
        &mut self,
        cx: &mut Context,
        pair: &mut DaemonEnd,
    ) -> io::Result<Option<CloseReason>> {
        while pair.writable || pair.hung_up {
            let packet_len = cx.stack.spx().packet_len(self.id) as u16;
            let Message {
                datastream,
                is_end,
                data,
            } = match cx.stack.spx().peek(self.id) {
                Ok(Some(message)) => message,
                // The connection has ended, but the program has written more data, which will never
                // be delivered.
                Ok(None) if sentinel::unread(&pair.socket) > 0 => {
                    return Ok(Some(CloseReason::Failed(libc::ECONNRESET)));
                }
                Ok(None) => return Ok(Some(CloseReason::Finished)),
                Err(Error::WouldBlock) => break,
                // SPX has no half-close, so after the program disconnects, the rest of the peer's
                // data is lost.
                Err(Error::Closed) => return Ok(Some(CloseReason::Failed(libc::ENOTCONN))),
                Err(error) => return Ok(Some(CloseReason::Failed(errno(error)))),
            };
            let header = Header {
                // The header's `packet_type` carries SPX's datastream type, a byte with which
                // programs tag their messages.
                packet_type: datastream,
                has_more: !is_end,
                packet_len,
                ..Header::default()
            };
            match pair
                .send([&header.to_bytes(pair.key), data])
                .map_err(|error| (error.kind(), error))
            {
                Err((ErrorKind::WouldBlock, _)) if !pair.hung_up => pair.writable = false,
                // The program has just closed. Leave the message unread in the stack, so that the
                // peer sees the disconnect as an error.
                Err((ErrorKind::BrokenPipe | ErrorKind::ConnectionReset, _))
                    if !self.is_orphaned && pair.has_hung_up() =>
                {
                    break;
                }
                // The message was delivered, or the program has stopped reading. Either way it is
                // consumed.
                Ok(_)
                | Err((
                    ErrorKind::BrokenPipe | ErrorKind::ConnectionReset | ErrorKind::WouldBlock,
                    _,
                )) => cx.stack.spx().consume(self.id),
                Err((_, error)) => return Err(error),
            }
        }
        pair.update_write_interest(&cx.registry).map(|()| None)
    }

    /// Copies messages from the program to the stack. Returns whether more may be waiting.
    fn copy_to_stack(&mut self, cx: &mut Context, pair: &mut DaemonEnd) -> io::Result<bool> {
        for _ in 0..BATCH {
            if self.sent_all || !pair.readable || !cx.stack.spx().has_room(self.id) {
                return Ok(false);
            }
            match recv(
                pair.socket.as_raw_fd(),
                &mut cx.scratch,
                MsgFlags::MSG_DONTWAIT,
            ) {
                Ok(0) if pair.is_done_writing => {
                    cx.stack.spx().disconnect(self.id);
                    self.sent_all = true;
                }
                // The program has closed, but the event that sets `is_done_writing` has not arrived
                // yet.
                Ok(0) => {}
                Ok(len) => {
                    let message = &cx.scratch[..len];
                    let (header, data) =
                        Header::parse(pair.key, message).unwrap_or((Header::default(), message));
                    let message = Message {
                        datastream: header.packet_type,
                        is_end: !header.has_more,
                        data,
                    };
                    cx.stack
                        .spx()
                        .send(self.id, &message)
                        .map_err(|error| Errno::from_raw(errno(error)))?;
                }
                // The program closed its end with received messages unread, which `true` tells the
                // stack. The messages that the program sent can still be read.
                Err(Errno::ECONNRESET) => cx.stack.spx().abandon(cx.now, self.id, true),
                Err(Errno::EAGAIN) => pair.readable = false,
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(true)
    }

    /// Drops the connection without telling the peer, and reports `errno` to the program.
    pub fn reset(&mut self, cx: &mut Context, pair: &DaemonEnd, errno: i32) -> Next {
        // Filler remains only while the program's `connect` has not completed.
        let reason = match self.filler {
            0 => CloseReason::Failed(errno),
            _ => CloseReason::ConnectFailed(errno),
        };
        self.finish(cx, pair, reason)
    }

    fn finish(&mut self, cx: &mut Context, pair: &DaemonEnd, reason: CloseReason) -> Next {
        cx.stack.spx().forget(self.id);
        pair.set_close_reason(Some(self.local), reason);
        Next::Remove
    }
}
