//! Builders for PPP frames, written from RFC 1661. They share no code with the crate.
//!
//! Each returns the frame's contents in hex, without the flags, escapes and checksum that HDLC
//! framing adds. "ff03" is PPP's constant address and control fields.

use crate::packets::unhex;

pub const LCP: u16 = 0xc021;
pub const IPXCP: u16 = 0x802b;
pub const IPCP: u16 = 0x8021;

pub const CONFIGURE_REQUEST: u8 = 1;
pub const CONFIGURE_ACK: u8 = 2;
pub const CONFIGURE_NAK: u8 = 3;
pub const CONFIGURE_REJECT: u8 = 4;
pub const TERMINATE_REQUEST: u8 = 5;
pub const TERMINATE_ACK: u8 = 6;
pub const CODE_REJECT: u8 = 7;
pub const PROTOCOL_REJECT: u8 = 8;
pub const ECHO_REQUEST: u8 = 9;
pub const ECHO_REPLY: u8 = 10;

pub const PROTOCOL_COMPRESSION: &str = "07 02";
pub const ADDRESS_COMPRESSION: &str = "08 02";

pub fn ipx_frame(packet: &str) -> String {
    format!("ff03 002b {packet}")
}

/// A control packet in its frame. `data` is its options, or whatever else its code requires.
pub fn control(protocol: u16, code: u8, identifier: u8, data: &[&str]) -> String {
    format!(
        "ff03 {protocol:04x} {}",
        control_packet(code, identifier, data)
    )
}

/// A control packet alone, as a Code-Reject or Protocol-Reject quotes it.
pub fn control_packet(code: u8, identifier: u8, data: &[&str]) -> String {
    let data = data.concat();
    format!(
        "{code:02x} {identifier:02x} {:04x} {data}",
        4 + unhex(&data).len()
    )
}

/// Matches every control packet with this code.
pub fn any_control(protocol: u16, code: u8) -> String {
    format!("ff03 {protocol:04x} {code:02x} ..")
}

/// Matches `frame` with any value in its last four octets, which hold a random magic number.
pub fn with_any_magic(frame: &str) -> String {
    let frame = frame.replace(' ', "");
    format!("{}..", &frame[..frame.len() - 8])
}

pub fn config_option(kind: u8, value: &str) -> String {
    format!("{kind:02x} {:02x} {value}", 2 + unhex(value).len())
}

/// The Maximum-Receive-Unit: the most data that the sender accepts in a frame.
pub fn mru(size: u16) -> String {
    config_option(1, &format!("{size:04x}"))
}

/// The async control character map: bit N asks the receiver to escape character N.
pub fn accm(map: u32) -> String {
    config_option(2, &format!("{map:08x}"))
}

pub fn pap_authentication() -> String {
    config_option(3, "c023")
}

pub fn magic_number(number: u32) -> String {
    config_option(5, &format!("{number:08x}"))
}
