//! Parses and evaluates a capture filter, in a subset of tcpdump's syntax.

use std::net::IpAddr;
use std::path::Path;

use anyhow::Context;
use ipxsock::Client;
use ipxstack::address::{Host, IpxAddress, Node, parse_hex_u16, strip_ipx_suffix};

use super::describe::{Field, Fields, Side};
use crate::diagnostics::well_known;

/// The protocols that a filter can name, besides those of the well-known IPX sockets.
const PROTOCOLS: [&str; 7] = ["ipx", "spx", "ip", "ipv4", "ipv6", "icmp", "arp"];

/// The most words in a filter. This limits the recursion of the parser and of the evaluation.
const MAX_WORDS: usize = 500;

const SYNTAX: &str = "give `host HOST`, `port N`, `socket HEX` or a protocol, as in `host 2a.020000000001 and tcp port 7`";

pub enum Filter {
    All,
    /// The packet has this field on the given side (source or destination). `None` means either
    /// side.
    Has(Option<Side>, Field),
    /// A host name. It is replaced by its address before the filter is used.
    Name(Option<Side>, String),
    Not(Box<Filter>),
    And(Box<[Filter; 2]>),
    Or(Box<[Filter; 2]>),
}

impl Filter {
    /// Parses the filter and looks up its host names. Exits with a usage error if the syntax is
    /// wrong.
    pub fn from_arguments(arguments: &[String]) -> anyhow::Result<Self> {
        let mut filter = parse(&arguments.join(" ")).unwrap_or_else(|problem| {
            let problem = match arguments.iter().find(|word| Path::new(word).is_file()) {
                Some(file) => format!("{file:?} is a file: to read it, put -r before it"),
                None => problem,
            };
            let kind = clap::error::ErrorKind::ValueValidation;
            clap::Error::raw(kind, format!("invalid filter: {problem}\n")).exit()
        });
        filter.resolve_names()?;
        Ok(filter)
    }

    fn resolve_names(&mut self) -> anyhow::Result<()> {
        match self {
            Self::Name(side, name) => {
                let look_up = || anyhow::Ok(Client::from_env()?.resolve(name)?);
                let host: Host = look_up().with_context(|| {
                    format!("cannot look up the host {name:?} (an address needs no daemon)")
                })?;
                *self = Self::Has(*side, host.into());
            }
            Self::Not(inner) => inner.resolve_names()?,
            Self::And(both) | Self::Or(both) => {
                both.iter_mut().try_for_each(Self::resolve_names)?
            }
            Self::All | Self::Has(..) => {}
        }
        Ok(())
    }

    pub fn matches(&self, fields: &Fields) -> bool {
        match self {
            Self::All => true,
            Self::Has(wanted_side, wanted) => fields.iter().any(|(side, field)| {
                wanted_side.is_none_or(|wanted| Some(wanted) == *side) && is_same(wanted, field)
            }),
            Self::Name(..) => false,
            Self::Not(inner) => !inner.matches(fields),
            Self::And(both) => both.iter().all(|filter| filter.matches(fields)),
            Self::Or(both) => both.iter().any(|filter| filter.matches(fields)),
        }
    }
}

/// Whether a packet's field `found` matches the filter's field `wanted`.
fn is_same(wanted: &Field, found: &Field) -> bool {
    match (wanted, found) {
        // Network 0 means "this network", so it matches any number.
        (Field::Ipx(wanted), Field::Ipx(found)) => wanted.may_be(*found),
        // On Ethernet, the node address within an IPX address is the MAC address.
        (Field::Ipx(address), Field::Node(node)) | (Field::Node(node), Field::Ipx(address)) => {
            address.node == *node
        }
        _ => wanted == found,
    }
}

fn parse(text: &str) -> Result<Filter, String> {
    let spaced = (text.to_lowercase().replace('(', " ( ").replace(')', " ) ")).replace('!', " ! ");
    let words: Vec<_> = spaced.split_whitespace().collect();
    if words.is_empty() {
        return Ok(Filter::All);
    } else if words.len() > MAX_WORDS {
        return Err(format!("it has more than {MAX_WORDS} words"));
    }
    let mut parser = Parser(&words);
    let filter = parser.expression()?;
    match parser.0 {
        [] => Ok(filter),
        _ => Err("a `)` has no `(`".into()),
    }
}

/// The words that remain to be parsed.
struct Parser<'a>(&'a [&'a str]);

impl<'a> Parser<'a> {
    /// Consumes the next word if it is one of `words`, and returns whether it was.
    fn consume_if(&mut self, words: &[&str]) -> bool {
        let is_next = self.0.first().is_some_and(|next| words.contains(next));
        self.0 = &self.0[usize::from(is_next)..];
        is_next
    }

    fn word(&mut self) -> Result<&'a str, String> {
        (self.0.split_off_first().copied()).ok_or_else(|| format!("it ends too early: {SYNTAX}"))
    }

    /// As in tcpdump, `and` and `or` have the same precedence, and group from the left. `a not b`
    /// means `a and not b`.
    fn expression(&mut self) -> Result<Filter, String> {
        let mut filter = self.terms()?;
        loop {
            filter = if self.consume_if(&["or", "||"]) {
                Filter::Or([filter, self.terms()?].into())
            } else if self.consume_if(&["and", "&&"]) || matches!(self.0, ["not" | "!", ..]) {
                Filter::And([filter, self.terms()?].into())
            } else {
                return Ok(filter);
            };
        }
    }

    /// Terms with no operator between them, as in `tcp port 80`, must all match.
    fn terms(&mut self) -> Result<Filter, String> {
        if self.consume_if(&["not", "!"]) {
            return Ok(Filter::Not(self.terms()?.into()));
        }
        let first = self.term()?;
        match self.0 {
            [] | ["or" | "||" | "and" | "&&" | "not" | "!" | ")", ..] => Ok(first),
            _ => Ok(Filter::And([first, self.terms()?].into())),
        }
    }

    /// Parses one test, such as `src port 7`, or an expression in parentheses.
    fn term(&mut self) -> Result<Filter, String> {
        if self.consume_if(&["("]) {
            let inner = self.expression()?;
            return (self.consume_if(&[")"]).then_some(inner))
                .ok_or_else(|| "a `(` has no `)`".into());
        }
        let side = match self.consume_if(&["src"]) {
            true => Some(Side::Source),
            false => self.consume_if(&["dst"]).then_some(Side::Destination),
        };
        let field = match self.word()? {
            "port" => {
                let word = self.word()?;
                Field::Port(word.parse().or(Err(format!(
                    "{word:?} is no port: give a number up to 65535"
                )))?)
            }
            "socket" => {
                let word = self.word()?;
                Field::Socket(parse_hex_u16(word).ok_or_else(|| {
                    format!("{word:?} is no IPX socket: give it in hex, such as 9091")
                })?)
            }
            "host" => return self.word().map(|word| host(side, word)),
            "proto" | "protocol" if side.is_none() => protocol(self.word()?)?,
            word => match address(word) {
                Some(address) => address,
                None if side.is_some() => return Ok(host(side, word)),
                None => protocol(word)?,
            },
        };
        Ok(Filter::Has(side, field))
    }
}

fn host(side: Option<Side>, word: &str) -> Filter {
    address(word).map_or_else(
        || Filter::Name(side, word.into()),
        |address| Filter::Has(side, address),
    )
}

fn address(word: &str) -> Option<Field> {
    let word = strip_ipx_suffix(word).unwrap_or(word);
    (word.parse::<IpAddr>().map(Field::Ip).ok())
        .or_else(|| word.parse::<Node>().map(Field::Node).ok())
        .or_else(|| word.parse::<IpxAddress>().map(Field::Ipx).ok())
}

fn protocol(word: &str) -> Result<Field, String> {
    let mut names = PROTOCOLS
        .into_iter()
        .chain((0..=u16::MAX).filter_map(well_known::socket));
    let name = names.find(|&name| name == word);
    name.map(Field::Protocol)
        .ok_or_else(|| format!("{word:?} is not a known protocol or term: {SYNTAX}"))
}
