//! One thing that a keeper holds.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use ipxcontrol::{Handover, Kept, Kind, Label, Local, Purpose};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

pub(super) struct Item {
    pub kept: Kept,
    /// The daemon's end of the pair.
    pub end: OwnedFd,
    /// The descriptors that follow it in its [`Purpose`].
    pub others: Vec<OwnedFd>,
    pub inode: u64,
    /// That of the program's end, if it is a socket.
    pub label: Option<Label>,
    /// No daemon serves it.
    pub is_orphan: bool,
    /// The end was last found to have no room.
    pub end_is_full: bool,
    /// Likewise the kernel socket.
    pub kernel_is_full: bool,
    /// The program will send no more on it. Of a gateway, this says that its lifeline has hung up.
    pub is_drained: bool,
}

impl Item {
    pub fn new(kept: Kept, mut descriptors: Vec<OwnedFd>) -> Option<Self> {
        let end = (!descriptors.is_empty()).then(|| descriptors.remove(0))?;
        Some(Self {
            kept,
            inode: Handover::inode_of(end.as_raw_fd())?,
            label: Label::of_peer(end.as_fd()),
            end,
            others: descriptors,
            is_orphan: false,
            end_is_full: false,
            kernel_is_full: false,
            is_drained: false,
        })
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        std::iter::once(&self.end)
            .chain(&self.others)
            .map(AsFd::as_fd)
    }

    /// The kernel socket, if it has IP clients. That of an `AF_IPX` socket only holds its options.
    pub fn kernel(&self) -> Option<BorrowedFd<'_>> {
        match self.label?.kind {
            Kind::Listener(Local::Ip { .. }) | Kind::Datagram(Local::Ip { .. }) => {
                self.others.first().map(AsFd::as_fd)
            }
            _ => None,
        }
    }

    /// The TUN device, if it is a gateway.
    pub fn device(&self) -> Option<BorrowedFd<'_>> {
        let device = self.others.first().filter(|_| self.is_gateway());
        device.map(AsFd::as_fd)
    }

    /// The pidfd of a gateway's program, if the kernel could give one.
    fn process(&self) -> Option<BorrowedFd<'_>> {
        self.others.get(1).map(AsFd::as_fd)
    }

    fn is_gateway(&self) -> bool {
        matches!(self.kept.purpose, Purpose::Gateway { .. })
    }

    /// What to wait for: the program's side, and then the network's.
    pub fn watched(&self) -> [PollFd<'_>; 2] {
        // Every `poll` reports a hang-up, so that needs no flag.
        let hang_up = PollFd::new(self.end.as_fd(), PollFlags::empty());
        let input = |fd| PollFd::new(fd, PollFlags::POLLIN);
        if self.is_gateway() {
            let process = self.process().filter(|_| self.is_drained);
            let life = process.map_or(hang_up, input);
            let device = self.device().filter(|_| self.is_orphan);
            return [life.clone(), device.map_or(life, input)];
        }
        if !self.is_orphan {
            return [hang_up.clone(), hang_up];
        }
        // Each side is read only while the other has room.
        let is_read = !matches!(self.kept.purpose, Purpose::Listener { .. }) && !self.is_drained;
        let on_end = interest(is_read && !self.kernel_is_full, self.end_is_full);
        let on_kernel = interest(!self.end_is_full, self.kernel_is_full);
        let kernel = self.kernel().filter(|_| !on_kernel.is_empty());
        [
            PollFd::new(self.end.as_fd(), on_end),
            kernel.map_or(hang_up, |kernel| PollFd::new(kernel, on_kernel)),
        ]
    }

    /// Whether it is a socket that its program has closed, and that is about to go.
    pub fn is_closing(&self) -> bool {
        self.label.is_some() && is_ready(self.end.as_fd(), 0)
    }

    /// Whether its program has done with it, given the events on what is [`watched`](Self::watched).
    pub fn has_ended(&mut self, [end, _]: [PollFlags; 2]) -> bool {
        match self.kept.purpose {
            // First the lifeline hangs up, and then the process ends.
            Purpose::Gateway { .. } => {
                !end.is_empty()
                    && (std::mem::replace(&mut self.is_drained, true) || self.process().is_none())
            }
            // Its last datagrams are still to be sent.
            Purpose::Datagram { .. }
                if self.is_orphan && !self.is_drained && !self.kernel_is_full =>
            {
                false
            }
            _ => end.contains(PollFlags::POLLHUP),
        }
    }
}

fn interest(input: bool, room: bool) -> PollFlags {
    let mut flags = PollFlags::empty();
    flags.set(PollFlags::POLLIN, input);
    flags.set(PollFlags::POLLOUT, room);
    flags
}

/// Whether `socket` has one of `poll`'s `events` now, or has hung up.
pub(super) fn is_ready(socket: BorrowedFd, events: i16) -> bool {
    poll(
        &mut [PollFd::new(socket, PollFlags::from_bits_retain(events))],
        PollTimeout::ZERO,
    ) == Ok(1)
}
