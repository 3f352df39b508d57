//! One thing that a keeper holds.

use std::os::fd::{AsFd, BorrowedFd};

use ipxcontrol::{Attachments, Descriptor, FileId, Kept, Open, Purpose, Use};
use nix::poll::{PollFd, PollFlags};
use rustix::net::RecvFlags;

use crate::sockets::counterpart::Counterpart;

pub(super) struct Item {
    pub kept: Kept,
    /// The daemon's end of a pair or a session, or a gateway's lifeline.
    pub end: Descriptor,
    /// The inode of that.
    pub inode: u64,
    /// The kernel socket of a companion.
    pub counterpart: Option<Counterpart>,
    /// A gateway's TUN device.
    pub device: Option<Descriptor>,
    /// The pidfd of a gateway's program, if the kernel could give one.
    process: Option<Descriptor>,
    /// No daemon serves it.
    pub is_orphan: bool,
    /// A gateway's lifeline has hung up.
    has_hung_up: bool,
}

impl Item {
    pub fn new(kept: Kept, mut attachments: Attachments) -> Option<Self> {
        let end = attachments.take(end_use(&kept))?;
        Some(Self {
            kept,
            inode: FileId::of(end.as_fd()).ok()?.inode,
            end,
            counterpart: Counterpart::take(&mut attachments).ok()?,
            device: attachments.take(Use::Device),
            process: attachments.take(Use::Process),
            is_orphan: false,
            has_hung_up: false,
        })
    }

    /// The descriptors that it came with.
    pub fn attachments(&self) -> Attachments<BorrowedFd<'_>> {
        let counterpart = self.counterpart.as_ref().map(Counterpart::attachments);
        (counterpart.unwrap_or_default())
            .with(end_use(&self.kept), Some(self.end.as_fd()))
            .with(Use::Device, self.device.as_ref().map(AsFd::as_fd))
            .with(Use::Process, self.process.as_ref().map(AsFd::as_fd))
    }

    /// The request that would open it, if it is a socket.
    pub fn socket(&mut self) -> Option<&mut Open> {
        match &mut self.kept.purpose {
            Purpose::Socket(open) => Some(open),
            _ => None,
        }
    }

    /// Drops what its program has sent so far, which the next daemon would send to the wrong peer.
    pub fn discard_datagrams(&self) {
        const MORE_THAN_A_PAIR_HOLDS: usize = 4096;
        let take = || rustix::net::recv(&self.end, &mut [0], RecvFlags::DONTWAIT);
        for _ in (0..MORE_THAN_A_PAIR_HOLDS).take_while(|_| matches!(take(), Ok((1, _)))) {}
    }

    /// What to wait for: the sign that it has ended, and then what the keeper serves of an orphan.
    pub fn watched(&self) -> [PollFd<'_>; 2] {
        // Every `poll` reports a hang-up, so that needs no flag.
        let hang_up = |fd| PollFd::new(fd, PollFlags::empty());
        let input = |fd| PollFd::new(fd, PollFlags::POLLIN);
        let life = match &self.process {
            Some(process) if self.has_hung_up => input(process.as_fd()),
            _ => hang_up(self.end.as_fd()),
        };
        let work = match (&self.kept.purpose, &self.device, &self.counterpart) {
            _ if !self.is_orphan => None,
            (Purpose::Session, ..) => Some(input(self.end.as_fd())),
            (_, Some(device), _) => Some(input(device.as_fd())),
            (_, _, Some(counterpart)) if counterpart.is_leased() => {
                counterpart.lease().map(hang_up)
            }
            _ => None,
        };
        [life.clone(), work.unwrap_or(life)]
    }

    /// Whether its program has done with it, given the events on what is [`watched`](Self::watched).
    pub fn has_ended(&mut self, [life, _]: [PollFlags; 2]) -> bool {
        if let Some(counterpart) = &self.counterpart
            && self.is_orphan
            && !counterpart.is_leased()
            && counterpart.is_closed()
        {
            return true;
        }
        // Of a gateway, first the lifeline hangs up, and then the process ends.
        !life.is_empty()
            && (std::mem::replace(&mut self.has_hung_up, true) || self.process.is_none())
    }
}

fn end_use(kept: &Kept) -> Use {
    match kept.purpose {
        Purpose::Gateway { .. } => Use::Lifeline,
        Purpose::Session | Purpose::Socket(_) => Use::DaemonEnd,
    }
}
