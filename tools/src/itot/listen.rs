//! `ipx itot listen`: the server side of ISO transport over TCP (RFC 2126), for one client or as an
//! echo server.
//!
//! A *call* is a client's request to connect. A TSAP selects a service, as a port does, and a TSDU
//! is one message.

use std::sync::Arc;
use std::{io, thread};

use anyhow::Context;
use ipxitot::{Call, Classes, Connection, Expedited, Listener, Options, Tsdu};

use super::flags::{ClassFlag, Flags};
use super::relay::{DisconnectPolicy, relay};

/// Accepts one client, and runs until it disconnects
#[derive(clap::Args)]
pub(super) struct Listen {
    /// Serves many clients, agrees to expedited data, and sends each message back. Expedited data
    /// goes back as expedited data
    #[arg(long, conflicts_with = "hex")]
    echo: bool,

    /// The only protocol class to agree to [default: both 0 and 2]
    #[arg(long)]
    class: Option<ClassFlag>,

    /// With --echo, how many clients to serve at once
    #[arg(long, value_name = "COUNT", default_value_t = Options::listener().max_connections, requires = "echo", value_parser = clap::value_parser!(u16).range(1..))]
    max_callers: u16,

    #[command(flatten)]
    flags: Flags,
}

impl Listen {
    pub fn run(self) -> anyhow::Result<()> {
        ipxtap::raise_descriptor_limit();
        let address = self.flags.target.resolve()?.remove(0);
        let listener = Listener::bind(&address, self.options()).with_context(|| {
            format!("cannot listen on {address} (give a free port of this host or this node)")
        })?;
        eprintln!("ipx: listening on {address}");
        if self.echo {
            return self.echo_all(&listener);
        }
        let connection = self.accept(listener.next_call()?)?;
        drop(listener);
        relay(connection, &self.flags, DisconnectPolicy::AwaitPeer)
    }

    fn options(&self) -> Options {
        let mut options = Options::listener();
        if let Some(class) = self.class {
            options.classes = Classes::Only(class.into());
        }
        if self.echo {
            options.expedited = Expedited::InBand;
        }
        options.max_connections = self.max_callers;
        self.flags.apply(options)
    }

    fn accept(&self, call: Call) -> io::Result<Connection> {
        let (peer, connect_data) = (call.peer_addr(), call.connect_data().to_vec());
        if self.flags.verbose {
            let [from, to] = [call.calling_tsap(), call.called_tsap()]
                .map(|tsap| tsap.map_or("none".into(), hex::encode));
            eprintln!("ipx: {peer}: call from TSAP {from} to TSAP {to}");
        }
        let connection = call.accept(self.flags.connect_data())?;
        self.flags.print_connected(&connection, &connect_data);
        Ok(connection)
    }

    /// Serves `--echo`: accepts every call, and echoes its data on a thread of its own.
    fn echo_all(self, listener: &Listener) -> anyhow::Result<()> {
        let listen = Arc::new(self);
        loop {
            let (call, listen) = (listener.next_call()?, listen.clone());
            let serve = move || {
                let peer = call.peer_addr().clone();
                if let Err(error) = listen.accept(call).and_then(echo) {
                    log::warn!("{peer}: {error}");
                }
            };
            if let Err(error) = thread::Builder::new().spawn(serve) {
                log::warn!("refused a client, since its thread cannot start: {error}");
            }
        }
    }
}

fn echo(connection: Connection) -> io::Result<()> {
    while let Some(tsdu) = connection.receive()? {
        let sent = match tsdu {
            Tsdu::Normal(data) => connection.send(&data),
            Tsdu::Expedited(data) => connection.send_expedited(&data),
        };
        if sent.is_err() {
            // The connection is ending. Read to its end, so that `receive` reports whether the
            // client disconnected cleanly.
            while connection.receive()?.is_some() {}
        }
    }
    Ok(())
}
