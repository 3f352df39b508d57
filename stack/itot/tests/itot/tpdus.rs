//! Builders for TPDUs (the packets of ISO transport), written from the layouts in ISO 8073. They
//! share no code with the crate.
//!
//! Each returns the TPDU in hex, so that a failed comparison is readable. User data is given in
//! hex too. The system tests include this file as well.
//!
//! The abbreviations are the standard's: DT is data, ED expedited data, DR a disconnect request and
//! ER an error. A TSDU is one message of the user, and a TSAP the address of a service.
#![allow(dead_code, reason = "each test crate uses a part")]

/// The reference (an end's own number for a connection) of the end under test, where the test can
/// choose it.
pub const OURS: u16 = 0xaaaa;
/// The reference of the scripted peer.
pub const PEER: u16 = 0xbbbb;

// The type codes that tests look for.
pub const CONNECT_REQUEST: u8 = 0xe0;
pub const CONNECT_CONFIRM: u8 = 0xd0;
pub const ERROR_TPDU: u8 = 0x70;

// The class octet. Its high four bits are the class. 0x01 turns ISO 8073's own flow control off,
// and 0x02 asks for the extended packet formats.
pub const CLASS_0: u8 = 0x00;
pub const CLASS_2: u8 = 0x21;
pub const CLASS_2_WITH_FLOW_CONTROL: u8 = 0x20;
pub const CLASS_2_EXTENDED: u8 = 0x23;
pub const CLASS_4: u8 = 0x40;

// The bits of the additional options parameter: expedited data is allowed, the server opens its
// second TCP connection, it is acknowledged, and it is sent on both TCP connections.
pub const EXPEDITED: u8 = 0x01;
pub const REVERSE: u8 = 0x08;
pub const ACKNOWLEDGED: u8 = 0x20;
pub const NON_BLOCKING: u8 = 0x40;

// The reasons in a DR.
pub const UNSPECIFIED: u8 = 0x00;
pub const NOT_ATTACHED: u8 = 0x02;
pub const NORMAL: u8 = 0x80;
pub const NEGOTIATION_FAILED: u8 = 0x82;
pub const PROTOCOL_ERROR: u8 = 0x85;

// The causes in an ER.
pub const NO_CAUSE: u8 = 0;
pub const INVALID_TPDU_TYPE: u8 = 2;
pub const INVALID_PARAMETER_VALUE: u8 = 3;

/// Decodes hex that may contain spaces.
pub fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// Puts a TPKT header (version 3, a reserved octet and the total length) before `tpdu`.
pub fn tpkt(tpdu: &[u8]) -> Vec<u8> {
    [&[3, 0], &(tpdu.len() as u16 + 4).to_be_bytes(), tpdu].concat()
}

/// Puts an octet with the length of `header` before it.
fn tpdu(header: &str) -> String {
    format!("{:02x} {header}", bytes(header).len())
}

pub fn parameter(code: u8, value: &str) -> String {
    format!("{code:02x} {:02x} {value}", bytes(value).len())
}

pub fn tpdu_size(size: u32) -> String {
    parameter(0xc0, &format!("{:02x}", size.ilog2()))
}

pub fn preferred_size(size: u32) -> String {
    parameter(0xf0, &format!("{:04x}", size / 128))
}

pub fn calling_tsap(tsap: &str) -> String {
    parameter(0xc1, tsap)
}

pub fn called_tsap(tsap: &str) -> String {
    parameter(0xc2, tsap)
}

pub fn option_bits(bits: u8) -> String {
    parameter(0xc6, &format!("{bits:02x}"))
}

pub fn alternatives(classes: &[u8]) -> String {
    parameter(0xc7, &hex::encode(classes))
}

pub fn connect_request(source: u16, class: u8, parameters: &[&str]) -> String {
    connect_request_with_credit(0, source, class, parameters)
}

pub fn connect_request_with_credit(
    credit: u8,
    source: u16,
    class: u8,
    parameters: &[&str],
) -> String {
    let parameters = parameters.concat();
    tpdu(&format!(
        "e{credit:x} 0000 {source:04x} {class:02x} {parameters}"
    ))
}

pub fn connect_confirm(destination: u16, source: u16, class: u8, parameters: &[&str]) -> String {
    let parameters = parameters.concat();
    tpdu(&format!(
        "d0 {destination:04x} {source:04x} {class:02x} {parameters}"
    ))
}

pub fn disconnect_request(destination: u16, source: u16, reason: u8) -> String {
    tpdu(&format!("80 {destination:04x} {source:04x} {reason:02x}"))
}

/// A DR with the normal reason, and the additional information that makes it non-disruptive.
pub fn non_disruptive_disconnect(destination: u16, source: u16) -> String {
    let mark = parameter(0xe0, "80");
    tpdu(&format!(
        "80 {destination:04x} {source:04x} {NORMAL:02x} {mark}"
    ))
}

pub fn disconnect_confirm(destination: u16, source: u16) -> String {
    tpdu(&format!("c0 {destination:04x} {source:04x}"))
}

/// A DT of class 0 that ends its TSDU.
pub fn class_0_data(data: &str) -> String {
    tpdu("f0 80") + data
}

/// A DT of class 0 that does not end its TSDU.
pub fn class_0_partial_data(data: &str) -> String {
    tpdu("f0 00") + data
}

pub fn class_0_expedited(data: &str) -> String {
    tpdu("10 80") + data
}

/// A DT of class 2 that ends its TSDU.
pub fn normal_data(destination: u16, data: &str) -> String {
    tpdu(&format!("f0 {destination:04x} 80")) + data
}

/// A DT of class 2 that does not end its TSDU.
pub fn partial_data(destination: u16, data: &str) -> String {
    tpdu(&format!("f0 {destination:04x} 00")) + data
}

pub fn expedited_data(destination: u16, number: u8, data: &str) -> String {
    tpdu(&format!("10 {destination:04x} {:02x}", 0x80 | number)) + data
}

pub fn expedited_ack(destination: u16, number: u8) -> String {
    tpdu(&format!("20 {destination:04x} {number:02x}"))
}

pub fn error_tpdu(destination: u16, cause: u8) -> String {
    tpdu(&format!("70 {destination:04x} {cause:02x}"))
}
