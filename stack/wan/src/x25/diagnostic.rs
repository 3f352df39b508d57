//! The diagnostic codes of X.25's Clear and Reset packets, which say why a circuit is closed or its
//! sequence numbers are restarted. In the descriptions below, P(S) is a data packet's sequence
//! number, and P(R) is an acknowledgement number.

use ipxstack::wire::Malformed;

macro_rules! diagnostics {
    ($($name:ident = $code:literal: $meaning:literal,)*) => {
        $(pub const $name: u8 = $code;)*

        /// Formats the code, with its meaning if it is known.
        pub fn describe(code: u8) -> String {
            match code {
                $($code => format!("{code} ({})", $meaning),)*
                _ => code.to_string(),
            }
        }
    };
}

diagnostics! {
    NONE = 0: "no more information",
    BAD_SEND_SEQ = 1: "a wrong P(S)",
    BAD_RECEIVE_SEQ = 2: "a wrong P(R)",
    WRONG_WHILE_CALLING = 21: "a packet that does not answer a call",
    WRONG_WHILE_OPEN = 23: "a call on an open circuit",
    STRAY_RESET_CONFIRM = 27: "a Reset Confirmation without a Reset",
    UNKNOWN_TYPE = 33: "an unknown packet",
    WRONG_ON_PVC = 35: "a packet that a permanent circuit cannot have",
    TOO_SHORT = 38: "a packet that is too short",
    TOO_LONG = 39: "a packet that is too long",
    BAD_FORMAT = 40: "a wrong format or modulo",
    STRAY_INTERRUPT_CONFIRM = 43: "an Interrupt Confirmation without an Interrupt",
    CALL_TIMED_OUT = 49: "the call was not answered",
    RESET_TIMED_OUT = 51: "a reset was not answered",
    CALL_FAILED = 64: "the call cannot be set up",
    BAD_FACILITY = 66: "a packet size, window or reverse charging that is not allowed",
    BAD_CALLED = 67: "no such called address: compare remote= with local=",
    BAD_CALLING = 68: "the caller is not listed in allow=",
    NO_CHANNEL = 71: "no room for another circuit",
    WINDOW_TIMED_OUT = 146: "data was not acknowledged",
    UNKNOWN_PROTOCOL = 249: "the called side does not carry that protocol",
}

/// The diagnostic for a Call Request or Call Accepted that cannot be parsed.
pub fn for_malformed_call(error: Malformed) -> u8 {
    match error {
        Malformed::Truncated => TOO_SHORT,
        _ => CALL_FAILED,
    }
}
