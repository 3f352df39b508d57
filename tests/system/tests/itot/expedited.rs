//! Tests of expedited data on a second TCP connection (RFC 2126). The client opens it in the
//! forward procedure, and the server in the reverse procedure.
//!
//! Expedited data is a short urgent message. A *reference* is the number by which one end
//! identifies a connection: `PEER` is the test's, and `reference` is that of `ipx itot`.

use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use ipxitot::{Class, Classes, Connection, Expedited, Options, PORT, Release, Tsdu};
use ipxtests::{Run, TIMEOUT, test_data};

use crate::fixture::{Host, Layer, on_every_layer};
use crate::tpdus::{
    ACKNOWLEDGED, CLASS_2, CONNECT_REQUEST, EXPEDITED, NORMAL, PEER, REVERSE, bytes,
    connect_confirm, connect_request, disconnect_confirm, disconnect_request, error_tpdu,
    expedited_ack, expedited_data, non_disruptive_disconnect, option_bits,
};

/// Far more than the buffers between the two ends hold.
const FLOOD: usize = 64 << 20;

/// Options for class 2. The two flags select how later data is kept from overtaking expedited data:
/// the sender waits for an acknowledgement, or sends it on both connections. RFC 2126 calls the
/// second "non-blocking", which is unrelated to `O_NONBLOCK`.
fn class_2(expedited: Expedited, (acknowledged, non_blocking): (bool, bool)) -> Options {
    let mut options = Options::caller();
    (options.classes, options.expedited) = (Classes::Only(Class::Two), expedited);
    (options.acknowledged, options.non_blocking) = (acknowledged, non_blocking);
    options
}

/// Fills every buffer between the two ends with normal data, and returns how many TSDUs were sent.
fn fill_buffers(sender: &Connection, receiver: &Connection, tsdu: &[u8]) -> usize {
    for end in [sender, receiver] {
        end.set_timeout(Some(Duration::from_millis(30)));
    }
    let (mut sent, mut refusals) = (0, 0);
    while refusals < 2 {
        assert!(sent * tsdu.len() < FLOOD, "nothing holds the sender back");
        match sender.send(tsdu) {
            Ok(()) => (sent, refusals) = (sent + 1, 0),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::WouldBlock);
                // This call times out, but lets the receiver read normal data into its own buffer.
                receiver.receive_expedited().unwrap_err();
                refusals += 1;
            }
        }
    }
    for end in [sender, receiver] {
        end.set_timeout(Some(TIMEOUT));
    }
    sent
}

/// Asserts that expedited data arrives while normal data is blocked.
fn assert_overtakes(sender: &Connection, receiver: &Connection) {
    let tsdu = test_data(1 << 20);
    let blocked = fill_buffers(sender, receiver, &tsdu);
    // Send twice: with acknowledgements, the second send shows that the acknowledgement (an EA
    // TPDU) gets through too.
    for data in [b"first", b"again"] {
        sender.send_expedited(data).unwrap();
        assert_eq!(receiver.receive_expedited().unwrap().unwrap(), data);
    }
    thread::scope(|scope| {
        scope.spawn(|| sender.send(b"end").unwrap());
        for _ in 0..blocked {
            assert!(receiver.receive().unwrap() == Some(Tsdu::Normal(tsdu.clone())));
        }
        let last = receiver.receive().unwrap();
        assert_eq!(last, Some(Tsdu::Normal(b"end".into())));
    });
}

fn assert_overtakes_by(procedure: Expedited) {
    on_every_layer(|site| {
        let listener = site.listen();
        for order in [(false, false), (true, false), (false, true), (true, true)] {
            let [client, server] = site.pair(&listener, class_2(procedure, order));
            let terms = client.terms();
            assert_eq!(terms.expedited, procedure);
            assert_eq!((terms.acknowledged, terms.non_blocking), order);
            assert_overtakes(&client, &server);
            if procedure == Expedited::Reverse {
                assert_overtakes(&server, &client);
            }
            thread::scope(|scope| {
                scope.spawn(|| client.close().unwrap());
                assert_eq!(server.receive().unwrap(), None);
            });
            assert_eq!(server.release(), Some(Release::Orderly));
        }
    });
}

#[test]
fn expedited_data_overtakes_a_blocked_connection_by_the_forward_procedure() {
    assert_overtakes_by(Expedited::Forward);
}

#[test]
fn expedited_data_overtakes_a_blocked_connection_by_the_reverse_procedure() {
    assert_overtakes_by(Expedited::Reverse);
}

/// A control for the tests above: it shows that `fill_buffers` really blocks the connection.
#[test]
fn in_band_expedited_data_waits_behind_normal_data() {
    Layer::Ipv4.run(|site| {
        let options = class_2(Expedited::InBand, (false, false));
        let [client, server] = site.pair(&site.listen(), options);
        fill_buffers(&client, &server, &test_data(1 << 20));
        for end in [&client, &server] {
            end.set_timeout(Some(Duration::from_millis(200)));
        }
        client.send_expedited(b"late").unwrap();
        let error = server.receive_expedited().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::WouldBlock);
    });
}

#[test]
fn a_forward_connection_is_taken_only_from_the_same_host() {
    for layer in [Layer::Ipv4, Layer::Ipx] {
        layer.run(|site| {
            let _server = site.start_listener("--echo");
            let mut normal = site.raw_client();
            let reference = normal.connects(CLASS_2, EXPEDITED | ACKNOWLEDGED);

            // Another host quotes the right reference, and is refused.
            let mut other = site.raw(Host::Other, Host::Server, PORT);
            other.sends(&expedited_data(reference, 0, "66"));
            other.expects(&error_tpdu(0, 0));
            other.expects_close();

            let mut second = site.raw_client();
            second.sends(&expedited_data(reference, 0, "01"));
            second.expects(&expedited_ack(PEER, 0));
            normal.expects(&expedited_data(PEER, 0, "01"));

            normal.sends(&disconnect_request(reference, PEER, NORMAL));
            normal.expects(&disconnect_confirm(PEER, reference));
            second.expects_close();
        });
    }
}

#[test]
fn a_reverse_connection_is_taken_only_from_the_same_host() {
    for layer in [Layer::Ipv4, Layer::Ipx] {
        layer.run(|site| {
            let accept = site.raw_server();
            let mut command = site.connect_command("--hex --class 2 --expedited=reverse");
            let client = command.start_with_input(b"!01");
            let (mut normal, port) = accept();
            let reference = normal.expects_connect(CONNECT_REQUEST);

            let mut other = site.raw(Host::Other, Host::Client, port);
            other.sends(&expedited_data(reference, 0, "66"));
            normal.sends(&connect_confirm(
                reference,
                PEER,
                CLASS_2,
                &[&option_bits(EXPEDITED | REVERSE)],
            ));
            other.expects_close();

            let mut second = site.raw(Host::Server, Host::Client, port);
            second.expects(&expedited_data(PEER, 0, "01"));
            second.sends(&expedited_data(reference, 0, "02"));
            normal.expects(&non_disruptive_disconnect(PEER, reference));
            normal.sends(&disconnect_confirm(reference, PEER));
            second.expects_close();
            drop(second);
            assert_eq!(client.succeeds(), b"!02\n");
        });
    }
}

#[test]
fn a_client_that_does_not_listen_gets_the_forward_procedure() {
    on_every_layer(|site| {
        let _server = site.start_listener("--echo --expedited=reverse");
        let mut client = site.raw_client();
        client.sends(&connect_request(
            PEER,
            CLASS_2,
            &[&option_bits(EXPEDITED | REVERSE)],
        ));
        assert_eq!(
            // The confirm's class and options start at byte 6. It must not have `REVERSE`.
            client.next_tpdu()[6..],
            [&[CLASS_2], &bytes(&option_bits(EXPEDITED))[..]].concat()
        );
    });
}

/// The limit is `--timeout`: the time that a new TCP connection may take to send its first TPDU.
#[test]
fn a_forward_connection_may_stay_silent_past_the_limit() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--echo --timeout 2");
        let mut normal = site.raw_client();
        let reference = normal.connects(CLASS_2, EXPEDITED);
        let (mut second, mut one_too_many) = (site.raw_client(), site.raw_client());
        one_too_many.expects_close();
        second.sends(&expedited_data(reference, 0, "01"));
        normal.expects(&expedited_data(PEER, 0, "01"));
    });
}
