//! The second TCP connection.

use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use ipxitot::{Class, Classes, Connection, Expedited, Options, PORT, Release, Tsdu};
use ipxtests::{Run, TIMEOUT, test_data};

use crate::fixture::{Host, Layer, on_every_layer};

/// Far more than the buffers between the two ends hold.
const FLOOD: usize = 64 << 20;

fn class_2(expedited: Expedited, (acknowledged, non_blocking): (bool, bool)) -> Options {
    let mut options = Options::caller();
    (options.classes, options.expedited) = (Classes::Only(Class::Two), expedited);
    (options.acknowledged, options.non_blocking) = (acknowledged, non_blocking);
    options
}

/// Sends until a TSDU is turned away while the receiver, too, has taken all that it will.
fn block(sender: &Connection, receiver: &Connection, tsdu: &[u8]) -> usize {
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

fn overtakes(sender: &Connection, receiver: &Connection) {
    let tsdu = test_data(1 << 20);
    let blocked = block(sender, receiver, &tsdu);
    // The second needs the first's acknowledgement to get through as well.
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

fn overtakes_by(procedure: Expedited) {
    on_every_layer(|site| {
        let listener = site.listen();
        for order in [(false, false), (true, false), (false, true), (true, true)] {
            let [client, server] = site.pair(&listener, class_2(procedure, order));
            let terms = client.terms();
            assert_eq!(terms.expedited, procedure);
            assert_eq!((terms.acknowledged, terms.non_blocking), order);
            overtakes(&client, &server);
            if procedure == Expedited::Reverse {
                overtakes(&server, &client);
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
    overtakes_by(Expedited::Forward);
}

#[test]
fn expedited_data_overtakes_a_blocked_connection_by_the_reverse_procedure() {
    overtakes_by(Expedited::Reverse);
}

/// Shows that the tests above do block the connection.
#[test]
fn in_band_expedited_data_waits_behind_normal_data() {
    Layer::Ipv4.run(|site| {
        let options = class_2(Expedited::InBand, (false, false));
        let [client, server] = site.pair(&site.listen(), options);
        block(&client, &server, &test_data(1 << 20));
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
            let reference = normal.connects(0x21, 0x21);

            let mut other = site.raw(Host::Other, Host::Server, PORT);
            other.sends(&format!("04 10 {reference} 80 66"));
            other.expects("04 70 0000 00");
            other.is_dropped();

            let mut second = site.raw_client();
            second.sends(&format!("04 10 {reference} 80 01"));
            second.expects("04 20 bbbb 00");
            normal.expects("04 10 bbbb 80 01");

            normal.sends(&format!("06 80 {reference} bbbb 80"));
            normal.expects(&format!("05 c0 bbbb {reference}"));
            second.is_dropped();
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
            let reference = normal.expects_connect(0xe0);

            let mut other = site.raw(Host::Other, Host::Client, port);
            other.sends(&format!("04 10 {reference} 80 66"));
            normal.sends(&format!("09 d0 {reference} bbbb 21 c60109"));
            other.is_dropped();

            let mut second = site.raw(Host::Server, Host::Client, port);
            second.expects("04 10 bbbb 80 01");
            second.sends(&format!("04 10 {reference} 80 02"));
            normal.expects(&format!("09 80 bbbb {reference} 80 e00180"));
            normal.sends(&format!("05 c0 {reference} bbbb"));
            second.is_dropped();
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
        client.sends("09 e0 0000 bbbb 21 c60109");
        assert_eq!(client.next()[6..], [0x21, 0xc6, 1, 0x01]);
    });
}

#[test]
fn a_forward_connection_may_stay_silent_past_the_limit() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--echo --timeout 2");
        let mut normal = site.raw_client();
        let reference = normal.connects(0x21, 0x01);
        let (mut second, mut one_too_many) = (site.raw_client(), site.raw_client());
        one_too_many.is_dropped();
        second.sends(&format!("04 10 {reference} 80 01"));
        normal.expects("04 10 bbbb 80 01");
    });
}
