//! The status codes of a setup packet for an X.25 permanent virtual circuit, or PVC (RFC 1613
//! §6.5).

pub const OK: u8 = 0x00;
/// The RFC's table lists this code for a connected circuit, so a peer may send it instead of
/// [`OK`].
pub const CONNECTED: u8 = 0x12;
pub const NO_INTERFACE: u8 = 0x13;
const INTERFACE_DOWN: u8 = 0x14;
const NOT_X25: u8 = 0x15;
pub const NO_PVC: u8 = 0x16;
pub const MISMATCH: u8 = 0x17;
pub const FLOW_MISMATCH: u8 = 0x18;
pub const FLOW_UNSUPPORTED: u8 = 0x19;
pub const PROTOCOL_ERROR: u8 = 0x1a;

/// Whether `status` is a refusal of the setup that will persist until a configuration changes.
/// Every code above [`CONNECTED`] is a refusal, but an interface that is down may come up.
/// [`MISMATCH`] may also be temporary: it can mean "in use", if the peer has not yet noticed that
/// our previous TCP connection ended.
pub fn is_permanent_failure(status: u8) -> bool {
    status > CONNECTED && ![INTERFACE_DOWN, MISMATCH].contains(&status)
}

pub fn describe(status: u8) -> String {
    let meaning = match status {
        NO_INTERFACE => "no such interface: compare remote-interface= with interface=",
        INTERFACE_DOWN => "the interface is down",
        NOT_X25 => "the interface does not run X.25",
        NO_PVC => "no such channel: compare remote-pvc= with pvc=",
        MISMATCH => "it is in use, or set up for another interface or channel of the caller",
        FLOW_MISMATCH => "the ends differ in window= or packet-size=",
        FLOW_UNSUPPORTED => "the window or packet size cannot be used: check modulo=",
        PROTOCOL_ERROR => "the setup cannot be understood",
        _ => "unknown",
    };
    format!("status {status:#04x} ({meaning})")
}
