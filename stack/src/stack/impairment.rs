//! The methods of [`Stack`] that pass an impaired link's frames through its [`ImpairedLink`]. An
//! impairment is a deliberate fault for testing, such as loss or delay, as with Linux's netem.

use super::Stack;
use crate::Instant;
use crate::link::impairment::{ImpairedLink, Impairment};
use crate::link::{Direction, LOOPBACK, LinkId};

impl Stack {
    /// Impairs a link in both directions. `seed` determines which frames are affected. Passing the
    /// default [`Impairment`] ends the impairment. Repeating the current settings changes nothing.
    /// Any change ends the delay of the frames that are in flight.
    pub fn impair(&mut self, link: LinkId, impairment: Impairment, seed: u64) {
        if impairment != Impairment::default() || self.impaired.contains_key(&link) {
            let links = &self.layers.links;
            let new = || ImpairedLink::new(links[link].config.medium, links.address_len(link));
            (self.impaired.entry(link).or_insert_with(new)).configure(impairment, seed);
        }
    }

    /// Processes the received frames whose delay is over. [`poll`](Self::poll) does this too, but a
    /// caller that serves its sockets before it polls should call this along with
    /// [`receive`](Self::receive), so that the sockets have these frames' data by then.
    pub fn receive_delayed(&mut self, now: Instant) {
        self.now = now;
        // Visit the impaired links in order of ID, starting after the loopback link, whose ID is 0.
        let mut link = LOOPBACK;
        while let Some((&next, _)) = self.impaired.range(LinkId(link.0 + 1)..).next() {
            link = next;
            self.receive_due(link);
        }
    }

    /// Processes the received frames that are due, and frees the state of each impairment that is
    /// no longer in use.
    pub(super) fn poll_impaired_links(&mut self, now: Instant) {
        self.receive_delayed(now);
        self.impaired.retain(|_, impaired| {
            impaired.polled_at = now;
            !impaired.is_unused()
        });
    }

    /// Passes a frame from the link's device into its impairment. Returns `false`, and does
    /// nothing, if the link is not impaired.
    pub(super) fn receive_impaired(&mut self, link: LinkId, frame: &[u8]) -> bool {
        let Some(impaired) = self.impaired.get_mut(&link) else {
            return false;
        };
        impaired.push(self.now, Direction::In, frame);
        impaired.report_drops(&mut self.layers.links[link]);
        self.receive_due(link);
        true
    }

    /// Processes one link's received frames whose delay is over.
    fn receive_due(&mut self, link: LinkId) {
        let mut copy = std::mem::take(&mut self.packet_copy);
        while let Some(impaired) = self.impaired.get_mut(&link)
            && let Some(frame) = impaired.incoming.arrived(self.now)
        {
            frame.clone_into(&mut copy);
            impaired.incoming.pop();
            self.receive_frame(link, &copy);
        }
        self.packet_copy = copy;
    }

    /// Like [`Links::transmit`](crate::link::Links::transmit), through the link's impairment if it
    /// has one. Returns whether any frame has left the link's transmit queue.
    pub(super) fn transmit_frames(
        &mut self,
        link: LinkId,
        mut write: impl FnMut(&[u8]) -> bool,
    ) -> bool {
        let (now, links) = (self.now, &mut self.layers.links);
        let Some(impaired) = self.impaired.get_mut(&link) else {
            return links.transmit(now, link, write);
        };
        // While the device refuses frames, take no more from the link, so that its senders wait.
        let mut is_writable = impaired.write_due(now, &mut write);
        let made_room = links.transmit(now, link, |frame| {
            if !is_writable {
                return false;
            }
            impaired.push(now, Direction::Out, frame);
            is_writable = impaired.write_due(now, &mut write);
            true
        });
        impaired.report_drops(&mut links[link]);
        made_room
    }
}
