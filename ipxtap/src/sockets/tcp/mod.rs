//! TCP connections: copies bytes between the program and the stack, and passes FIN, reset and close
//! from each side to the other. The bytes travel over the socket's *pair*, two connected Unix
//! sockets, of which the program holds one end and the daemon the other.

pub mod sentinel;

use std::io::{self, ErrorKind};
use std::net::Shutdown;

use ipxcontrol::pair::SEND_BUFFER;
use ipxcontrol::{Address, CloseReason, Local};
use ipxstack::tcp::StreamId;
use ipxstack::{Error, Instant};

use self::sentinel::Sentinel;
use super::common::Next;
use super::common::daemon_end::DaemonEnd;
use super::common::errors::errno;
use super::common::options::Options;
use crate::context::{Context, RETRY_DELAY};

/// Below this length, copying data through the scratch buffer is cheaper than reading it directly
/// into the stack's send buffer, which needs an extra system call.
const SHORT_WRITE: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The handshake of an outgoing connection has not completed.
    Connecting,
    Established,
    /// The program has closed the socket, or shut down both directions. If the close must send a
    /// reset (data was left unread, or `SO_LINGER` is 0), the stack first gets one iteration of the
    /// event loop to send the program's last data.
    Orphaned,
    /// The connection was reset, and the pair will be closed at the given time.
    Closing(Instant),
}

pub(crate) struct TcpStream {
    pub id: StreamId,
    /// This end's address, as the program sees it.
    pub local: Address,
    /// The peer's address, as the program sees it.
    pub remote: Address,
    /// What the program bound an outgoing connection's socket to, which may be a wildcard address.
    /// `None` for an accepted connection.
    pub bound_to: Option<Local>,
    /// Keeps one byte of the pair unread, so that the program cannot mistake a reset for
    /// end-of-file.
    pub sentinel: Sentinel,
    phase: Phase,
    /// Whether the daemon's next read from the pair goes directly into the stack's send buffer. It
    /// does if the last direct read found at least [`SHORT_WRITE`] bytes waiting.
    is_bulk: bool,
    /// Everything that the program wrote is in the stack, with a FIN behind it.
    sent_all: bool,
    /// Everything that the peer sent is in the pair, with an end-of-file behind it.
    delivered_all: bool,
    /// The bytes from the program that were left in the pair for lack of room in the stack.
    waiting_from_program: usize,
    /// The bytes written to the pair for the program. It may not have read them.
    sent_to_program: u64,
    /// How much the pair can hold for the program.
    pub pair_capacity: usize,
    /// See [`Request::UsesMsgMore`](ipxcontrol::Request).
    pub uses_msg_more: bool,
}

impl TcpStream {
    pub fn accepted(id: StreamId, [local, remote]: [Address; 2], sentinel: Sentinel) -> Self {
        Self {
            id,
            local,
            remote,
            bound_to: None,
            sentinel,
            phase: Phase::Established,
            is_bulk: false,
            sent_all: false,
            delivered_all: false,
            waiting_from_program: 0,
            sent_to_program: 0,
            // The daemon's end starts with the size in `net.core.wmem_default`, whose default
            // equals this constant.
            pair_capacity: SEND_BUFFER,
            uses_msg_more: false,
        }
    }

    /// A connection that the program is opening. `addresses` are the local and the remote address.
    /// `filler` is the number of dummy bytes with which the program's library keeps the program's
    /// end unwritable until the handshake completes.
    pub fn outgoing(id: StreamId, bound_to: Local, addresses: [Address; 2], filler: usize) -> Self {
        Self {
            bound_to: Some(bound_to),
            phase: Phase::Connecting,
            ..Self::accepted(id, addresses, Sentinel::behind_filler(filler))
        }
    }

    /// The number of bytes in the pair, in both directions, as far as it is known without a system
    /// call. The daemon does not see the program's reads, so data for the program counts as 0 until
    /// the pair is full. It then counts as `min(pair_capacity, sent_to_program)`.
    pub fn pair_bytes(&self, pair: &DaemonEnd) -> usize {
        match (self.phase, pair.writable) {
            (Phase::Closing(_), _) => 0,
            (_, true) => self.waiting_from_program,
            (_, false) => {
                self.waiting_from_program
                    + self.sent_to_program.min(self.pair_capacity as u64) as usize
            }
        }
    }

    pub fn serve(&mut self, cx: &mut Context, pair: &mut DaemonEnd, options: &Options) -> Next {
        match self.phase {
            Phase::Closing(time) if cx.now < time => Next::Pause,
            Phase::Closing(_) => Next::Remove,
            _ => self.try_serve(cx, pair, options).unwrap_or_else(|error| {
                self.reset(cx, pair, error.raw_os_error().unwrap_or(libc::ECONNABORTED))
            }),
        }
    }

    /// Copies data in both directions, and closes the connection when it is finished. An error
    /// resets the connection, and is reported to the program.
    fn try_serve(
        &mut self,
        cx: &mut Context,
        pair: &mut DaemonEnd,
        options: &Options,
    ) -> io::Result<Next> {
        // `Ok(false)` means that the handshake is still in progress.
        let status = cx.stack.tcp().status(self.id);
        // As in Linux, `shutdown` ends an attempt to connect.
        if status == Ok(false) && pair.hung_up {
            return Err(io::Error::from_raw_os_error(libc::ECONNRESET));
        } else if status == Ok(false) {
            return Ok(Next::Wait);
        }
        // `Reset` also means that the handshake completed: the peer reset the connection straight
        // after it. A refused attempt has a different error.
        if self.phase == Phase::Connecting && matches!(status, Ok(_) | Err(Error::Reset)) {
            self.phase = Phase::Established;
        }
        if let Err(error) = status {
            return self.serve_failed(cx, pair, error);
        }
        // Discard the filler, the dummy bytes with which the program's library fills the pair while
        // it connects. That makes the program's end writable, which completes its `connect`. If the
        // program had only one free descriptor, the library writes the filler only after asking the
        // daemon to connect, so the filler may not have arrived yet.
        if !self.sentinel.trim(&pair.socket, &mut cx.scratch) && !pair.hung_up {
            return Ok(Next::Wait);
        }
        // After the peer's FIN, one direction of the pair is already shut down. The program's
        // `shutdown` of the other then causes a hang-up, just as `close` does. The difference
        // matters only with `SO_LINGER` 0, where `close` must send a reset.
        if pair.hung_up
            && self.delivered_all
            && options.resets_on_close()
            && pair.is_program_end_open()
        {
            pair.hung_up = false;
        }
        self.copy_to_program(cx, pair)?;
        // Like the kernel, send a reset if the program left data unread or set `SO_LINGER` to 0.
        let must_reset = pair.hung_up && (pair.left_unread || options.resets_on_close());
        self.copy_to_stack(cx, pair, !must_reset)?;

        let is_finished = self.sent_all && self.delivered_all;
        if !is_finished {
            if !pair.hung_up {
                return Ok(Next::Wait);
            }
            // The first time here, let the stack send the program's last data before any reset.
            if std::mem::replace(&mut self.phase, Phase::Orphaned) != Phase::Orphaned {
                return Ok(Next::Again);
            }
            if must_reset {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            // The program has closed, but some of its data is still in the pair.
            if !self.sent_all {
                cx.stack.tcp().disown(self.id);
                return Ok(Next::Wait);
            }
            // The program may have called only `shutdown`, and may still ask for the socket's local
            // address, which is recorded with the close reason. Only an outgoing connection needs
            // this, because an accepted connection's pair has carried that address from the start.
            if self.bound_to.is_some() {
                self.set_close_reason(pair, CloseReason::Finished);
            }
        }
        cx.stack.tcp().close(self.id);
        self.sentinel.remove(&pair.socket, &mut cx.scratch);
        Ok(Next::Remove)
    }

    fn set_close_reason(&self, pair: &DaemonEnd, reason: CloseReason) {
        pair.set_close_reason(Some(self.local), reason);
    }

    /// Serves a connection that has failed. The program can still read the data that arrived before
    /// the failure.
    fn serve_failed(
        &mut self,
        cx: &mut Context,
        pair: &mut DaemonEnd,
        error: Error,
    ) -> io::Result<Next> {
        self.copy_to_program(cx, pair)?;
        if pair.hung_up || self.delivered_all {
            return Err(to_io(error));
        }
        // The pair stays open until the data that arrived before the failure has been written to
        // it. Meanwhile, the program's writes must fail and not block.
        if !pair.is_done_writing {
            pair.socket.shutdown(Shutdown::Read)?;
            let waiting = self.sentinel.data_len(&pair.socket);
            self.sentinel.skip(&pair.socket, &mut cx.scratch, waiting);
            self.waiting_from_program = 0;
        }
        Ok(Next::Wait)
    }

    /// Copies received data to the program, and then the end-of-file.
    fn copy_to_program(&mut self, cx: &mut Context, pair: &mut DaemonEnd) -> io::Result<()> {
        while pair.writable && !self.delivered_all && !pair.hung_up {
            let mut sent = Ok(0);
            // `Address::Native` marks a socket of the `ipxsock` crate. That crate has no call for
            // urgent data, so its sockets get the urgent byte as ordinary data.
            let before_urgent = (cx.stack.tcp().bytes_before_urgent(self.id))
                .filter(|_| !matches!(self.remote, Address::Native(_)));
            let received = cx.stack.tcp().receive_with(self.id, |slices| {
                sent = match before_urgent {
                    None => write_to_program(pair, slices),
                    Some(len) => write_up_to_urgent(pair, slices[0], len),
                };
                *sent.as_ref().unwrap_or(&0)
            });
            sent?;
            match received {
                Ok(0) => {
                    self.set_close_reason(pair, CloseReason::Finished);
                    pair.socket.shutdown(Shutdown::Write)?;
                    self.delivered_all = true;
                }
                Ok(len) => self.sent_to_program += len as u64,
                Err(Error::WouldBlock) => break,
                Err(error) => return Err(to_io(error)),
            }
        }
        pair.update_write_interest(&cx.registry)
    }

    /// Copies the program's data to the stack. If `may_finish`, the program's end-of-file becomes a
    /// FIN.
    fn copy_to_stack(
        &mut self,
        cx: &mut Context,
        pair: &mut DaemonEnd,
        may_finish: bool,
    ) -> io::Result<()> {
        if self.sent_all || !pair.readable {
            return Ok(());
        }
        let has_taken_all =
            (!self.is_bulk && !pair.has_urgent_data && self.copy_short_write(cx, pair)?)
                || self.copy_long_write(cx, pair)?;
        pair.readable = !has_taken_all;
        if has_taken_all {
            self.waiting_from_program = 0;
            self.sentinel.end_burst(&pair.socket, &mut cx.scratch);
        }
        if has_taken_all && pair.is_done_writing && may_finish {
            cx.stack.tcp().shutdown(self.id);
            self.sent_all = true;
        }
        Ok(())
    }

    /// Copies a short write through the scratch buffer. Returns whether all of the program's data
    /// has been taken.
    fn copy_short_write(&mut self, cx: &mut Context, pair: &DaemonEnd) -> io::Result<bool> {
        // The sentinel, the byte that is kept unread, protects only a program that can still read.
        // After a hang-up, read everything with one system call. The slice of `scratch` has one
        // extra byte, for the sentinel that is still in the pair.
        if pair.hung_up && cx.stack.tcp().send_room(self.id) > SHORT_WRITE {
            let data = self
                .sentinel
                .take_without_sentinel(&pair.socket, &mut cx.scratch[..=SHORT_WRITE]);
            if !data.is_empty() && cx.stack.tcp().send(self.id, data).map_err(to_io)? < data.len() {
                return Err(ErrorKind::OutOfMemory.into());
            }
            return Ok(data.len() < SHORT_WRITE);
        }
        let data = self
            .sentinel
            .peek(&pair.socket, &mut cx.scratch[..=SHORT_WRITE])?;
        let len = data.len();
        if len == 0 || len >= SHORT_WRITE {
            return Ok(len == 0);
        }
        let taken = match cx.stack.tcp().send(self.id, data) {
            Err(Error::WouldBlock) => 0,
            taken => taken.map_err(to_io)?,
        };
        self.sentinel.skip(&pair.socket, &mut cx.scratch, taken);
        Ok(taken == len)
    }

    /// Reads directly into the stack's send buffer. Returns whether all of the program's data has
    /// been taken.
    fn copy_long_write(&mut self, cx: &mut Context, pair: &DaemonEnd) -> io::Result<bool> {
        let mut waiting = self.sentinel.data_len(&pair.socket);
        if waiting > 0 {
            self.is_bulk = waiting >= SHORT_WRITE;
        }
        while waiting > 0 {
            let mut taken = Ok(0);
            let queued = cx.stack.tcp().send_with(self.id, waiting, |slices| {
                taken = self.sentinel.take(&pair.socket, slices);
                *taken.as_ref().unwrap_or(&0)
            });
            match queued {
                Ok(_) => waiting -= taken?,
                Err(Error::WouldBlock) => {
                    self.waiting_from_program = waiting;
                    return Ok(false);
                }
                Err(error) => return Err(to_io(error)),
            }
        }
        Ok(true)
    }

    /// Resets the connection: the peer gets a RST, and the program gets `errno`.
    pub fn reset(&mut self, cx: &mut Context, pair: &DaemonEnd, errno: i32) -> Next {
        cx.stack.tcp().abort(self.id);
        let reason = match self.phase {
            Phase::Connecting => CloseReason::ConnectFailed(errno),
            _ => CloseReason::Failed(errno),
        };
        self.set_close_reason(pair, reason);
        // Unread data from the program suggests that it is blocked in a write.
        let may_be_writing = !pair.hung_up && self.sentinel.data_len(&pair.socket) > 0;
        if self.delivered_all || may_be_writing {
            let _ = pair.socket.shutdown(Shutdown::Read);
        }
        if self.delivered_all {
            // The program has all of the peer's data, so let its reads end cleanly. Only its writes
            // fail. Empty the daemon's end, because closing it with unread bytes would give the
            // program `ECONNRESET`.
            sentinel::discard(&pair.socket, &mut cx.scratch, usize::MAX);
        } else if may_be_writing {
            // Closing now would make a write that is blocked halfway consume the `ECONNRESET` and
            // return a short count. The program's next read would then see a normal end-of-file. So
            // let the `shutdown` above fail that write first, and close a little later.
            self.phase = Phase::Closing(cx.now + RETRY_DELAY);
            return Next::Pause;
        }
        Next::Remove
    }
}

/// Writes to the program, and returns how many bytes the stack may drop from its receive buffer.
fn write_to_program(pair: &mut DaemonEnd, slices: [&[u8]; 2]) -> io::Result<usize> {
    match pair.send(slices) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            pair.writable = false;
            Ok(0)
        }
        // The program no longer reads. If it has called `close`, leave the data in the stack, where
        // it causes a reset. If it has called `shutdown(SHUT_RD)`, discard the data.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(if pair.has_hung_up() {
            0
        } else {
            slices[0].len()
        }),
        sent => sent,
    }
}

/// Like [`write_to_program`], when the byte at `urgent_offset` is urgent. That byte is written
/// alone, with `MSG_OOB`, and the kernel then marks it for the program as it would for TCP.
fn write_up_to_urgent(
    pair: &mut DaemonEnd,
    data: &[u8],
    urgent_offset: usize,
) -> io::Result<usize> {
    let data = &data[..data.len().min(urgent_offset.max(1))];
    match (urgent_offset == 0).then(|| pair.send_urgent(data)) {
        Some(Ok(len)) => Ok(len),
        Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {
            pair.writable = false;
            Ok(0)
        }
        // This is the data before the urgent byte, or the kernel's Unix sockets do not support
        // `MSG_OOB`. Either way, write it as ordinary data.
        _ => write_to_program(pair, [data, &[]]),
    }
}

fn to_io(error: Error) -> io::Error {
    io::Error::from_raw_os_error(errno(error))
}
