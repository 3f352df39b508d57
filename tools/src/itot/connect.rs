//! `ipx itot connect`: the client side of ISO transport over TCP (RFC 2126).
//!
//! The two ends negotiate a protocol *class*. Class 0 is the minimal one. Class 2 adds an explicit
//! disconnect, and more ways to send expedited (urgent) data, some of which use a second TCP
//! connection. A TSAP selects a service, as a port does.

use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::anyhow;
use clap::Args;
use clap::error::ErrorKind as Usage;
use ipxitot::{Address, Classes, Connection, Failure, Options, Reason};

use super::flags::{self, ClassFlag, Flags, Octets, Procedure};
use super::relay::{DisconnectPolicy, relay};

/// Connects to a peer, and disconnects at the end of stdin
#[derive(Args)]
pub(super) struct Connect {
    /// The protocol class to propose
    #[arg(long, default_value = "0")]
    class: ClassFlag,

    /// With --class 2, offers class 0 as the alternative
    #[arg(long)]
    or_class_0: bool,

    /// The calling TSAP, which identifies this end as a source port does
    #[arg(long, value_name = "HEX", value_parser = flags::tsap)]
    calling_tsap: Option<Octets>,

    /// Class 2: sends nothing after expedited data until the peer has acknowledged it
    #[arg(long, requires = "expedited")]
    ack: bool,

    /// Class 2: sends expedited data on both TCP connections, so that later data cannot overtake it
    #[arg(long, requires = "expedited")]
    non_blocking: bool,

    /// Class 2: disconnects without waiting for data to be delivered
    #[arg(long)]
    disruptive: bool,

    /// After the end of stdin, stays connected until the peer has been silent for this long
    #[arg(short, long, value_name = "SECONDS", value_parser = crate::args::seconds::positive)]
    wait: Option<Duration>,

    #[command(flatten)]
    flags: Flags,
}

impl Connect {
    pub fn run(self) -> anyhow::Result<()> {
        self.check_class();
        let connection = self.connect()?;
        self.flags
            .print_connected(&connection, connection.connect_data());
        let policy = DisconnectPolicy::AfterInput {
            silence: self.wait.unwrap_or_default(),
            is_disruptive: self.disruptive,
        };
        relay(connection, &self.flags, policy)
    }

    /// Exits with a usage error if a flag of class 2 is given with class 0.
    fn check_class(&self) {
        let wants_second_connection =
            (self.flags.expedited).is_some_and(|how| how != Procedure::InBand);
        let of_class_2 = [
            (self.or_class_0, "--or-class-0"),
            (self.ack, "--ack"),
            (self.non_blocking, "--non-blocking"),
            (self.disruptive, "--disruptive"),
            (
                wants_second_connection,
                "a second connection for expedited data",
            ),
        ];
        if self.class == ClassFlag::Zero
            && let Some((_, what)) = of_class_2.iter().find(|(is_given, _)| *is_given)
        {
            Self::augment_args(clap::Command::new("ipx itot connect"))
                .error(Usage::ArgumentConflict, format!("{what} needs --class 2"))
                .exit()
        }
    }

    fn options(&self) -> Options {
        let mut options = self.flags.apply(Options::caller());
        options.classes = match self.or_class_0 {
            true => Classes::TwoOrZero,
            false => Classes::Only(self.class.into()),
        };
        options.calling_tsap = self.calling_tsap.clone().map(|tsap| tsap.0);
        (options.acknowledged, options.non_blocking) = (self.ack, self.non_blocking);
        options
    }

    /// Tries the target's addresses in turn. If TCP cannot connect, the next address is tried. A
    /// failure of ISO transport itself is returned at once.
    fn connect(&self) -> anyhow::Result<Connection> {
        let mut first_error = None;
        for address in self.flags.target.resolve()? {
            match Connection::connect(&address, self.options(), self.flags.connect_data()) {
                Ok(connection) => return Ok(connection),
                Err(error) if failure(&error).is_some() => return Err(explain(&address, &error)),
                Err(error) => drop(first_error.get_or_insert(explain(&address, &error))),
            }
        }
        Err(first_error.expect("a target has an address"))
    }
}

/// The failure of ISO transport that `error` wraps, or `None` for any other error, such as TCP's.
fn failure(error: &io::Error) -> Option<Failure> {
    error.get_ref()?.downcast_ref().copied()
}

/// Adds a likely remedy to the error of a failed connect.
fn explain(address: &Address, error: &io::Error) -> anyhow::Error {
    let remedy = match failure(error) {
        Some(Failure::Refused(Reason::NEGOTIATION_FAILED) | Failure::Negotiation(_)) => {
            "try another --class, or --class 2 --or-class-0"
        }
        Some(Failure::Refused(Reason::CONGESTED)) => "try again later",
        Some(Failure::Refused(_)) => "check --tsap and --calling-tsap",
        Some(Failure::Closed(_)) => "some peers refuse a TSAP or a class in that way",
        Some(_) => "check that it speaks ISO transport on that port",
        None if error.kind() == ErrorKind::ConnectionRefused => "nothing listens on that port",
        None => "check the address, and that the peer is running",
    };
    anyhow!("cannot connect to {address}: {error}; {remedy}")
}
