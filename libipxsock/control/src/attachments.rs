//! The descriptors that come with a control message, each for a stated use.

use std::os::fd::{AsFd, BorrowedFd};

use crate::Descriptor;

/// What a descriptor in a control message is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FdKind {
    /// The socket on which a request is to be answered.
    Reply,
    /// The daemon's end of a pair.
    DaemonEnd,
    /// The program's end.
    ProgramEnd,
    /// A pipe. Each process that uses a companion holds its writing end, and the daemon its reading
    /// end, which hangs up when they have all closed the socket.
    LivenessPipe,
    /// An epoll instance in which a kernel socket is registered. It names the socket, and shows
    /// whether it is still open, without keeping it open.
    WeakReference,
    /// A bound kernel socket. It shows that the kernel allowed the program its port.
    KernelSocket,
    /// An unnamed Unix socket, sent with a linger of 0. The daemon must then tell a close from a
    /// shutdown, by whether the label is free in the client's network namespace.
    NamespaceProbe,
    /// The socket that keeps a gateway open.
    LivenessSocket,
    /// A gateway's TUN device.
    Device,
    /// The pidfd of a gateway's program.
    Process,
}

/// How many uses there are.
pub(crate) const FD_KINDS: usize = FdKind::Process as usize + 1;

/// At most one descriptor for each [`FdKind`].
#[derive(Debug, Clone, Copy)]
pub struct Attachments<D = Descriptor>([Option<D>; FD_KINDS]);

impl<D> Default for Attachments<D> {
    fn default() -> Self {
        Self([const { None }; FD_KINDS])
    }
}

impl<D> Attachments<D> {
    /// Only this one.
    pub fn of(kind: FdKind, descriptor: D) -> Self {
        Self::default().with(kind, Some(descriptor))
    }

    /// These, with another for `purpose`, or none.
    pub fn with(mut self, kind: FdKind, descriptor: Option<D>) -> Self {
        self.0[kind as usize] = descriptor;
        self
    }

    /// Takes one out.
    pub fn take(&mut self, kind: FdKind) -> Option<D> {
        self.0[kind as usize].take()
    }

    /// All of them, in the order in which they are sent.
    pub fn iter(&self) -> impl Iterator<Item = &D> {
        self.0.iter().flatten()
    }

    /// A bit for each use that has a descriptor.
    pub(crate) fn mask(&self) -> u16 {
        (self.0.iter().enumerate())
            .map(|(bit, descriptor)| u16::from(descriptor.is_some()) << bit)
            .sum()
    }

    /// Gives `descriptors` the uses in `mask`. Any that are left over are dropped.
    pub(crate) fn from_mask(mask: u16, mut descriptors: impl Iterator<Item = D>) -> Self {
        Self(std::array::from_fn(|bit| match mask >> bit & 1 {
            1 => descriptors.next(),
            _ => None,
        }))
    }
}

impl<D: AsFd> Attachments<D> {
    /// One of them.
    pub fn get(&self, kind: FdKind) -> Option<BorrowedFd<'_>> {
        self.0[kind as usize].as_ref().map(AsFd::as_fd)
    }

    /// All of them, to be sent on.
    pub fn borrowed(&self) -> Attachments<BorrowedFd<'_>> {
        Attachments(self.0.each_ref().map(|fd| fd.as_ref().map(AsFd::as_fd)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_descriptor_arrives_for_the_use_that_it_was_sent_for() {
        let sent = Attachments::of(FdKind::Process, 'p').with(FdKind::DaemonEnd, Some('d'));
        let mut received = Attachments::from_mask(sent.mask(), sent.iter().copied());
        assert_eq!(received.take(FdKind::Reply), None);
        assert_eq!(received.take(FdKind::DaemonEnd), Some('d'));
        assert_eq!(received.take(FdKind::Process), Some('p'));
    }
}
