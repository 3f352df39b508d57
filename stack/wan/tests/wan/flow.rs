//! Data on an open circuit: windows, M-bit sequences, resets and interrupts.

use ipxstack_wan::PipeId;

use crate::calls::CALL;
use crate::packets::{FOR_IPX, hex, timer_request, unhex, xot};
use crate::rig::{HIGHER, OWN, Rig, listener, router};

/// A circuit at 128 and 2, on which the port has sent the first two packets of its Timer Request.
fn open() -> (Rig, PipeId) {
    let mut config = listener(|it| it.idle = None);
    config.link.timeout *= 100;
    let mut rig = Rig::new(config, Some(router()));
    let pipe = rig.connect();
    rig.gets(pipe, CALL);
    assert_eq!(rig.sent(pipe).len(), 3);
    (rig, pipe)
}

#[test]
fn a_pdu_goes_in_full_packets_within_the_window() {
    let mut rig = Rig::listener(|_| {});
    let pipe = rig.connect();
    rig.gets(pipe, CALL);
    let mut packets = rig.sent(pipe).split_off(1);
    for (ready, count) in [("21", 3), ("61", 5), ("a1", 5)] {
        rig.gets(pipe, &format!("1001 {ready}"));
        packets.extend(rig.sent(pipe));
        assert_eq!(packets.len(), count);
    }
    let shapes: Vec<_> = packets.iter().map(|it| (it[2], it.len() - 3)).collect();
    assert_eq!(
        shapes,
        [
            (0x10, 128),
            (0x12, 128),
            (0x14, 128),
            (0x16, 128),
            (0x08, 64)
        ]
    );
    let pdu: Vec<_> = packets.iter().flat_map(|it| it[3..].to_vec()).collect();
    assert_eq!(pdu, unhex(&timer_request(OWN, 0)));
}

#[test]
fn a_sequence_is_acknowledged_before_its_end() {
    let (mut rig, pipe) = open();
    for (sent, part) in unhex(&timer_request(HIGHER, 0)).chunks(128).enumerate() {
        let more = usize::from(part.len() == 128);
        rig.gets(
            pipe,
            &format!("1001 {:02x} {}", more << 4 | sent << 1, hex(part)),
        );
        rig.sends(pipe, &[&format!("1001 {:02x}", (sent + 1) << 5 | 1)]);
    }
    // The answer follows the rest of our request, and P(R) rides on both.
    rig.gets(pipe, "1001 41");
    rig.gets(pipe, "1001 81");
    rig.sends(
        pipe,
        &[
            "1001 b4 ..",
            "1001 b6 ..",
            "1001 a8 ..",
            "1001 ba ffff0240 ..",
        ],
    );
}

#[test]
fn modulo_128_has_its_own_layout_and_wraps() {
    let mut rig = Rig::listener(|_| {});
    let pipe = rig.connect();
    rig.gets(pipe, &format!("2001 0b 00 06 420404 430a7f {FOR_IPX}"));
    let packets = rig.sent(pipe);
    assert_eq!(
        (packets.len(), &packets[10][..4]),
        (11, &[0x20, 1, 18, 1][..])
    );
    for count in 0..200u8 {
        rig.gets(pipe, &format!("2001 {:02x} 00 aa", count << 1));
        rig.sends(pipe, &[&format!("2001 01 {:02x}", (count + 1) << 1)]);
    }
    rig.gets(pipe, "2001 01 02");
    rig.sends(pipe, &["2001 14 91 .."]);
}

#[test]
fn rnr_holds_data_until_rr() {
    let (mut rig, pipe) = open();
    rig.gets(pipe, "1001 45");
    rig.gets(pipe, "1001 40 aa");
    rig.sends(pipe, &["1001 21"]);
    rig.gets(pipe, "1001 41");
    rig.sends(pipe, &["1001 34 ..", "1001 36 .."]);
}

#[test]
fn an_interrupt_is_confirmed() {
    let (mut rig, pipe) = open();
    rig.gets(pipe, "1001 23 2a");
    rig.sends(pipe, &["1001 27"]);
    assert_eq!(rig.port.counters().in_interrupts, 1);
}

#[test]
fn a_broken_rule_resets_the_circuit() {
    let long = format!("1001 00 {}", "aa".repeat(129));
    for (packet, diagnostic) in [
        ("1001 02 aa", 1),
        ("1001 60 aa", 2),
        ("1001 61", 2),
        ("1001 1f", 27),
        ("1001 33", 33),
        ("1001 23", 38),
        (&long, 39),
        ("2001 01 00", 40),
        ("0001 01", 40),
        ("1001 27", 43),
    ] {
        let (mut rig, pipe) = open();
        rig.gets(pipe, packet);
        rig.sends(pipe, &[&format!("1001 1b 00 {diagnostic:02x}")]);
        // What was on its way is ignored, and numbers then start again.
        rig.gets(pipe, "1001 04 aa");
        rig.gets(pipe, "1001 1f");
        rig.gets(pipe, "1001 00 aa");
        rig.sends(pipe, &["1001 21"]);
    }
}

#[test]
fn data_beyond_the_window_resets_the_circuit() {
    let (mut rig, pipe) = open();
    let packets = ["1001 00 aa", "1001 02 aa", "1001 04 aa"];
    rig.feed(pipe, &packets.map(|it| xot(&unhex(it))).concat());
    rig.sends(pipe, &["1001 1b 0001"]);
}

#[test]
fn reassembly_is_bounded() {
    let (mut rig, pipe) = open();
    for count in 0..33 {
        rig.sent(pipe);
        rig.gets(
            pipe,
            &format!("1001 {:02x} {}", 0x10 | (count % 8) << 1, "aa".repeat(128)),
        );
    }
    rig.sends(pipe, &["1001 1b 0027"]);
}

#[test]
fn a_reset_ends_rnr_and_drops_both_halves() {
    let (mut rig, pipe) = open();
    rig.gets(pipe, &format!("1001 10 {}", "aa".repeat(128)));
    rig.gets(pipe, "1001 45");
    rig.gets(pipe, "1001 1b 0000");
    rig.sends(pipe, &["1001 21", "1001 1f"]);
    // A request without its pad, which would not be understood behind the half from before.
    let mut request = unhex(&timer_request(HIGHER, 0))[..46].to_vec();
    (request[2], request[3], request[40]) = (0, 46, 1);
    rig.gets(pipe, &format!("1001 00 {}", hex(&request)));
    rig.sends(pipe, &["1001 30 ffff0240 ..", "1001 32 .."]);
}

#[test]
fn crossing_resets_confirm_each_other() {
    let (mut rig, pipe) = open();
    rig.gets(pipe, "1001 61");
    rig.gets(pipe, "1001 1b 0000");
    rig.gets(pipe, "1001 00 aa");
    rig.sends(pipe, &["1001 1b 0002", "1001 21"]);
}

#[test]
fn unacknowledged_data_is_reset_and_an_unconfirmed_reset_cleared() {
    let (mut rig, pipe) = open();
    rig.wait(199.9);
    rig.sends(pipe, &[]);
    rig.wait(180.0);
    rig.sends(pipe, &["1001 1b 0092"]);
    rig.wait(0.2);
    rig.sends(pipe, &["1001 13 0033"]);
}

#[test]
fn a_second_call_clears_the_circuit() {
    let (mut rig, pipe) = open();
    rig.gets(pipe, CALL);
    rig.sends(pipe, &["1001 13 0017"]);
}

#[test]
fn qualified_data_clears_the_call_and_is_logged() {
    let (mut rig, pipe) = open();
    rig.gets(pipe, "9001 00 02");
    rig.sends(pipe, &["1001 13 0000"]);
    rig.has_logged("\"111\" sent data with the Q bit");
}
