//! Normal data.

use ipxstack_itot::{Event, RequestError, Tsdu};

use crate::script::{Normal, Script, bytes, packet, permissive};

#[test]
fn a_tsdu_is_segmented_to_the_tpdu_size_including_the_header() {
    for (class, header, room) in [("00", "02 f0", 125), ("21", "04 f0 bbbb", 123)] {
        let request = format!("09 e0 0000 bbbb {class} c00107");
        let mut script = Script::accepting(permissive(), &request).opened();
        let full = "07".repeat(room);
        script.connection.send(&vec![7; room]).unwrap();
        script.sends(&format!("{header} 80 {full}"));
        script.connection.send(&vec![7; room + 1]).unwrap();
        script.sends(&format!("{header} 00 {full}, {header} 80 07"));
    }
}

#[test]
fn the_default_size_fills_a_tpkt() {
    let mut script = Script::open_class_0();
    script.connection.send(&[0; 65_529]).unwrap();
    let output = script.take_output(Normal);
    assert_eq!(output[..7], bytes("0300ffff 02f000"));
    assert_eq!(output[65_535..], bytes("03000008 02f080 00"));
}

#[test]
fn only_the_end_mark_ends_a_tsdu() {
    let mut script = Script::open_class_0();
    script.receives("02 f0 00 01");
    script.receives("02 f0 00");
    script.delivers(&[]);
    script.receives("02 f0 80 02");
    script.receives("02 f0 80");
    script.delivers(&["0102", ""]);
}

#[test]
fn packets_may_come_byte_by_byte_or_all_at_once() {
    let tpdus = ["06 e0 0000 bbbb 00", "02 f0 00 01", "02 f0 80 02"];
    let stream = tpdus.map(|tpdu| packet(&bytes(tpdu))).concat();
    for piece in [1, 2, 5, stream.len()] {
        let mut script = Script::listener(permissive());
        let mut events = Vec::new();
        for piece in stream.chunks(piece) {
            assert_eq!(script.offer(Normal, piece), piece.len());
            while let Some(event) = script.event() {
                let _ = script.connection.accept(1, &[]);
                events.push(event);
            }
        }
        assert_eq!(events[2..], [Event::Data(Tsdu::Normal(vec![1, 2]))]);
    }
}

#[test]
fn the_reserved_octet_is_ignored() {
    let mut script = Script::open_class_0();
    script.offer(Normal, &bytes("03 ff 0008 02 f0 80 01"));
    script.delivers(&["01"]);
}

#[test]
fn an_acknowledgement_may_share_its_tpkt() {
    let mut script = Script::open_class_2(0x21);
    script.connection.send_expedited(&[1]).unwrap();
    script.take_output(Normal);
    script.receives("04 20 aaaa 00  04 f0 aaaa 80 02");
    script.delivers(&["02"]);
    assert_eq!(script.connection.can_send(), Ok(()));
}

#[test]
fn a_user_who_does_not_read_holds_the_sender_back() {
    for len in [0, 60_000] {
        let mut script = Script::open_class_0();
        let tsdu = packet(&[&bytes("02 f0 80")[..], &vec![0; len]].concat());
        let stream = tsdu.repeat((4 << 20) / tsdu.len());
        let taken = script.offer(Normal, &stream);
        assert!(taken < 600 << 10, "it took {taken} bytes");
        let delivered = std::iter::from_fn(|| script.event()).count();
        assert_eq!(delivered, taken / tsdu.len());
        assert!(script.connection.wants_input(Normal));
    }
}

#[test]
fn one_tsdu_at_a_time_waits_for_tcp() {
    let mut script = Script::open_class_0();
    script.connection.send(&[1]).unwrap();
    assert_eq!(script.connection.send(&[2]), Err(RequestError::WouldBlock));
    script.sends("02 f0 80 01");
    assert_eq!(script.connection.send(&[2]), Ok(()));
}

#[test]
fn what_tcp_takes_at_once_and_what_is_queued_make_the_same_stream() {
    let tsdu: Vec<_> = (0..=255).cycle().take(10_000).collect();
    let open = || Script::accepting(permissive(), "09 e0 0000 bbbb 21 c00107").opened();
    for tsdu in [&tsdu[..], &tsdu[..300], &[]] {
        let mut queued = open();
        queued.connection.send(tsdu).unwrap();
        let expected = queued.take_output(Normal);
        for max in [1, 9, 131, 132, 133, 300, usize::MAX] {
            let (mut script, mut stream) = (open(), Vec::<u8>::new());
            let write = |parts: &[std::io::IoSlice]| {
                stream.extend(parts.iter().flat_map(|part| part.iter()).take(max));
                stream.len()
            };
            script.connection.send_with(tsdu, write).unwrap();
            stream.extend(script.take_output(Normal));
            assert!(stream == expected, "{max}");
        }
    }
}
