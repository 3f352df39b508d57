//! The descriptors that are passed with a control message, each tagged with its purpose.
//!
//! A *pair* is the two connected Unix sockets that carry one socket's data between a program and
//! the daemon. A *kernel socket* is an ordinary socket of the host's kernel. A *gateway* is a TUN
//! device through which the kernel's TCP and UDP reach IPX.

use std::os::fd::{AsFd, BorrowedFd};

use crate::Descriptor;

/// What a descriptor in a control message is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FdKind {
    /// The socket on which the daemon sends its answer.
    Reply,
    /// The daemon's end of a pair.
    DaemonEnd,
    /// The program's end of a pair, or the client's end of a socket for packet capture or for `ipx
    /// check`.
    ProgramEnd,
    /// In a request, the read end of a pipe; in an answer, its write end. The pipe belongs to a
    /// *companion*: a pair that carries the IPX traffic of a kernel listener or UDP socket. Every
    /// process that uses the companion holds the write end, so the daemon's read end hangs up when
    /// all of them have closed the socket.
    LivenessPipe,
    /// An epoll instance in which a kernel socket is registered. The instance identifies the
    /// socket, and shows whether the socket is still open. Unlike a duplicate of the descriptor, it
    /// does not keep the socket open.
    WeakReference,
    /// A kernel socket. If it is bound, it proves that the kernel allowed the program to bind its
    /// port. The daemon may hold the socket to reserve that port.
    KernelSocket,
    /// An unbound Unix socket from the program's network namespace, sent when `SO_LINGER` is 0. The
    /// daemon must then distinguish `close`, which resets the connection, from `shutdown`, which
    /// does not. It does so by trying to bind this socket to the abstract address of the program's
    /// end. That address becomes free only after a `close`, and exists only in the program's
    /// namespace.
    NamespaceProbe,
    /// A socket whose hang-up tells the daemon that a gateway is no longer needed.
    LivenessSocket,
    /// A gateway's TUN device.
    Device,
    /// The pidfd of the program for which a gateway is opened.
    Process,
}

/// The number of variants of [`FdKind`].
pub const FD_KINDS: usize = FdKind::Process as usize + 1;

/// At most one descriptor for each [`FdKind`].
#[derive(Debug, Clone, Copy)]
pub struct Attachments<D = Descriptor>([Option<D>; FD_KINDS]);

impl<D> Default for Attachments<D> {
    fn default() -> Self {
        Self([const { None }; FD_KINDS])
    }
}

impl<D> Attachments<D> {
    /// Creates a set with one descriptor.
    pub fn of(kind: FdKind, descriptor: D) -> Self {
        Self::default().with(kind, Some(descriptor))
    }

    /// Sets or clears the descriptor of one kind.
    pub fn with(mut self, kind: FdKind, descriptor: Option<D>) -> Self {
        self.0[kind as usize] = descriptor;
        self
    }

    /// Removes and returns the descriptor of one kind.
    pub fn take(&mut self, kind: FdKind) -> Option<D> {
        self.0[kind as usize].take()
    }

    /// The descriptors, in the order in which they are sent.
    pub fn iter(&self) -> impl Iterator<Item = &D> {
        self.0.iter().flatten()
    }

    /// A bit for each kind that has a descriptor.
    pub(crate) fn mask(&self) -> u16 {
        (self.0.iter().enumerate())
            .map(|(bit, descriptor)| u16::from(descriptor.is_some()) << bit)
            .sum()
    }

    /// Assigns `descriptors` to the kinds in `mask`, in order. Surplus descriptors are dropped.
    pub(crate) fn from_mask(mask: u16, mut descriptors: impl Iterator<Item = D>) -> Self {
        Self(std::array::from_fn(|bit| match mask >> bit & 1 {
            1 => descriptors.next(),
            _ => None,
        }))
    }
}

impl<D: AsFd> Attachments<D> {
    /// Borrows the descriptor of one kind.
    pub fn get(&self, kind: FdKind) -> Option<BorrowedFd<'_>> {
        self.0[kind as usize].as_ref().map(AsFd::as_fd)
    }

    /// Borrows every descriptor, to pass them to another process.
    pub fn borrowed(&self) -> Attachments<BorrowedFd<'_>> {
        Attachments(self.0.each_ref().map(|fd| fd.as_ref().map(AsFd::as_fd)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_descriptor_keeps_its_kind_when_it_is_sent() {
        // Letters stand for descriptors.
        let sent = Attachments::of(FdKind::Process, 'p').with(FdKind::DaemonEnd, Some('d'));
        let mut received = Attachments::from_mask(sent.mask(), sent.iter().copied());
        assert_eq!(received.take(FdKind::Reply), None);
        assert_eq!(received.take(FdKind::DaemonEnd), Some('d'));
        assert_eq!(received.take(FdKind::Process), Some('p'));
    }
}
