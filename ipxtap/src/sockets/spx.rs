//! An SPX connection: messages between the pair and the stack, each behind an envelope.
//!
//! A read of nothing could be a message or the daemon's death, so the daemon's end says how the
//! connection ended, in a label. With no label, it was not a clean end.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};

use ipxcontrol::{Address, Envelope, Kind, Label};
use ipxstack::Error;
use ipxstack::address::Host;
use ipxstack::spx::{self, ConnectionId, Message, State};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};

use super::failure::errno;
use super::pair::Pair;
use super::{BATCH, Context, Next, Options, sentinel};

const _: () = assert!(Envelope::MAX_MESSAGE == spx::MAX_MESSAGE);

pub(super) struct SpxStream {
    pub id: ConnectionId,
    pub options: Options,
    /// A first message keeps the program's end unwritable until the peer has answered.
    is_plugged: bool,
    /// All that the program wrote is in the stack, with the disconnect behind it.
    sent_all: bool,
    is_abandoned: bool,
}

/// One end of a connection, as its program sees it.
pub(super) fn address((node, socket): spx::Address) -> Address {
    Address::Spx(Host::Ipx(node).port(socket))
}

impl SpxStream {
    pub fn new(id: ConnectionId, options: Options, is_plugged: bool) -> Self {
        Self {
            id,
            options,
            is_plugged,
            sent_all: false,
            is_abandoned: false,
        }
    }

    pub fn serve(&mut self, cx: &mut Context, pair: &mut Pair) -> Next {
        self.try_serve(cx, pair).unwrap_or_else(|error| {
            self.break_off(cx, pair, error.raw_os_error().unwrap_or(libc::ECONNABORTED))
        })
    }

    fn try_serve(&mut self, cx: &mut Context, pair: &mut Pair) -> io::Result<Next> {
        let info = cx
            .stack
            .spx()
            .info(self.id)
            .ok_or(ErrorKind::NotConnected)?;
        match info.state {
            State::Connecting if pair.hung_up => return Err(ErrorKind::ConnectionAborted.into()),
            State::Connecting => return Ok(Next::Wait),
            // With the plug unread, the program's end reports an error.
            State::Ended(Some(Error::TimedOut)) if self.is_plugged => {
                return Err(Errno::ETIMEDOUT.into());
            }
            _ if std::mem::take(&mut self.is_plugged) => {
                sentinel::discard(&pair.socket, &mut cx.scratch, 1)
            }
            _ => {}
        }
        if pair.hung_up && !std::mem::replace(&mut self.is_abandoned, true) {
            if self.options.resets_on_close() {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            pair.refresh();
            cx.stack.spx().abandon(cx.now, self.id, pair.left_unread);
        }
        if !matches!(info.state, State::Ended(_)) {
            let has_more = self.upload(cx, pair)?;
            self.download(cx, pair)?;
            return Ok(if has_more { Next::Turn } else { Next::Wait });
        }
        // Writes fail from now on, while what has arrived is still to be read.
        if !pair.read_closed {
            pair.socket.shutdown(Shutdown::Read)?;
        }
        Ok(match self.download(cx, pair)? {
            Some(ending) => self.finish(cx, pair, ending),
            None => Next::Wait,
        })
    }

    /// From the stack to the program. Once there is no more, returns how the connection ended.
    fn download(&mut self, cx: &mut Context, pair: &mut Pair) -> io::Result<Option<Kind>> {
        while pair.writable || pair.hung_up {
            let Message {
                datastream,
                is_end,
                data,
            } = match cx.stack.spx().peek(self.id) {
                Ok(Some(message)) => message,
                // What the program has written since will never arrive.
                Ok(None) if sentinel::waiting(&pair.socket) > 0 => {
                    return Ok(Some(Kind::Failed {
                        errno: libc::ECONNRESET,
                    }));
                }
                Ok(None) => return Ok(Some(Kind::Finished)),
                Err(Error::WouldBlock) => break,
                // SPX cannot close one direction, so a program that disconnects cuts its peer short.
                Err(Error::Closed) => {
                    return Ok(Some(Kind::Failed {
                        errno: libc::ENOTCONN,
                    }));
                }
                Err(error) => {
                    return Ok(Some(Kind::Failed {
                        errno: errno(error),
                    }));
                }
            };
            let envelope = Envelope {
                packet_type: datastream,
                is_part: !is_end,
                ..Envelope::default()
            };
            match pair
                .send([&envelope.seal(pair.key), data])
                .map_err(|error| (error.kind(), error))
            {
                Err((ErrorKind::WouldBlock, _)) if !pair.hung_up => pair.writable = false,
                // It has closed just now, so the message stays to be counted as unread.
                Err((ErrorKind::BrokenPipe | ErrorKind::ConnectionReset, _))
                    if !self.is_abandoned && pair.is_closed() =>
                {
                    break;
                }
                // A program that has stopped reading has no use for it.
                Ok(_)
                | Err((
                    ErrorKind::BrokenPipe | ErrorKind::ConnectionReset | ErrorKind::WouldBlock,
                    _,
                )) => cx.stack.spx().consume(self.id),
                Err((_, error)) => return Err(error),
            }
        }
        pair.watch_room(&cx.registry).map(|()| None)
    }

    /// From the program to the stack. Returns whether there may be more.
    fn upload(&mut self, cx: &mut Context, pair: &mut Pair) -> io::Result<bool> {
        for _ in 0..BATCH {
            if self.sent_all || !pair.readable || !cx.stack.spx().has_room(self.id) {
                return Ok(false);
            }
            match recv(
                pair.socket.as_raw_fd(),
                &mut cx.scratch,
                MsgFlags::MSG_DONTWAIT,
            ) {
                Ok(0) if pair.read_closed => {
                    cx.stack.spx().disconnect(self.id);
                    self.sent_all = true;
                }
                // It is a close whose event is still to come.
                Ok(0) => {}
                Ok(len) => {
                    let message = &cx.scratch[..len];
                    let (envelope, data) =
                        Envelope::open(pair.key, message).unwrap_or((Envelope::default(), message));
                    let message = Message {
                        datastream: envelope.packet_type,
                        is_end: !envelope.is_part,
                        data,
                    };
                    cx.stack
                        .spx()
                        .send(self.id, &message)
                        .map_err(|error| Errno::from_raw(errno(error)))?;
                }
                // It closed with messages unread, and those that it sent still follow.
                Err(Errno::ECONNRESET) => cx.stack.spx().abandon(cx.now, self.id, true),
                Err(Errno::EAGAIN) => pair.readable = false,
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(true)
    }

    pub fn break_off(&mut self, cx: &mut Context, pair: &Pair, errno: i32) -> Next {
        self.finish(cx, pair, Kind::Failed { errno })
    }

    fn finish(&mut self, cx: &mut Context, pair: &Pair, kind: Kind) -> Next {
        cx.stack.spx().forget(self.id);
        let _ = Label {
            key: pair.key,
            kind,
        }
        .attach(pair.socket.as_fd());
        Next::Remove
    }
}
