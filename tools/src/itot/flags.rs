//! The flags that `ipx itot listen` and `ipx itot connect` share.
//!
//! In ISO transport, a TSDU is one message of the application, and a TPDU is one packet of the
//! protocol. A TSAP selects a service, as a port does. Expedited data is a short, urgent message
//! that may overtake normal data.

use std::time::Duration;

use ipxitot::{Class, Connection, Expedited, Options};

use super::target::Target;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum ClassFlag {
    #[value(name = "0")]
    Zero,
    #[value(name = "2")]
    Two,
}

impl From<ClassFlag> for Class {
    fn from(flag: ClassFlag) -> Self {
        match flag {
            ClassFlag::Zero => Self::Zero,
            ClassFlag::Two => Self::Two,
        }
    }
}

// How expedited data travels: the value of `--expedited`.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Procedure {
    /// On the same TCP connection as normal data
    InBand,
    /// Class 2: the client's on a second TCP connection that it opens, the listener's in band
    Forward,
    /// Class 2: in both directions, on a second TCP connection that the listener opens
    Reverse,
}

/// Bytes that were given in hex. The wrapper is needed because clap treats a bare `Vec` as a list
/// of values.
#[derive(Clone, Default)]
pub(super) struct Octets(pub Vec<u8>);

#[derive(clap::Args)]
pub(super) struct Flags {
    /// The called TSAP, which selects a service as a port does. A listener refuses requests for any
    /// other [default: a client sends none, and a listener accepts any]
    #[arg(long, value_name = "HEX", value_parser = tsap)]
    tsap: Option<Octets>,

    /// Up to 32 bytes of user data for a client's connect request, or for a listener's answer
    #[arg(long, value_name = "HEX", value_parser = connect_data)]
    connect_data: Option<Octets>,

    /// The largest TPDU (protocol packet): a multiple of 128, or 65531
    #[arg(long, value_name = "BYTES", default_value_t = Options::MAX_TPDU, value_parser = tpdu_size)]
    tpdu_size: usize,

    /// Proposes, or agrees to, expedited data: short, urgent messages
    #[arg(long, value_name = "HOW", num_args = 0..=1, require_equals = true, default_missing_value = "in-band", ignore_case = true)]
    pub expedited: Option<Procedure>,

    /// Reads and writes one TSDU (message) per line, in hex, with ! before expedited data
    #[arg(short = 'x', long)]
    pub hex: bool,

    /// The longest TSDU (message) to accept
    #[arg(long, value_name = "BYTES", default_value_t = Options::caller().max_tsdu, value_parser = positive)]
    pub max_tsdu: usize,

    /// How long to wait for a connect request, its answer, or the answer to a disconnect [default:
    /// 30, but 600 for a disconnect]
    #[arg(long, value_name = "SECONDS", value_parser = crate::args::seconds::positive)]
    timeout: Option<Duration>,

    /// Prints the peer and the negotiated terms on stderr
    #[arg(short, long)]
    pub verbose: bool,

    /// HOST:PORT, or an OSI presentation address such as "'0102'H/Internet-RFC-1006=10.0.0.6"
    #[arg(value_name = "ENDPOINT")]
    pub target: Target,
}

impl Flags {
    /// Overrides the defaults in `options` with the flags that were given.
    pub fn apply(&self, mut options: Options) -> Options {
        let tsap = self.tsap.clone().map(|tsap| tsap.0);
        options.called_tsap = tsap.or_else(|| self.target.tsap.clone());
        options.tpdu_size = self.tpdu_size;
        options.expedited = match self.expedited {
            None => options.expedited,
            Some(Procedure::InBand) => Expedited::InBand,
            Some(Procedure::Forward) => Expedited::Forward,
            Some(Procedure::Reverse) => Expedited::Reverse,
        };
        options.max_tsdu = self.max_tsdu;
        if let Some(timeout) = self.timeout {
            (options.timeout, options.release_timeout) = (timeout, timeout);
        }
        options
    }

    pub fn connect_data(&self) -> &[u8] {
        self.connect_data.as_ref().map_or(&[], |data| &data.0)
    }

    /// Prints the peer's connect data and, with `--verbose`, the negotiated terms.
    pub fn print_connected(&self, connection: &Connection, connect_data: &[u8]) {
        let (peer, terms) = (connection.peer_addr(), connection.terms());
        if !connect_data.is_empty() {
            eprintln!("ipx: {peer}: connect data {}", hex::encode(connect_data));
        }
        let expedited = match terms.expedited {
            Expedited::Off => "no expedited data",
            Expedited::Forward => "expedited data on a forward connection",
            Expedited::Reverse => "expedited data on a reverse connection",
            _ => "expedited data in band",
        };
        let mention = |is_on, words| if is_on { words } else { "" };
        if self.verbose {
            eprintln!(
                "ipx: {peer}: connected in class {}, TPDU size {}, {expedited}{}{}",
                terms.class as u8,
                terms.tpdu_size,
                mention(terms.acknowledged, ", acknowledged"),
                mention(terms.non_blocking, ", non-blocking"),
            );
        }
    }
}

/// Parses hex in upper or lower case, with optional `0x` prefixes, and with spaces, colons or dots
/// between bytes.
pub(super) fn from_hex(text: &str) -> Result<Vec<u8>, &'static str> {
    let mut bytes = Vec::new();
    for group in text.split(|c: char| c.is_whitespace() || ":.".contains(c)) {
        let digits = (group.strip_prefix("0x").or(group.strip_prefix("0X"))).unwrap_or(group);
        bytes.extend(hex::decode(digits).map_err(|_| "give pairs of hex digits, such as 0102")?);
    }
    Ok(bytes)
}

fn hex_of_at_most(max: usize, text: &str) -> Result<Octets, String> {
    let bytes = Some(from_hex(text)?).filter(|bytes| bytes.len() <= max);
    (bytes.map(Octets)).ok_or_else(|| format!("give at most {max} bytes"))
}

pub(super) fn tsap(text: &str) -> Result<Octets, String> {
    hex_of_at_most(Options::MAX_TSAP, text)
}

fn connect_data(text: &str) -> Result<Octets, String> {
    hex_of_at_most(Options::MAX_CONNECT_DATA, text)
}

fn tpdu_size(text: &str) -> Result<usize, String> {
    let mut options = Options::caller();
    options.tpdu_size = text.parse().unwrap_or(0);
    let checked = options.check(&[]).map_err(|refusal| refusal.to_string());
    checked.map(|()| options.tpdu_size)
}

fn positive(text: &str) -> Result<usize, &'static str> {
    (text.parse().ok().filter(|&number| number > 0)).ok_or("give a number above 0")
}
