//! Sends PPP frames, with the escaping that has been negotiated with the peer.

use crate::StreamId;
use crate::context::Context;
use crate::line::discipline::send_frame;
use crate::wire::hdlc::CharacterMap;
use crate::wire::ppp::{self, CONTROL_HEADER_LEN, Code, Control, DEFAULT_MRU, LCP};

/// The sending side of PPP on one stream.
pub struct Sender {
    pub stream: StreamId,
    /// The Async-Control-Character-Map (ACCM): the control characters to escape.
    pub accm: CharacterMap,
    /// The peer's Maximum-Receive-Unit (MRU): the most data that it accepts in a frame.
    pub mru: usize,
    /// The identifier that was last given to a control packet.
    identifier: u8,
}

impl Sender {
    pub fn new(stream: StreamId) -> Self {
        Self {
            stream,
            accm: CharacterMap::ALL,
            mru: DEFAULT_MRU,
            identifier: 0,
        }
    }

    pub fn next_identifier(&mut self) -> u8 {
        self.identifier = self.identifier.wrapping_add(1);
        self.identifier
    }

    /// Sends a control packet with a new identifier: a Terminate-Request, Echo-Request, Code-Reject
    /// or Protocol-Reject. `data` is truncated to fit the peer's MRU, because Code-Reject and
    /// Protocol-Reject quote a packet of any length.
    pub fn send_new(&mut self, cx: &mut Context, protocol: u16, code: Code, data: &[u8]) {
        let packet = Control {
            code,
            identifier: self.next_identifier(),
            data: &data[..data.len().min(self.mru - CONTROL_HEADER_LEN)],
        };
        self.send(cx, protocol, packet);
    }

    /// Answers the control packet `to`, with the same identifier.
    pub fn reply(&self, cx: &mut Context, protocol: u16, code: Code, to: Control, data: &[u8]) {
        self.send(cx, protocol, Control { code, data, ..to });
    }

    pub fn send(&self, cx: &mut Context, protocol: u16, packet: Control) {
        // RFC 1661 §5: the Link Control Protocol's codes 1 to 7 (Configure-Request to Code-Reject)
        // are sent with every control character escaped, which is the default, so that the peer can
        // read them in any state.
        let accm = match protocol == LCP && packet.code <= Code::CODE_REJECT {
            true => CharacterMap::ALL,
            false => self.accm,
        };
        let parts: [&[u8]; 3] = [&ppp::header(protocol), &packet.header(), packet.data];
        send_frame(cx, self.stream, accm, &parts);
    }

    pub fn send_ipx(&self, cx: &mut Context, packet: &[u8]) {
        let parts = [&ppp::header(ppp::IPX)[..], packet];
        send_frame(cx, self.stream, self.accm, &parts);
    }
}
