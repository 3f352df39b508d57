//! Compares the throughput of ISO transport on TCP (RFC 2126) with that of the same TCP alone (a
//! *plain copy*). It measures both between two IPX nodes, and on the kernel's loopback.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use ipxitot::{Address, Class, Classes, Connection, Listener, Options, PORT, Tsdu};
use ipxsock::Scope;
use ipxtests::{Lan, Namespace, Node};

use crate::row::Row;
use crate::settings::DURATION;

/// The size of one TSDU (a message of ISO transport), and of one write in the plain copy.
const BLOCK: usize = 128 << 10;

pub fn run(runs: u64) -> Vec<Row> {
    let row = |layer, class: Class, ours: fn(Class) -> f64, plain: fn() -> f64| {
        let name = format!("ISO transport class {} on {layer}", class as u8);
        Row::against(
            &name,
            "Mbit/s",
            runs,
            |_| ours(class),
            ("a plain copy", |_| plain()),
        )
    };
    vec![
        row("IPX", Class::Zero, itot_on_ipx, plain_on_ipx),
        row("IPX", Class::Two, itot_on_ipx, plain_on_ipx),
        row("loopback", Class::Two, itot_on_loopback, plain_on_loopback),
    ]
}

/// Starts two nodes. `measure` gets one pair for the listening node, and then one for the
/// connecting node. Each pair has a connection to that node's daemon, and the endpoint of the
/// listener.
fn on_ipx(measure: impl FnOnce([(ipxsock::Client, ipxsock::Endpoint); 2]) -> f64) -> f64 {
    let lan = Lan::default();
    let nodes = [1, 2].map(|number| lan.node(number));
    let server = nodes[0].client().resolve(&nodes[0].address).unwrap();
    measure((nodes.each_ref().map(Node::client)).map(|client| (client, server.port(PORT))))
}

fn itot_on_ipx(class: Class) -> f64 {
    on_ipx(|ends| {
        itot(
            class,
            ends.map(|(node, at)| Address::Ipx(Arc::new(node), at)),
        )
    })
}

fn plain_on_ipx() -> f64 {
    on_ipx(|[(server, _), (client, at)]| {
        let listener = server.listen(Scope::Unspec.port(PORT)).unwrap();
        plain(client.connect(at).unwrap(), listener.accept().unwrap())
    })
}

fn itot_on_loopback(class: Class) -> f64 {
    let address = Address::Ip((Ipv4Addr::LOCALHOST, PORT).into());
    Namespace::default().enter(|| itot(class, [address.clone(), address]))
}

fn plain_on_loopback() -> f64 {
    Namespace::default().enter(|| {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, PORT)).unwrap();
        let sender = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        plain(sender, listener.accept().unwrap().0)
    })
}

fn itot(class: Class, [local, remote]: [Address; 2]) -> f64 {
    let listener = Listener::bind(&local, Options::listener()).unwrap();
    let mut options = Options::caller();
    options.classes = Classes::Only(class);
    let calling = thread::spawn(move || Connection::connect(&remote, options, &[]).unwrap());
    let receiver = listener.next_call().unwrap().accept(&[]).unwrap();
    let sender = calling.join().unwrap();
    let receive = move || match receiver.receive().unwrap() {
        Some(Tsdu::Normal(data)) => data.len(),
        other => panic!("{other:?}"),
    };
    goodput(|block| sender.send(block).is_ok(), receive)
}

fn plain(mut sender: impl Write + Send, mut receiver: impl Read) -> f64 {
    let mut buffer = vec![0; BLOCK];
    let receive = move || receiver.read(&mut buffer).unwrap();
    goodput(|block| sender.write_all(block).is_ok(), receive)
}

/// Returns the rate in Mbit/s. `receive` owns the receiving socket, so dropping it resets the
/// connection and stops the sender.
fn goodput(mut send: impl FnMut(&[u8]) -> bool + Send, mut receive: impl FnMut() -> usize) -> f64 {
    let block = ipxtests::test_data(BLOCK);
    thread::scope(move |scope| {
        scope.spawn(move || while send(&block) {});
        let (start, mut bytes) = (Instant::now(), 0);
        while start.elapsed() < DURATION {
            bytes += receive();
        }
        let rate = bytes as f64 * 8e-6 / start.elapsed().as_secs_f64();
        drop(receive);
        rate
    })
}
