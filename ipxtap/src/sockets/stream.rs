//! A TCP connection: bytes between the pair and the stack, and how each side learns of the end.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;

use ipxcontrol::{Address, Kind, Label};
use ipxstack::tcp::StreamId;
use ipxstack::{Error, Instant};

use super::failure::errno;
use super::options::Options;
use super::pair::Pair;
use super::{Context, Next, PAUSE, sentinel};

pub(super) struct Stream {
    pub id: StreamId,
    pub remote: Address,
    pub options: Options,
    /// The bytes that keep the program's end unwritable until the handshake is done.
    plug: usize,
    /// Everything that the program wrote is in the stack, with a FIN behind it.
    sent_all: bool,
    /// Everything that the peer sent is in the pair, with an end-of-file behind it.
    delivered_all: bool,
    /// The program has gone, and what it wrote last has had its chance to go out.
    is_abandoned: bool,
    /// It has been broken off, and its pair is to be closed at this time.
    closes_at: Option<Instant>,
}

impl Stream {
    pub fn new(id: StreamId, remote: Address, options: Options, plug: usize) -> Self {
        Self {
            id,
            remote,
            options,
            plug,
            sent_all: false,
            delivered_all: false,
            is_abandoned: false,
            closes_at: None,
        }
    }

    pub fn serve(&mut self, cx: &mut Context, pair: &mut Pair) -> Next {
        match self.closes_at {
            Some(time) if cx.now < time => Next::Pause,
            Some(_) => Next::Remove,
            None => self.try_serve(cx, pair).unwrap_or_else(|error| {
                self.break_off(cx, pair, error.raw_os_error().unwrap_or(libc::ECONNABORTED))
            }),
        }
    }

    /// An error ends the connection, and is what its program will be told.
    fn try_serve(&mut self, cx: &mut Context, pair: &mut Pair) -> io::Result<Next> {
        match cx.stack.tcp().status(self.id) {
            Ok(false) if pair.hung_up => return Err(ErrorKind::ConnectionAborted.into()),
            Ok(false) => return Ok(Next::Wait),
            Ok(true) => sentinel::discard(
                &pair.socket,
                &mut cx.scratch,
                std::mem::take(&mut self.plug),
            ),
            Err(error) => return self.serve_failed(cx, pair, error),
        }
        // After the peer's FIN, a mere `shutdown` is a hang-up too. Only a linger of 0 tells them apart.
        if pair.hung_up && self.delivered_all && self.options.resets_on_close() && pair.is_held() {
            pair.hung_up = false;
        }
        self.download(cx, pair)?;
        // Like the kernel, send a reset if the program left data unread or asked for one.
        let must_reset = pair.hung_up && (pair.left_unread || self.options.resets_on_close());
        self.upload(cx, pair, !must_reset)?;

        let is_finished = self.sent_all && self.delivered_all;
        if !is_finished {
            if !pair.hung_up {
                return Ok(Next::Wait);
            }
            if !std::mem::replace(&mut self.is_abandoned, true) {
                return Ok(Next::Turn);
            }
            if must_reset {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            if !self.sent_all {
                cx.stack.tcp().disown(self.id);
                return Ok(Next::Wait);
            }
        }
        cx.stack.tcp().close(self.id);
        sentinel::discard(&pair.socket, &mut cx.scratch, 1);
        Ok(Next::Remove)
    }

    /// What arrived before the failure is still the program's to read.
    fn serve_failed(
        &mut self,
        cx: &mut Context,
        pair: &mut Pair,
        error: Error,
    ) -> io::Result<Next> {
        self.download(cx, pair)?;
        if pair.hung_up || self.delivered_all {
            return Err(to_io(error));
        }
        // Meanwhile its writes must fail, not block.
        if !pair.read_closed {
            pair.socket.shutdown(Shutdown::Read)?;
            sentinel::discard(
                &pair.socket,
                &mut cx.scratch,
                sentinel::waiting(&pair.socket),
            );
        }
        Ok(Next::Wait)
    }

    /// From the stack to the program.
    fn download(&mut self, cx: &mut Context, pair: &mut Pair) -> io::Result<()> {
        while pair.writable && !self.delivered_all && !pair.hung_up {
            let mut sent = Ok(0);
            let received = cx.stack.tcp().receive_with(self.id, |slices| {
                sent = offer(pair, slices);
                *sent.as_ref().unwrap_or(&0)
            });
            sent?;
            match received {
                Ok(0) => {
                    pair.socket.shutdown(Shutdown::Write)?;
                    self.delivered_all = true;
                }
                Ok(_) => {}
                Err(Error::WouldBlock) => break,
                Err(error) => return Err(to_io(error)),
            }
        }
        pair.watch_room(&cx.registry)
    }

    /// From the program to the stack.
    fn upload(&mut self, cx: &mut Context, pair: &mut Pair, may_finish: bool) -> io::Result<()> {
        if self.sent_all || !pair.readable {
            return Ok(());
        }
        let mut waiting = sentinel::waiting(&pair.socket);
        while waiting > 0 {
            let mut taken = Ok(0);
            let queued = cx.stack.tcp().send_with(self.id, waiting, |slices| {
                taken = sentinel::take(&pair.socket, slices);
                *taken.as_ref().unwrap_or(&0)
            });
            match queued {
                Ok(_) => waiting -= taken?,
                Err(Error::WouldBlock) => return Ok(()),
                Err(error) => return Err(to_io(error)),
            }
        }
        pair.readable = false;
        if pair.read_closed && may_finish {
            cx.stack.tcp().shutdown(self.id);
            self.sent_all = true;
        }
        Ok(())
    }

    /// Resets both the peer and the program.
    pub fn break_off(&mut self, cx: &mut Context, pair: &Pair, errno: i32) -> Next {
        cx.stack.tcp().abort(self.id);
        let failed = Label {
            key: pair.key,
            kind: Kind::Failed { errno },
        };
        // Without the label the program still gets an error, only a vaguer one.
        let _ = failed.attach(pair.socket.as_fd());
        let may_be_writing = !pair.hung_up && sentinel::waiting(&pair.socket) > self.plug;
        if self.delivered_all || may_be_writing {
            let _ = pair.socket.shutdown(Shutdown::Read);
        }
        if self.delivered_all {
            // What the program reads is whole, so only its writes fail.
            sentinel::discard(&pair.socket, &mut cx.scratch, usize::MAX);
        } else if may_be_writing {
            // A write that is blocked halfway would swallow the reset and return a short count, and
            // the next read would find an end-of-file. So it gets time to fail by the shutdown first.
            self.closes_at = Some(cx.now + PAUSE);
            return Next::Pause;
        }
        Next::Remove
    }
}

/// Writes to the program, and returns how many bytes are done with.
fn offer(pair: &mut Pair, slices: [&[u8]; 2]) -> io::Result<usize> {
    match pair.send(slices) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            pair.writable = false;
            Ok(0)
        }
        // After a close, the data stays to cause a reset. After `shutdown(SHUT_RD)` it is nobody's.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            Ok(if pair.is_closed() { 0 } else { slices[0].len() })
        }
        sent => sent,
    }
}

fn to_io(error: Error) -> io::Error {
    io::Error::from_raw_os_error(errno(error))
}
