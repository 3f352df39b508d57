//! The interface between a line (a serial device or TCP connection that carries HDLC frames) and
//! its *discipline*, the protocol in those frames: PPP or Frame Relay.

use ipxstack::Instant;
use ipxstack::drops::DropReason;
use ipxstack::link::{Direction, Discarded};

use crate::context::Context;
use crate::wire::hdlc::{self, CharacterMap};
use crate::{Status, StreamId};

/// The protocol that runs on a line while the line's stream (its serial device or TCP connection)
/// is open. After a failure the protocol restarts its own negotiation, without needing a new
/// stream.
pub trait LineDiscipline: Send {
    /// Processes one frame, whose HDLC flags, escapes and check sequence have been removed.
    fn receive(&mut self, cx: &mut Context, frame: &[u8]);

    /// Runs the timers that are due.
    fn poll(&mut self, cx: &mut Context);

    /// Takes outgoing packets from the discipline's links, and sends them with [`send_frame`].
    fn transmit(&mut self, cx: &mut Context);

    /// When [`poll`](Self::poll) next has work.
    fn deadline(&self) -> Option<Instant>;

    /// Removes the discipline's links from the stack. If the protocol has a way to tell the peer
    /// that we are stopping, this does so.
    fn stop(&mut self, cx: &mut Context);

    /// Whether the discipline has failed, and is only waiting to retry.
    fn has_failed(&self) -> bool;

    /// Whether a link is up on at least one circuit of the line.
    fn is_up(&self) -> bool;

    /// One entry for each circuit, for `ipx status`.
    fn status(&self) -> Vec<Status>;
}

/// Sends `parts` as one HDLC frame, escaping the control characters that `accm`, the async control
/// character map, lists. The frame is dropped and counted if the stream's output buffer is full.
pub fn send_frame(cx: &mut Context, stream: StreamId, accm: CharacterMap, parts: &[&[u8]]) {
    match cx.port.streams.is_congested(stream) {
        true => cx
            .port
            .discard(Direction::Out, DropReason::WanQueueFull, Discarded::Unknown),
        false => hdlc::emit(parts, accm, cx.output(stream)),
    }
}
