//! Sends one normal and one expedited (urgent) message, or TSDU, in class 2 of ISO transport, and
//! prints the replies.
//!
//! Run it with `cargo run --example exchange -- 127.0.0.1:102`, or with `beta.ipx:102` to reach the
//! host named `beta` over IPX. 102 is ISO transport's TCP port.

use std::sync::Arc;

use ipxitot::{Address, Classes, Connection, Expedited, Options, Tsdu};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let target = std::env::args().nth(1).ok_or("usage: exchange HOST:PORT")?;
    let address = match target.split_once(".ipx:") {
        Some((name, port)) => {
            let node = ipxsock::Client::from_env()?;
            let endpoint = node.resolve(name)?.port(port.parse()?);
            Address::Ipx(Arc::new(node), endpoint)
        }
        None => Address::Ip(target.parse()?),
    };

    let mut options = Options::caller();
    options.classes = Classes::TwoOrZero;
    // Send expedited data on the same TCP connection as normal data.
    options.expedited = Expedited::InBand;
    let connection = Connection::connect(&address, options, &[])?;

    connection.send(b"hello")?;
    if connection.terms().expedited != Expedited::Off {
        connection.send_expedited(b"hurry")?;
    }
    // This only starts the close. The replies still arrive, until the peer confirms it.
    connection.disconnect();
    while let Some(tsdu) = connection.receive()? {
        match tsdu {
            Tsdu::Normal(data) => println!("normal: {}", data.escape_ascii()),
            Tsdu::Expedited(data) => println!("expedited: {}", data.escape_ascii()),
        }
    }
    Ok(())
}
