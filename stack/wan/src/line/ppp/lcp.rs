//! The options of PPP's Link Control Protocol, LCP (RFC 1661 §6, RFC 1662 §7.1).

use super::automaton::{ControlProtocol, Verdict};
use crate::PortError;
use crate::context::Context;
use crate::wire::MAX_PDU;
use crate::wire::hdlc::CharacterMap;
use crate::wire::ppp::{ConfigOption, DEFAULT_MRU, LCP};
use ipxstack::wire::ipx::MIN_MTU;

const MRU: u8 = 1;
const CHARACTER_MAP: u8 = 2;
const MAGIC_NUMBER: u8 = 5;
const PROTOCOL_COMPRESSION: u8 = 7;
const ADDRESS_COMPRESSION: u8 = 8;

/// If the peer's requests carry our own magic number this many times, the line is looped back: it
/// returns our own frames to us.
const LOOPBACK_THRESHOLD: u8 = 3;

/// LCP's options. Each option that we request becomes `None` if the peer rejects it.
pub struct Lcp {
    /// The Maximum-Receive-Unit (MRU) to request, which tells the peer how much data it may send us
    /// in a frame. It is `None` if PPP's default MRU covers our MTU, or if the peer rejects the
    /// option or suggests a size that we cannot use.
    mru: Option<u16>,
    /// The control characters that we ask the peer to escape.
    map: Option<CharacterMap>,
    /// A random number that identifies this end, so that a looped-back line can be detected.
    pub magic: Option<[u8; 4]>,
    /// The most data that the peer accepts in a frame.
    pub peer_mru: usize,
    /// The control characters that the peer asks us to escape.
    pub peer_map: CharacterMap,
    /// How many of the peer's requests have carried our own magic number.
    own_magic_received: u8,
}

impl Lcp {
    pub fn new(cx: &mut Context, mtu: usize, map: CharacterMap) -> Self {
        Self {
            mru: (mtu > DEFAULT_MRU).then_some(mtu as u16),
            map: Some(map),
            magic: Some(new_magic(cx)),
            peer_mru: DEFAULT_MRU,
            peer_map: CharacterMap::ALL,
            own_magic_received: 0,
        }
    }
}

impl ControlProtocol for Lcp {
    const PROTOCOL: u16 = LCP;

    fn emit_options(&self, out: &mut Vec<u8>) {
        let mut emit = |kind, value: &[u8]| ConfigOption { kind, value }.emit(out);
        if let Some(mru) = self.mru {
            emit(MRU, &mru.to_be_bytes());
        }
        if let Some(map) = self.map {
            emit(CHARACTER_MAP, &map.0.to_be_bytes());
        }
        if let Some(magic) = self.magic {
            emit(MAGIC_NUMBER, &magic);
        }
    }

    fn check_option(
        &mut self,
        cx: &mut Context,
        option: ConfigOption,
    ) -> Result<Verdict, PortError> {
        Ok(match (option.kind, option.value) {
            // IPX needs an MTU of at least 576.
            (MRU, &[high, low]) if usize::from(u16::from_be_bytes([high, low])) < MIN_MTU => {
                Verdict::Nak((MIN_MTU as u16).to_be_bytes().into())
            }
            // The peer's magic number equals ours. If that is a coincidence, suggesting a new
            // number ends it. On a looped-back line it keeps happening.
            (MAGIC_NUMBER, magic) if self.magic.is_some_and(|own| own == magic) => {
                self.own_magic_received += 1;
                if self.own_magic_received >= LOOPBACK_THRESHOLD {
                    return Err(PortError::LoopedBack);
                }
                Verdict::Nak(new_magic(cx).into())
            }
            // Zero is not a valid magic number.
            (MAGIC_NUMBER, [0, 0, 0, 0]) => Verdict::Nak(new_magic(cx).into()),
            (MRU, [_, _]) | (CHARACTER_MAP | MAGIC_NUMBER, [_, _, _, _]) => Verdict::Ack,
            // These options permit us to shorten the PPP header, but do not oblige us to. So we
            // agree to them, although we never shorten it.
            (PROTOCOL_COMPRESSION | ADDRESS_COMPRESSION, []) => Verdict::Ack,
            _ => Verdict::Reject,
        })
    }

    fn apply_acknowledged(&mut self, options: &[ConfigOption]) {
        (self.peer_mru, self.peer_map) = (DEFAULT_MRU, CharacterMap::ALL);
        for option in options {
            match (option.kind, option.value) {
                (MRU, &[high, low]) => self.peer_mru = u16::from_be_bytes([high, low]).into(),
                (CHARACTER_MAP, &[a, b, c, d]) => {
                    self.peer_map = CharacterMap(u32::from_be_bytes([a, b, c, d]));
                }
                _ => {}
            }
        }
    }

    fn on_nak(&mut self, cx: &mut Context, option: ConfigOption) {
        match (option.kind, option.value, &mut self.map) {
            (MRU, &[high, low], _) => {
                let mru = u16::from_be_bytes([high, low]);
                self.mru = Some(mru).filter(|&mru| (MIN_MTU..=MAX_PDU).contains(&mru.into()));
            }
            (CHARACTER_MAP, &[a, b, c, d], Some(map)) => map.0 |= u32::from_be_bytes([a, b, c, d]),
            (MAGIC_NUMBER, ..) => self.magic = Some(new_magic(cx)),
            _ => {}
        }
    }

    fn on_reject(&mut self, option: ConfigOption) {
        match option.kind {
            MRU => self.mru = None,
            CHARACTER_MAP => self.map = None,
            MAGIC_NUMBER => self.magic = None,
            _ => {}
        }
    }

    fn failure(&self, has_peer_responded: bool) -> PortError {
        match has_peer_responded {
            true => PortError::PppNegotiationFailed,
            false => PortError::PppNoAnswer,
        }
    }
}

/// Draws a random magic number. It is never zero, which would mean "no magic number".
fn new_magic(cx: &mut Context) -> [u8; 4] {
    (cx.port.random.next_u64() as u32).max(1).to_be_bytes()
}
