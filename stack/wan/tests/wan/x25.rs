//! Builders for X.25 packets, written from the standard's layouts. They share no code with the crate.
//!
//! Each returns the packet in hex. Data is given in hex too, and `..` stands for any remainder in a
//! packet that a test expects.
//!
//! A *call* asks for a circuit, and its *facilities* are its options. A Clear closes a circuit, and
//! a Reset restarts its sequence numbers. A PVC is a permanent circuit, which needs no call.

use crate::packets::unhex;

/// The first two octets of a packet: its modulo and its logical channel.
#[derive(Clone, Copy)]
pub struct Channel {
    is_modulo_128: bool,
    number: u16,
}

/// Channel 1, which is the one that the WAN port under test uses for its own calls.
pub const MOD_8: Channel = Channel {
    is_modulo_128: false,
    number: 1,
};
pub const MOD_128: Channel = Channel {
    is_modulo_128: true,
    number: 1,
};

// The packet types that tests name.
pub const CALL_REQUEST: u8 = 0x0b;
pub const CALL_ACCEPTED: u8 = 0x0f;
pub const PVC_SETUP: u8 = 0xf5;
pub const UNDEFINED_TYPE: u8 = 0x33;

/// A cause of a Reset. The usual cause is 0, which means that an endpoint, not the network, sent
/// it.
pub const NETWORK_OPERATIONAL: u8 = 15;

/// The diagnostic codes of Clear and Reset packets. Code 0 means "no additional information".
pub mod diagnostic {
    pub const INVALID_SEND_SEQ: u8 = 1;
    pub const INVALID_RECEIVE_SEQ: u8 = 2;
    pub const INVALID_WHILE_CALLING: u8 = 21;
    pub const INVALID_WHILE_OPEN: u8 = 23;
    pub const STRAY_RESET_CONFIRM: u8 = 27;
    pub const UNKNOWN_TYPE: u8 = 33;
    pub const INVALID_ON_PVC: u8 = 35;
    pub const TOO_SHORT: u8 = 38;
    pub const TOO_LONG: u8 = 39;
    pub const INVALID_FORMAT: u8 = 40;
    pub const STRAY_INTERRUPT_CONFIRM: u8 = 43;
    pub const CALL_TIMED_OUT: u8 = 49;
    pub const RESET_TIMED_OUT: u8 = 51;
    pub const CALL_FAILED: u8 = 64;
    pub const FACILITY_NOT_ALLOWED: u8 = 66;
    pub const INVALID_CALLED: u8 = 67;
    pub const INVALID_CALLING: u8 = 68;
    pub const NO_CHANNEL: u8 = 71;
    pub const WINDOW_TIMED_OUT: u8 = 146;
    pub const UNKNOWN_PROTOCOL: u8 = 249;
}

/// The status codes of a PVC setup packet (RFC 1613 §6.5).
pub mod pvc_status {
    pub const OK: u8 = 0x00;
    pub const CONNECTED: u8 = 0x12;
    pub const NO_SUCH_INTERFACE: u8 = 0x13;
    pub const NO_SUCH_PVC: u8 = 0x16;
    pub const CONFIGURATION_MISMATCH: u8 = 0x17;
    pub const FLOW_CONTROL_MISMATCH: u8 = 0x18;
    pub const FLOW_CONTROL_UNSUPPORTED: u8 = 0x19;
    pub const PROTOCOL_ERROR: u8 = 0x1a;
}

// Facilities of a Call Request: the code, then the value.
pub const REVERSE_CHARGING: &str = "01 01";
pub const RESTRICTED_FAST_SELECT: &str = "01 c0";

/// The packet size facility: for data from the called side, then for data from the caller.
pub fn packet_sizes(called: u32, calling: u32) -> String {
    format!("42 {:02x} {:02x}", called.ilog2(), calling.ilog2())
}

/// The window facility, in the same order as [`packet_sizes`].
pub fn windows(called: u8, calling: u8) -> String {
    format!("43 {called:02x} {calling:02x}")
}

/// Sets the Q (qualifier) bit of a data packet, which marks a terminal server's commands.
pub fn qualified(packet: &str) -> String {
    format!("{:02x}{}", unhex(&packet[..2])[0] | 0x80, &packet[2..])
}

fn facility_field(facilities: &[&str]) -> String {
    let facilities = facilities.concat();
    format!("{:02x} {facilities}", unhex(&facilities).len())
}

impl Channel {
    pub const fn channel(self, number: u16) -> Self {
        Self { number, ..self }
    }

    /// A packet of any type, with `rest` after the type octet.
    pub fn packet(self, kind: u8, rest: &str) -> String {
        let format = if self.is_modulo_128 { 2 } else { 1 };
        format!("{format}{:03x} {kind:02x} {rest}", self.number)
    }

    pub fn call(self, called: &str, calling: &str, facilities: &[&str], user_data: &str) -> String {
        let lengths = format!("{:x}{:x}", calling.len(), called.len());
        let pad = "0".repeat((called.len() + calling.len()) % 2);
        let facilities = facility_field(facilities);
        self.packet(
            CALL_REQUEST,
            &format!("{lengths} {called}{calling}{pad} {facilities} {user_data}"),
        )
    }

    /// Matches every Call Request.
    pub fn any_call(self) -> String {
        self.packet(CALL_REQUEST, "..")
    }

    /// A Call Accepted without addresses. Without facilities, it ends after its type.
    pub fn accepted(self, facilities: &[&str]) -> String {
        match facilities {
            [] => self.packet(CALL_ACCEPTED, ""),
            _ => self.packet(CALL_ACCEPTED, &format!("00 {}", facility_field(facilities))),
        }
    }

    /// Matches every Call Accepted.
    pub fn any_accepted(self) -> String {
        self.packet(CALL_ACCEPTED, "..")
    }

    pub fn clear(self, diagnostic: u8) -> String {
        self.packet(0x13, &format!("00 {diagnostic:02x}"))
    }

    pub fn clear_confirm(self) -> String {
        self.packet(0x17, "")
    }

    pub fn reset(self, cause: u8, diagnostic: u8) -> String {
        self.packet(0x1b, &format!("{cause:02x} {diagnostic:02x}"))
    }

    pub fn reset_confirm(self) -> String {
        self.packet(0x1f, "")
    }

    pub fn interrupt(self, data: &str) -> String {
        self.packet(0x23, data)
    }

    pub fn interrupt_confirm(self) -> String {
        self.packet(0x27, "")
    }

    /// A data packet that ends its PDU (one IPX or IP packet). `send_seq` is its sequence number,
    /// P(S), and `receive_seq` its acknowledgement, P(R).
    pub fn data(self, send_seq: u8, receive_seq: u8, data: &str) -> String {
        self.data_packet(send_seq, receive_seq, false, data)
    }

    /// A data packet with the M bit, which says that the PDU continues.
    pub fn more_data(self, send_seq: u8, receive_seq: u8, data: &str) -> String {
        self.data_packet(send_seq, receive_seq, true, data)
    }

    pub fn data_packet(self, send_seq: u8, receive_seq: u8, more: bool, data: &str) -> String {
        let more = u8::from(more);
        match self.is_modulo_128 {
            true => self.packet(
                send_seq << 1,
                &format!("{:02x} {data}", receive_seq << 1 | more),
            ),
            false => self.packet(receive_seq << 5 | more << 4 | send_seq << 1, data),
        }
    }

    pub fn receive_ready(self, receive_seq: u8) -> String {
        self.flow_control(0x01, receive_seq)
    }

    pub fn receive_not_ready(self, receive_seq: u8) -> String {
        self.flow_control(0x05, receive_seq)
    }

    pub fn reject(self, receive_seq: u8) -> String {
        self.flow_control(0x09, receive_seq)
    }

    fn flow_control(self, kind: u8, receive_seq: u8) -> String {
        match self.is_modulo_128 {
            true => self.packet(kind, &format!("{:02x}", receive_seq << 1)),
            false => self.packet(receive_seq << 5 | kind, ""),
        }
    }

    pub fn pvc_setup(self, setup: PvcSetup) -> String {
        let PvcSetup {
            version,
            status,
            ends,
            ..
        } = setup;
        let fields = ends
            .map(|(name, channel)| format!("{:02x} {channel:04x}", name.len()))
            .concat();
        let windows = hex::encode(setup.windows);
        let sizes = hex::encode(setup.packet_sizes.map(|size| size.ilog2() as u8));
        let names = ends.map(|(name, _)| hex::encode(name)).concat();
        self.packet(
            PVC_SETUP,
            &format!("{version:02x} {status:02x} {fields} {windows} {sizes} {names}"),
        )
    }
}

/// The fields of a PVC setup packet (RFC 1613 §6.5).
#[derive(Clone, Copy)]
pub struct PvcSetup {
    pub version: u8,
    pub status: u8,
    /// The interface name and channel of the initiator, then of the responder.
    pub ends: [(&'static str, u16); 2],
    /// For data to the packet's sender, then for data from it.
    pub windows: [u8; 2],
    pub packet_sizes: [u32; 2],
}
