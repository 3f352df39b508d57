//! One control connection, socket or gateway that a [keeper](crate::keeper) stores for a program,
//! so that it survives a restart of the daemon.

use std::os::fd::{AsFd, BorrowedFd};

use ipxcontrol::{Attachments, Descriptor, FdKind, FileId, KeptItem, KeptKind, Open};
use nix::poll::{PollFd, PollFlags};
use rustix::net::RecvFlags;

use crate::sockets::kernel::reference::KernelSocketRef;

pub(super) struct Item {
    /// What the next daemon needs to know to reopen the item.
    pub kept: KeptItem,
    /// For a socket, the daemon's end of the Unix socket pair that carries its data. For a control
    /// connection, the daemon's end of the connection. For a gateway, its *liveness socket*, which
    /// hangs up when the program and its children have closed the other end.
    pub end: Descriptor,
    /// The inode of `end`.
    pub inode: u64,
    /// For a *companion*, the descriptors that identify the program's kernel socket and show when
    /// it closes. One of them is the read end of a *liveness pipe*, whose write end the program
    /// closes with the socket. A companion is a socket pair that carries the IPX traffic of a
    /// listener or UDP socket, while the kernel socket carries its IP traffic.
    pub kernel_ref: Option<KernelSocketRef>,
    /// A gateway's TUN device.
    pub device: Option<Descriptor>,
    /// The pidfd of a gateway's program, if the kernel supports pidfds.
    process: Option<Descriptor>,
    /// Whether the item is an *orphan*: no daemon serves it at present.
    pub is_orphan: bool,
    /// Whether a gateway's liveness socket has hung up.
    has_hung_up: bool,
}

impl Item {
    pub fn new(kept: KeptItem, mut attachments: Attachments) -> Option<Self> {
        let end = attachments.take(end_kind(&kept))?;
        Some(Self {
            kept,
            inode: FileId::of(end.as_fd()).ok()?.inode,
            end,
            kernel_ref: KernelSocketRef::take(&mut attachments).ok()?,
            device: attachments.take(FdKind::Device),
            process: attachments.take(FdKind::Process),
            is_orphan: false,
            has_hung_up: false,
        })
    }

    /// The descriptors that the daemon sent with this item.
    pub fn attachments(&self) -> Attachments<BorrowedFd<'_>> {
        let kernel_ref = self.kernel_ref.as_ref().map(KernelSocketRef::attachments);
        (kernel_ref.unwrap_or_default())
            .with(end_kind(&self.kept), Some(self.end.as_fd()))
            .with(FdKind::Device, self.device.as_ref().map(AsFd::as_fd))
            .with(FdKind::Process, self.process.as_ref().map(AsFd::as_fd))
    }

    /// If the item is a socket, the request that would reopen it.
    pub fn open_request(&mut self) -> Option<&mut Open> {
        match &mut self.kept.kind {
            KeptKind::Socket(open) => Some(open),
            _ => None,
        }
    }

    /// Discards the datagrams that the program has queued. This is needed when the program connects
    /// the socket to another peer while no daemon serves it, because the next daemon would send
    /// them to that new peer.
    pub fn discard_datagrams(&self) {
        const MORE_THAN_A_PAIR_HOLDS: usize = 4096;
        let take = || rustix::net::recv(&self.end, &mut [0], RecvFlags::DONTWAIT);
        for _ in (0..MORE_THAN_A_PAIR_HOLDS).take_while(|_| matches!(take(), Ok((1, _)))) {}
    }

    /// The two descriptors to poll. The first signals that the item has ended. The second signals
    /// work that the keeper must do while the item is an orphan: a request, a packet, or the close
    /// of a kernel socket. If there can be no such work, the second descriptor is the same as the
    /// first.
    pub fn watched(&self) -> [PollFd<'_>; 2] {
        // `poll` always reports a hang-up, so waiting for one needs no flag.
        let hang_up = |fd| PollFd::new(fd, PollFlags::empty());
        let input = |fd| PollFd::new(fd, PollFlags::POLLIN);
        let ended = match &self.process {
            Some(process) if self.has_hung_up => input(process.as_fd()),
            _ => hang_up(self.end.as_fd()),
        };
        let work = match (&self.kept.kind, &self.device, &self.kernel_ref) {
            _ if !self.is_orphan => None,
            (KeptKind::ControlConnection, ..) => Some(input(self.end.as_fd())),
            (_, Some(device), _) => Some(input(device.as_fd())),
            (_, _, Some(kernel_ref)) if kernel_ref.has_liveness_writer() => {
                kernel_ref.liveness_pipe().map(hang_up)
            }
            _ => None,
        };
        [ended.clone(), work.unwrap_or(ended)]
    }

    /// Whether the program has closed the item, given the events on the [`watched`](Self::watched)
    /// descriptors.
    pub fn has_ended(&mut self, [ended, _]: [PollFlags; 2]) -> bool {
        // A companion's liveness pipe hangs up when its last write end closes, which usually means
        // that the kernel socket has closed too. But the socket can outlive the write ends, and no
        // further event would then announce its close. So ask the kernel.
        if let Some(kernel_ref) = &self.kernel_ref
            && self.is_orphan
            && !kernel_ref.has_liveness_writer()
            && kernel_ref.is_closed()
        {
            return true;
        }
        // A gateway ends in two steps: its liveness socket hangs up, and then its program exits.
        // The first step only sets `has_hung_up`, which makes `watched` poll the pidfd instead. An
        // item without a pidfd ends as soon as `end` hangs up.
        !ended.is_empty()
            && (std::mem::replace(&mut self.has_hung_up, true) || self.process.is_none())
    }
}

/// The kind of attachment under which [`Item::end`] is passed.
fn end_kind(kept: &KeptItem) -> FdKind {
    match kept.kind {
        KeptKind::Gateway { .. } => FdKind::LivenessSocket,
        KeptKind::ControlConnection | KeptKind::Socket(_) => FdKind::DaemonEnd,
    }
}
