//! Cuts the send buffer into segments, and decides whether a small segment should wait.
//!
//! Three rules hold back small segments: Nagle's algorithm (RFC 9293 §3.7.4), avoidance of the
//! silly window syndrome, or SWS (§3.8.6.2.1), and `TCP_CORK`. A segment is represented here by its
//! range of sequence numbers.

use std::ops::Range;

use crate::tcp::send::sender::Sender;
use crate::tcp::seq::Seq;
use crate::tcp::{Limits, Options};
use crate::wire::tcp::Flags;

/// A window of this size is worth using at once. If the peer runs this stack with the smallest
/// buffer, it does not enlarge its window while this much is still open, so waiting would gain
/// nothing.
const USEFUL_WINDOW: usize = Limits::MIN_BUFFER / 2;
/// The scoreboard (loss recovery's record of the segments in flight) may track this many segments,
/// and one more for each [`BYTES_PER_TRACKED_SEGMENT`] of the send buffer.
const MIN_TRACKED_SEGMENTS: usize = 64;
const BYTES_PER_TRACKED_SEGMENT: usize = 256;

/// A short-lived view of a [`Sender`], with the settings that decide the size of its segments.
pub struct Segmenter<'a> {
    sender: &'a Sender,
    /// The bytes of data in a full segment.
    full_size: usize,
    no_delay: bool,
    cork: bool,
    /// How many segments are sent and not cumulatively acknowledged. Loss recovery's scoreboard has
    /// a record for each.
    outstanding: usize,
}

impl<'a> Segmenter<'a> {
    pub fn new(sender: &'a Sender, mss: usize, options: &Options, outstanding: usize) -> Self {
        Self {
            sender,
            // A small send buffer must still hold two segments. With only one, the peer would
            // delay the ACK that makes room for the next.
            full_size: mss.min(options.send_limit() / 2),
            no_delay: options.no_delay,
            cork: options.cork,
            outstanding,
        }
    }

    pub fn full_size(&self) -> usize {
        self.full_size
    }

    /// The next segment of unsent data that fits the peer's window, however small.
    pub fn next_new(&self) -> Option<Range<Seq>> {
        Some(self.first_segment_of(self.unsent())).filter(|range| !range.is_empty())
    }

    /// Like [`Segmenter::next_new`], unless the segment should wait. `override_sws` says that the
    /// SWS override timer has expired. That timer limits how long a segment waits for a larger
    /// window, and also how long it waits because of `TCP_CORK`.
    pub fn next_worth_sending(&self, override_sws: bool) -> Option<Range<Seq>> {
        let new = self.next_new().filter(|_| self.may_track_another())?;
        let may_send = match self.is_silly(&new) || self.is_held_by_cork(&new) {
            true => override_sws,
            false => !self.is_held_by_nagle(&new),
        };
        // `Sender::push` exempts data from `TCP_CORK` only up to `push_end`. End the segment there,
        // because the data that follows is still held back.
        let end = match self.cork && self.may_grow(&new) && self.sender.is_pushed() && !override_sws
        {
            true => new.end.min(self.sender.push_end()),
            false => new.end,
        };
        may_send.then_some(new.start..end)
    }

    /// The part of the earlier segment `range` to retransmit now, cut to fit the MSS. The segment
    /// at SND.UNA is also cut to fit the peer's window, and waits only if that window is closed. A
    /// later segment waits until the peer's window covers it and, if it must be split, until the
    /// scoreboard has room for the second piece.
    pub fn retransmission(&self, range: Range<Seq>) -> Option<Range<Seq>> {
        let front = self.first_segment_of(range.clone());
        let fits =
            range.end <= self.sender.window_end() && (front == range || self.may_track_another());
        Some(front).filter(|front| !front.is_empty() && (fits || front.start == self.sender.una()))
    }

    /// Whether the peer's window stops us from sending: either it is closed, or it is too small to
    /// use and no ACK is expected that would enlarge it. The persist timer runs in both cases.
    pub fn is_window_blocked(&self) -> bool {
        let sender = self.sender;
        let is_too_small =
            sender.flight_size() == 0 && self.is_silly(&self.first_segment_of(self.unsent()));
        !sender.all_acknowledged() && (sender.wnd() == 0 || is_too_small)
    }

    /// Whether `TCP_CORK` holds data back, and no earlier data is unacknowledged.
    pub fn is_cork_blocked(&self) -> bool {
        self.sender.flight_size() == 0
            && (self.next_new()).is_some_and(|new| self.is_held_by_cork(&new))
    }

    /// The header flags of the segment `range`.
    pub fn flags(&self, range: &Range<Seq>) -> Flags {
        let sender = self.sender;
        let data_end = range.end.min(sender.data_end());
        let mut flags = Flags::ACK;
        flags.set(Flags::FIN, range.end > sender.data_end());
        // Old stacks hold data back from the program until they see PSH, so set it on the last
        // segment before a pause.
        let is_last = data_end == sender.data_end()
            || data_end == sender.window_end()
            || data_end == sender.push_end();
        flags.set(Flags::PSH, is_last && range.start < data_end);
        flags
    }

    fn unsent(&self) -> Range<Seq> {
        self.sender.nxt()..self.sender.end()
    }

    /// The longest first part of `range` that fits both one segment and the peer's window.
    fn first_segment_of(&self, range: Range<Seq>) -> Range<Seq> {
        let end = range.end.min(self.sender.window_end());
        let full_end = range.start + self.full_size;
        // The FIN takes a sequence number, but no room in the segment.
        match end.min(self.sender.data_end()) > full_end {
            true => range.start..full_end,
            false => range.start..end,
        }
    }

    /// Whether the scoreboard may track one more segment. Without a limit, tiny segments would make
    /// it take more memory than the data that it describes.
    fn may_track_another(&self) -> bool {
        self.outstanding
            < MIN_TRACKED_SEGMENTS + self.sender.buffer_capacity() / BYTES_PER_TRACKED_SEGMENT
    }

    /// SWS avoidance: whether the peer's window has cut the segment to less than full size, and to
    /// less than half of the largest window that the peer has offered.
    ///
    /// If the peer has since made its buffer smaller, it may never again offer half of its largest
    /// window. So if no ACK is expected, a window of [`USEFUL_WINDOW`] is used without waiting for
    /// the SWS override timer.
    fn is_silly(&self, range: &Range<Seq>) -> bool {
        let len = range.end - range.start;
        let enough = self.full_size.min(self.sender.max_wnd().div_ceil(2));
        let is_useful = self.sender.flight_size() == 0 && len >= USEFUL_WINDOW;
        range.end < self.sender.data_end() && len < enough && !is_useful
    }

    /// Nagle's algorithm, in Minshall's variant: at most one small segment may be unacknowledged.
    /// Full segments in flight do not count, so the tail of a large write does not have to wait for
    /// a delayed ACK.
    ///
    /// Data that [`Sender::push`] has covered is exempt. Clearing `TCP_CORK` causes such a push. A
    /// program's data and its options reach the daemon on different sockets, so data can overtake
    /// an option that was set earlier. The start of a corked response may therefore have been sent
    /// before `TCP_CORK` took effect. The rest of the response must not wait for the delayed ACK of
    /// that first segment.
    fn is_held_by_nagle(&self, new: &Range<Seq>) -> bool {
        self.may_grow(new)
            && !self.no_delay
            && self.sender.has_small_segment_in_flight()
            && !self.sender.is_pushed()
    }

    fn is_held_by_cork(&self, new: &Range<Seq>) -> bool {
        self.cork && self.may_grow(new) && !self.sender.is_pushed()
    }

    /// Whether the program's next write would make the segment larger. The result is `false` if
    /// there is urgent data, which must not wait for another write.
    fn may_grow(&self, new: &Range<Seq>) -> bool {
        new.end == self.sender.data_end()
            && !self.sender.is_fin_queued()
            && new.end - new.start < self.full_size
            && self.sender.urgent_pointer(new.start).is_none()
    }
}
