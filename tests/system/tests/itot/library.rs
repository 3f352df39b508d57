//! Tests of the interface of `ipxitot`, the crate for ISO transport on TCP. A TSDU is one message
//! of the application, and a TPDU is one packet of the protocol.

use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::{fs, thread};

use ipxitot::{Class, Classes, Connection, Expedited, Failure, Options, Reason, Release, Tsdu};
use ipxtests::{Run, built, test_data};
use nix::sys::signal::Signal;

use crate::fixture::{Layer, on_every_layer};

fn of_class(class: Class) -> Options {
    let mut options = Options::caller();
    options.classes = Classes::Only(class);
    options
}

fn failure(error: &std::io::Error) -> Failure {
    *error.get_ref().unwrap().downcast_ref().unwrap()
}

#[test]
fn threads_send_and_receive_at_once_and_tsdus_keep_their_bounds() {
    let data = test_data(3 << 20);
    // The middle lengths are around the most data that one TPDU holds.
    let lengths = [0, 1, 65_526, 65_527, 65_528, 65_529, data.len(), 7].repeat(3);
    on_every_layer(|site| {
        let listener = site.listen();
        for class in [Class::Zero, Class::Two] {
            let ends = site.pair(&listener, of_class(class));
            thread::scope(|scope| {
                for end in &ends {
                    scope.spawn(|| (lengths.iter()).for_each(|&n| end.send(&data[..n]).unwrap()));
                    scope.spawn(|| {
                        for &len in &lengths {
                            let expected = Tsdu::Normal(data[..len].into());
                            assert!(end.receive().unwrap() == Some(expected), "{len}");
                        }
                    });
                }
            });
        }
    });
}

#[test]
fn a_connect_request_can_be_inspected_and_then_accepted_or_refused() {
    on_every_layer(|site| {
        let listener = site.listen();
        let mut options = Options::caller();
        (options.calling_tsap, options.called_tsap) = (Some(vec![1]), Some(vec![2]));
        let call = || Connection::connect(&site.server(), options.clone(), b"who");
        thread::scope(|scope| {
            scope.spawn(|| {
                let call = listener.next_call().unwrap();
                let tsaps = (call.calling_tsap(), call.called_tsap());
                assert_eq!(tsaps, (Some(&[1][..]), Some(&[2][..])));
                assert_eq!(call.connect_data(), b"who");
                // Refuse the first request with reason 3, "address unknown", and the second by
                // dropping it. Accept the third.
                call.refuse(Reason(3));
                drop(listener.next_call());
                let connection = listener.next_call().unwrap().accept(b"me").unwrap();
                assert_eq!(connection.receive().unwrap(), None);
            });
            for reason in [Reason(3), Reason::UNSPECIFIED] {
                let error = call().unwrap_err();
                assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
                assert_eq!(failure(&error), Failure::Refused(reason));
            }
            let connection = call().unwrap();
            assert_eq!(connection.connect_data(), b"me");
            connection.close().unwrap();
        });
    });
}

#[test]
fn a_connection_that_is_dropped_looks_reset_and_not_closed() {
    on_every_layer(|site| {
        let listener = site.listen();
        for class in [Class::Zero, Class::Two] {
            let [client, server] = site.pair(&listener, of_class(class));
            drop(client);
            for _ in 0..2 {
                let error = server.receive().unwrap_err();
                assert_eq!(error.kind(), ErrorKind::ConnectionReset, "{error}");
            }
        }
    });
}

/// An abort is a disruptive disconnect, which discards the data that has not been delivered.
#[test]
fn an_abort_ends_a_send_that_is_blocked() {
    on_every_layer(|site| {
        let [client, server] = site.pair(&site.listen(), of_class(Class::Two));
        thread::scope(|scope| {
            let flood = scope.spawn(|| (0..256).try_for_each(|_| client.send(&[0; 1 << 20])));
            server.receive().unwrap();
            server.abort().unwrap();
            assert_eq!(
                flood.join().unwrap().unwrap_err().kind(),
                ErrorKind::BrokenPipe
            );
        });
        assert_eq!(server.release(), Some(Release::Disruptive));
    });
}

/// A forward connection is a second TCP connection, for expedited data, which the client opens to
/// the listener's port. `site.listen()` returns a listener that is dropped at once here.
#[test]
fn a_dropped_listener_keeps_its_port_only_for_a_forward_connection() {
    on_every_layer(|site| {
        // This connection needs no second one, so the port is free for the next listener.
        let _plain = site.pair(&site.listen(), of_class(Class::Two));
        let mut options = of_class(Class::Two);
        options.expedited = Expedited::Forward;
        let [client, server] = site.pair(&site.listen(), options);

        let error = Connection::connect(&site.server(), Options::caller(), &[]).unwrap_err();
        assert_eq!(failure(&error), Failure::Refused(Reason::NOT_ATTACHED));
        client.send_expedited(b"x").unwrap();
        assert_eq!(server.receive_expedited().unwrap().unwrap(), b"x");
    });
}

#[test]
fn the_death_of_the_daemon_is_an_error_for_listeners_and_connections() {
    Layer::Ipx.run(|site| {
        let listener = site.listen();
        let [_client, server] = site.pair(&listener, Options::caller());
        site.nodes[0].daemon.signal(Signal::SIGKILL);
        server.receive().unwrap_err();
        assert_eq!(
            listener.next_call().unwrap_err().kind(),
            ErrorKind::NetworkDown
        );
    });
}

#[test]
fn the_example_runs() {
    Layer::Ipx.run(|site| {
        let _server = site.start_listener("--echo");
        let mut example = site.lan.host.command(built("examples/exchange"));
        example.env("IPX_CONTROL", &site.nodes[1].control);
        let output = example.arg(site.server().to_string()).succeeds();
        assert_eq!(output, "normal: hello\nexpedited: hurry\n");
    });
}

#[test]
fn tcp_has_keep_alive_and_no_delay() {
    Layer::Ipv4.run(|site| {
        let mut options = of_class(Class::Two);
        options.expedited = Expedited::Reverse;
        let _ends = site.pair(&site.listen(), options);
        // `ss` cannot show TCP_NODELAY, so the sockets are found among this process's descriptors.
        let table = site.lan.host.shell("ss -Htne state established").succeeds();
        let inodes = table
            .split_whitespace()
            .filter_map(|it| it.strip_prefix("ino:"));
        let options: Vec<_> = inodes.map(keep_alive_and_no_delay).collect();
        // Both ends of the main TCP connection, and of the one for expedited data.
        assert_eq!(options, [(true, true); 4]);
    });
}

fn keep_alive_and_no_delay(inode: &str) -> (bool, bool) {
    let name = PathBuf::from(format!("socket:[{inode}]"));
    let mut descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let found = descriptors.find(|it| fs::read_link(it.path()).is_ok_and(|it| it == name));
    let number = found
        .unwrap()
        .file_name()
        .to_str()
        .unwrap()
        .parse()
        .unwrap();
    // SAFETY: it is a socket of the caller's connections, which stay open meanwhile.
    let descriptor = unsafe { BorrowedFd::borrow_raw(number) };
    let socket = socket2::SockRef::from(&descriptor);
    (socket.keepalive().unwrap(), socket.tcp_nodelay().unwrap())
}
