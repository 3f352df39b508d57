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
    /// Which of the end and the kernel socket were last found to have no room.
    pub is_full: [bool; 2],
    /// The program will send no more on it.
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
            is_full: [false; 2],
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

    /// What to wait for. Every `poll` reports a hang-up, so that needs no flag.
    pub fn watched(&self) -> [PollFd<'_>; 2] {
        let when = |condition: bool, flags| {
            if condition && self.is_orphan {
                flags
            } else {
                PollFlags::empty()
            }
        };
        let [end_is_full, kernel_is_full] = self.is_full;
        if let Purpose::Gateway { .. } = self.kept.purpose {
            let life = match self.others.get(1).filter(|_| self.is_drained) {
                Some(process) => PollFd::new(process.as_fd(), PollFlags::POLLIN),
                None => PollFd::new(self.end.as_fd(), PollFlags::empty()),
            };
            return match self.others.first().filter(|_| self.is_orphan) {
                Some(device) => [life, PollFd::new(device.as_fd(), PollFlags::POLLIN)],
                None => [life.clone(), life],
            };
        }
        let is_read = !matches!(self.kept.purpose, Purpose::Listener { .. }) && !self.is_drained;
        let end = PollFd::new(
            self.end.as_fd(),
            when(is_read && !kernel_is_full, PollFlags::POLLIN)
                | when(end_is_full, PollFlags::POLLOUT),
        );
        match self
            .kernel()
            .filter(|_| self.is_orphan && (!end_is_full || kernel_is_full))
        {
            Some(kernel) => {
                let flags = when(!end_is_full, PollFlags::POLLIN)
                    | when(kernel_is_full, PollFlags::POLLOUT);
                [end, PollFd::new(kernel, flags)]
            }
            None => [end, PollFd::new(self.end.as_fd(), PollFlags::empty())],
        }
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
                    && (std::mem::replace(&mut self.is_drained, true) || self.others.len() < 2)
            }
            // Its last datagrams are still to be sent.
            Purpose::Datagram { .. } if self.is_orphan && !self.is_drained && !self.is_full[1] => {
                false
            }
            _ => end.contains(PollFlags::POLLHUP),
        }
    }
}

/// Whether `socket` has one of `poll`'s `events` now, or has hung up.
pub(super) fn is_ready(socket: BorrowedFd, events: i16) -> bool {
    poll(
        &mut [PollFd::new(socket, PollFlags::from_bits_retain(events))],
        PollTimeout::ZERO,
    ) == Ok(1)
}
