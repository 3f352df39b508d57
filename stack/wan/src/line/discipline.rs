//! The interface between a line and the protocol in its frames: PPP or Frame Relay.

use ipxstack::Instant;

use crate::context::Context;
use crate::wire::hdlc::{self, CharacterMap};
use crate::{Status, StreamId};

/// What runs on a line while its stream is open. After a failure it tries again by itself.
pub trait LineDiscipline: Send {
    fn receive(&mut self, cx: &mut Context, frame: &[u8]);

    fn poll(&mut self, cx: &mut Context);

    fn transmit(&mut self, cx: &mut Context);

    fn deadline(&self) -> Option<Instant>;

    /// Takes its links from the stack, and tells the peer if it can.
    fn stop(&mut self, cx: &mut Context);

    /// Whether all that it does is wait to try again.
    fn has_failed(&self) -> bool;

    fn is_up(&self) -> bool;

    fn status(&self) -> Vec<Status>;
}

/// Frames `parts`, unless the line has long stopped taking bytes.
pub fn send_frame(cx: &mut Context, stream: StreamId, accm: CharacterMap, parts: &[&[u8]]) {
    match cx.port.streams.is_congested(stream) {
        true => cx.port.counters.out_discards += 1,
        false => hdlc::emit(parts, accm, cx.output(stream)),
    }
}
