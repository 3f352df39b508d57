//! Callers who break the protocol, say nothing, or are too many.

use std::net::Shutdown;

use ipxtests::{Run, eventually};

use crate::fixture::{Layer, on_every_layer};

#[test]
fn bad_input_ends_that_connection_and_no_other() {
    on_every_layer(|site| {
        let mut server = site.start_listener("--echo --max-tsdu 4");
        let mut bystander = site.raw_client();
        bystander.connects(0, 0);
        bystander.sends("02 f0 00 01");
        for (is_open, stream, is_answered, words) in [
            (false, "474554202f", false, "a TPKT of version 71"),
            (false, "03000003", false, "the impossible length 3"),
            (false, "03000007 20e000", true, "overruns its packet"),
            (
                false,
                "03000008 02f080 01",
                true,
                "data before a connect request",
            ),
            (true, "04000008 02f080 01", false, "a TPKT of version 4"),
            (
                true,
                "0300000c 02f000 0102030405",
                true,
                "more than 4 bytes",
            ),
        ] {
            let mut client = site.raw_client();
            if is_open {
                client.connects(0, 0);
            }
            client.writes(stream);
            if is_answered {
                assert_eq!(client.next()[1], 0x70);
            }
            client.is_dropped();
            server = server.wait_for(words);
        }
        bystander.sends("02 f0 80 02");
        bystander.expects("02 f0 80 0102");
    });
}

#[test]
fn part_of_a_tsdu_is_an_error_and_is_not_written() {
    on_every_layer(|site| {
        let server = site.start_listener("");
        let mut client = site.raw_client();
        client.connects(0, 0);
        client.sends("02 f0 80 6869");
        client.sends("02 f0 00 2121");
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
        site.raw_client().is_dropped();
        server.wait_for("timed out waiting for a connect request");
    });
}

#[test]
fn silent_clients_cannot_lock_others_out() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--echo --timeout 1000");
        let mut silent: Vec<_> = (0..257).map(|_| site.raw_client()).collect();
        silent[0].is_dropped();
        silent[1].connects(0, 0);
        assert_eq!(site.exchange("", "01"), "01\n");
    });
}

#[test]
fn a_client_over_the_limit_is_refused_until_another_leaves() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--echo --max-callers 2");
        let mut clients = [site.raw_client(), site.raw_client()];
        let [first, second] = clients.each_mut().map(|client| client.connects(0, 0));
        assert_ne!(first, second);
        let error = site.connect_command("").start().fails(1);
        assert!(error.contains("congestion"), "{error}");
        drop(clients);
        eventually("there is room", || {
            site.connect_command("").start().finish().status.success()
        });
    });
}
