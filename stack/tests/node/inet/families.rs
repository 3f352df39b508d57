//! Tests of RFC 1791 §6: three sockets can share one port. One is bound to IPX, one to IP, and one
//! to AF_UNSPEC, which means both.

use ipxstack::address::Family;

use super::*;

const SCOPES: [Scope; 3] = [
    Scope::Family(Family::Ipx),
    Scope::Family(Family::Inet),
    Scope::Unspec,
];

fn over_ipx_and_ip() -> [Endpoint; 2] {
    [endpoint(BETA, 7), at(BETA_IP, 7)]
}

#[test]
fn a_connection_goes_to_its_own_family_and_else_to_the_unspec_listener() {
    let (mut alpha, mut beta) = (alpha(), beta_without_arp_entry());
    let listen = |scope: Scope| beta.stack.tcp_listen(scope.port(7), 8, Options::default());
    let all @ [ipx, inet, unspec] = SCOPES.map(listen).map(Result::unwrap);
    // Connects over IPX and then over IP, and returns the listener that got each connection.
    let mut receivers = |beta: &mut Station| {
        over_ipx_and_ip().map(|to| {
            alpha.connects(to).unwrap();
            exchange_frames(&mut alpha, beta);
            let tcp = beta.stack.tcp();
            let accepted = all.into_iter().find_map(|id| Some((id, tcp.accept(id)?)));
            let (listener, stream) = accepted.unwrap();
            assert_eq!(tcp.flow(stream).unwrap().local, to);
            listener
        })
    };
    assert_eq!(receivers(&mut beta), [ipx, inet]);
    beta.stack.tcp_close_listener(ipx);
    assert_eq!(receivers(&mut beta), [unspec, inet]);
    beta.stack.tcp_close_listener(inet);
    assert_eq!(receivers(&mut beta), [unspec, unspec]);
}

#[test]
fn a_datagram_goes_to_its_own_family_and_else_to_the_unspec_socket() {
    let (mut alpha, mut beta) = (alpha(), beta_without_arp_entry());
    let sender = alpha.bind(1025);
    let [ipx, inet, unspec] = SCOPES.map(|scope| beta.stack.udp_bind(scope.port(7)).unwrap());
    // Sends over IPX and then over IP, and returns the socket that got each datagram.
    let mut receivers = |beta: &mut Station| {
        over_ipx_and_ip().map(|to| {
            alpha.sends(sender, to, b"hello");
            exchange_frames(&mut alpha, beta);
            let received = beta.stack.udp().next_datagram().unwrap();
            assert_eq!(received.flow.local, to);
            received.socket
        })
    };
    assert_eq!(receivers(&mut beta), [ipx, inet]);
    beta.stack.udp_close(inet);
    assert_eq!(receivers(&mut beta), [ipx, unspec]);
    beta.stack.udp_close(ipx);
    assert_eq!(receivers(&mut beta), [unspec, unspec]);
}

#[test]
fn a_listener_of_one_family_is_closed_to_the_other() {
    for (scope, other) in SCOPES.into_iter().zip(over_ipx_and_ip().into_iter().rev()) {
        let (mut alpha, mut beta) = (alpha(), beta_without_arp_entry());
        (beta.stack.tcp_listen(scope.port(7), 8, Options::default())).unwrap();
        let stream = alpha.connects(other).unwrap();
        exchange_frames(&mut alpha, &mut beta);
        assert_eq!(alpha.stack.tcp().status(stream), Err(Error::Refused));
    }
}
