//! Builders for IPXWAN, IPv4, XOT, Frame Relay and HDLC, written from the RFCs. They share no code
//! with the crate. Most return the packet in hex.
//!
//! IPXWAN is the handshake by which two routers start a link, and `router` is its sender's primary
//! network number. XOT is X.25 over TCP.

pub const TIMER_REQUEST: u8 = 0;
pub const TIMER_RESPONSE: u8 = 1;
pub const INFORMATION_REQUEST: u8 = 2;
pub const INFORMATION_RESPONSE: u8 = 3;

/// The SNAP header that identifies IPX.
pub const SNAP_IPX: &str = "80 000000 8137";

/// The IPXWAN option that offers routing by RIP and SAP: option 0, accepted, length 1, value 0.
pub const RIP: &str = "00 01 0001 00";

pub fn unhex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).expect(text)
}

pub fn hex(bytes: &[u8]) -> String {
    hex::encode(bytes)
}

/// Puts the XOT header (version 0, and the length) before an X.25 packet.
pub fn xot(packet: &[u8]) -> Vec<u8> {
    [&(packet.len() as u32).to_be_bytes(), packet].concat()
}

/// An IPXWAN packet. The string's first line is the IPX header: a broadcast to socket 0x9004. The
/// second is IPXWAN's header, which starts with "WASM". Together they have 41 octets.
fn ipxwan(kind: u8, router: u32, sequence: u8, options: &[&str]) -> String {
    let (count, options) = (options.len(), options.concat());
    let len = 41 + unhex(&options).len();
    format!(
        "ffff {len:04x} 00 04 00000000 ffffffffffff 9004 00000000 000000000000 9004 \
         5741534d {kind:02x} {router:08x} {sequence:02x} {count:02x} {options}"
    )
}

/// A timer packet with these options, and the pad that makes 576 octets.
pub fn timer(kind: u8, router: u32, sequence: u8, options: &[&str]) -> String {
    let len = 576 - 41 - 4 - unhex(&options.concat()).len();
    let filling: Vec<_> = (0..=255).cycle().take(len).collect();
    let pad = format!("ff 01 {len:04x} {}", hex(&filling));
    ipxwan(kind, router, sequence, &[options, &[&pad]].concat())
}

pub fn timer_request(router: u32, sequence: u8) -> String {
    timer(TIMER_REQUEST, router, sequence, &[RIP])
}

pub fn timer_response(router: u32, sequence: u8) -> String {
    timer(TIMER_RESPONSE, router, sequence, &[RIP])
}

/// An Information Request or Response. `delay` is in milliseconds.
pub fn information(kind: u8, router: u32, delay: u16, network: u32, name: &str) -> String {
    let name = hex(name.as_bytes());
    // Option 1, accepted, of 54 octets. The name is padded to 48.
    let option = format!("01 01 0036 {delay:04x} {network:08x} {name:0<96}");
    ipxwan(kind, router, 0, &[&option])
}

fn checksum(bytes: &[u8]) -> u16 {
    let words = bytes.chunks(2);
    let sum: u32 =
        (words.map(|it| u32::from(it[0]) << 8 | u32::from(*it.get(1).unwrap_or(&0)))).sum();
    !(((sum - 1) % 0xffff + 1) as u16)
}

/// An IPv4 packet from 192.0.2.`from` to 192.0.2.1.
fn ipv4(from: u8, protocol: u8, data: &[u8]) -> String {
    let len = 20 + data.len();
    let header = |sum: u16| {
        format!("4500 {len:04x} 0000 0000 40 {protocol:02x} {sum:04x} c00002{from:02x} c0000201")
    };
    header(checksum(&unhex(&header(0)))) + &hex(data)
}

/// An ICMP echo request from 192.0.2.`from`.
pub fn ping(from: u8) -> String {
    ipv4(from, 1, &unhex("08 00 f7ff 0000 0000"))
}

/// A TCP segment from port 9 to port 80.
pub fn segment(from: u8, seq: u32, ack: u32, flags: u8, data: &[u8]) -> String {
    let tcp = |sum: u16| {
        let data = hex(data);
        unhex(&format!(
            "0009 0050 {seq:08x} {ack:08x} 50 {flags:02x} ffff {sum:04x} 0000 {data}"
        ))
    };
    let pseudo = format!("c00002{from:02x} c0000201 0006 {:04x}", 20 + data.len());
    ipv4(from, 6, &tcp(checksum(&[unhex(&pseudo), tcp(0)].concat())))
}

/// The frame check sequence of RFC 1662 §C.2, computed one bit at a time.
pub fn fcs(bytes: &[u8]) -> u16 {
    let bit = |fcs: u16, _| (fcs >> 1) ^ ((fcs & 1) * 0x8408);
    (bytes.iter()).fold(0xffff, |fcs, &octet| {
        (0..8).fold(fcs ^ u16::from(octet), bit)
    })
}

/// An HDLC frame with every control character escaped.
pub fn frame(contents: &str) -> Vec<u8> {
    let mut contents = unhex(contents);
    contents.extend((!fcs(&contents)).to_le_bytes());
    let escaped = contents.iter().flat_map(|&octet| match octet {
        ..0x20 | 0x7d | 0x7e => vec![0x7d, octet ^ 0x20],
        _ => vec![octet],
    });
    [0x7e].into_iter().chain(escaped).chain([0x7e]).collect()
}

/// The contents of each frame in `stream`. Every FCS must be correct.
pub fn unframe(stream: &[u8]) -> Vec<Vec<u8>> {
    let frames = stream.split(|&octet| octet == 0x7e);
    let contents = frames.filter(|frame| !frame.is_empty()).map(|frame| {
        let mut runs = frame.split(|&octet| octet == 0x7d);
        let mut plain = runs.next().unwrap().to_vec();
        runs.for_each(|run| plain.extend([&[run[0] ^ 0x20], &run[1..]].concat()));
        // The FCS over an intact frame, including its own FCS field, is this constant.
        assert_eq!(fcs(&plain), 0xf0b8);
        plain[..plain.len() - 2].to_vec()
    });
    contents.collect()
}

/// Matches every IPXWAN timer packet, by the length in its IPX header.
pub const ANY_TIMER_PACKET: &str = "ffff 0240 ..";

/// Matches every IPXWAN information packet, by the length in its IPX header.
pub const ANY_INFORMATION: &str = "ffff 0063 ..";

/// An option of an IPXWAN packet.
pub fn wan_option(number: u8, accept: bool, value: &str) -> String {
    format!(
        "{number:02x} {:02x} {:04x} {value}",
        u8::from(accept),
        unhex(value).len()
    )
}

/// The two Frame Relay address octets for the circuit number `dlci`.
pub fn dlci_address(dlci: u16) -> String {
    format!("{:02x}{:02x}", dlci >> 4 << 2, (dlci & 15) << 4 | 1)
}

/// A Frame Relay frame with an IPX packet: the address, the control octet, a pad and SNAP.
pub fn on_dlci(dlci: u16, packet: &str) -> String {
    format!("{} 03 00 {SNAP_IPX} {packet}", dlci_address(dlci))
}
