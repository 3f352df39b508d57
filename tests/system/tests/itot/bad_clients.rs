//! Tests with clients that violate the protocol, stay silent, or exceed the connection limit.
//!
//! Bytes are written in hex. A TPKT is the frame round each TPDU, or protocol packet: version 3, a
//! zero byte, and a 16-bit length. A TSDU is one message, which may span several TPDUs.

use std::net::Shutdown;

use ipxtests::{Run, eventually};

use crate::fixture::{Layer, on_every_layer};
use crate::tpdus::{CLASS_0, ERROR_TPDU, bytes, class_0_data, class_0_partial_data, tpkt};

#[test]
fn bad_input_ends_that_connection_and_no_other() {
    on_every_layer(|site| {
        let mut server = site.start_listener("--echo --max-tsdu 4");
        let mut bystander = site.raw_client();
        bystander.connects(CLASS_0, 0);
        bystander.sends(&class_0_partial_data("01"));
        // `is_open`: the client connects properly first. `is_answered`: the server sends an error
        // TPDU before it closes. `words` must appear in the server's log.
        for (is_open, stream, is_answered, words) in [
            (false, &*hex::encode("GET /"), false, "a TPKT of version 71"),
            (false, "03000003", false, "the impossible length 3"),
            // The TPDU's first byte claims a header of 32 bytes.
            (false, "03000007 20e000", true, "overruns its packet"),
            (
                false,
                &hex::encode(tpkt(&bytes(&class_0_data("01")))),
                true,
                "data before a connect request",
            ),
            (true, "04000008 02f080 01", false, "a TPKT of version 4"),
            (
                true,
                &hex::encode(tpkt(&bytes(&class_0_partial_data("0102030405")))),
                true,
                "more than 4 bytes",
            ),
        ] {
            let mut client = site.raw_client();
            if is_open {
                client.connects(CLASS_0, 0);
            }
            client.writes_hex(stream);
            if is_answered {
                assert_eq!(client.next_tpdu()[1], ERROR_TPDU);
            }
            client.expects_close();
            server = server.wait_for(words);
        }
        bystander.sends(&class_0_data("02"));
        bystander.expects(&class_0_data("0102"));
    });
}

#[test]
fn part_of_a_tsdu_is_an_error_and_is_not_written() {
    on_every_layer(|site| {
        let server = site.start_listener("");
        let mut client = site.raw_client();
        client.connects(CLASS_0, 0);
        // A whole TSDU with "hi", and then the start of another.
        client.sends(&class_0_data("6869"));
        client.sends(&class_0_partial_data("2121"));
        client.0.shutdown(Shutdown::Write).unwrap();
        let server = server.finish();
        assert_eq!(
            (server.status.code(), &server.stdout[..]),
            (Some(1), &b"hi"[..])
        );
        assert!(server.stderr.contains("in the middle of a TSDU"));
    });
}

#[test]
fn a_silent_client_times_out() {
    Layer::Ipv4.run(|site| {
        let server = site.start_listener("--timeout 0.2");
        site.raw_client().expects_close();
        server.wait_for("timed out waiting for a connect request");
    });
}

#[test]
fn silent_clients_cannot_lock_others_out() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--echo --timeout 1000");
        // The listener lets 256 clients wait to send a connect request. One more displaces the
        // oldest.
        let mut silent: Vec<_> = (0..257).map(|_| site.raw_client()).collect();
        silent[0].expects_close();
        silent[1].connects(CLASS_0, 0);
        assert_eq!(site.exchange("", "01"), "01\n");
    });
}

#[test]
fn a_client_over_the_limit_is_refused_until_another_leaves() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--echo --max-callers 2");
        let mut clients = [site.raw_client(), site.raw_client()];
        let [first, second] = clients.each_mut().map(|client| client.connects(CLASS_0, 0));
        assert_ne!(first, second);
        let error = site.connect_command("").start().fails(1);
        assert!(error.contains("congestion"), "{error}");
        drop(clients);
        eventually("there is room", || {
            site.connect_command("").start().finish().status.success()
        });
    });
}
