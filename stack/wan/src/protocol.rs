//! The interface between a WAN [`Port`](crate::Port) and the protocol that it runs.

use ipxstack::Instant;

use crate::context::Context;
use crate::streams::Streams;
use crate::{PortError, Status, StreamId};

/// A protocol that a port can run: a line (PPP or Frame Relay on one byte stream), or X.25 over TCP
/// (XOT). Each method is called by the method of the same name on [`Port`](crate::Port), and is
/// documented there.
pub(super) trait PortProtocol: Send {
    /// Returns whether the incoming connection is accepted.
    fn accept(&mut self, cx: &mut Context, stream: StreamId) -> bool;

    fn opened(&mut self, _cx: &mut Context, _stream: StreamId) {}

    fn wants_input(&self, _streams: &Streams, _stream: StreamId) -> bool {
        true
    }

    fn receive(&mut self, cx: &mut Context, stream: StreamId, bytes: &[u8]);

    fn closed(&mut self, cx: &mut Context, stream: StreamId, error: PortError);

    fn poll(&mut self, cx: &mut Context);

    fn transmit(&mut self, cx: &mut Context);

    fn deadline(&self) -> Option<Instant>;

    fn stop(&mut self, cx: &mut Context);

    fn status(&self) -> Vec<Status>;
}
