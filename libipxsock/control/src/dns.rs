//! Recognises the DNS queries that the node answers, so that they never reach a name server.
//!
//! The *node* is the `ipxtap` daemon. A *stand-in* is an IP address that represents an IPX address.

use std::net::Ipv4Addr;

use arrayvec::ArrayVec;
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// The length of a DNS header (RFC 1035 §4.1.1).
const HEADER: usize = 12;

/// The length of a question's type and class, which follow its name.
const TYPE_AND_CLASS: usize = 4;

/// The reverse DNS zone of the IPv6 stand-ins' prefix, `fd49:5058:1791::/48`, in wire format:
/// `1.9.7.1.8.5.0.5.9.4.d.f.ip6.arpa`, with a length byte before each label.
const IPV6_REVERSE_ZONE: &[u8] =
    b"\x011\x019\x017\x011\x018\x015\x010\x015\x019\x014\x01d\x01f\x03ip6\x04arpa";

/// The header and question of a DNS query for a `.ipx` name, or for the reverse name of a stand-in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DnsQuery(ArrayVec<u8, { DnsQuery::MAX_LEN }>);

impl DnsQuery {
    /// The port of name servers.
    pub const PORT: u16 = 53;

    /// The length of the longest query: a header, and a question with a 255-byte name.
    pub const MAX_LEN: usize = HEADER + 255 + TYPE_AND_CLASS;

    /// Returns the query at the start of `message`, if it is a query that the node answers. `pool`
    /// is the range from which IPv4 stand-ins are allocated.
    pub fn for_node(message: &[u8], pool: Ipv4Net) -> Option<Self> {
        // In a standard query the top five bits of the flags (QR and the opcode) are zero, and the
        // question count is 1.
        let [_, _, 0..8, _, 0, 1, ..] = message else {
            return None;
        };
        // Keep the name's last six labels, enough for `d.c.b.a.in-addr.arpa`.
        let (mut last_labels, mut end) = ([&[][..]; 6], HEADER);
        while let len @ 1.. = usize::from(*message.get(end)?) {
            last_labels.rotate_left(1);
            last_labels[5] = message.get(end + 1..=end + len)?;
            end += 1 + len;
        }
        let name = &message[HEADER..end];
        let ends_with = |labels: &[u8]| {
            (name.len().checked_sub(labels.len()))
                .is_some_and(|start| name[start..].eq_ignore_ascii_case(labels))
        };
        let [d, c, b, a, _, top] = last_labels;
        let octet = |label| str::from_utf8(label).ok()?.parse().ok();
        let ipv4 = || Some(Ipv4Addr::new(octet(a)?, octet(b)?, octet(c)?, octet(d)?));
        let is_for_node = top.eq_ignore_ascii_case(b"ipx")
            || ends_with(IPV6_REVERSE_ZONE)
            || ends_with(b"\x07in-addr\x04arpa") && ipv4().is_some_and(|ip| pool.contains(&ip));

        // `end` is the index of the zero byte that ends the name.
        let query = message
            .get(..end + 1 + TYPE_AND_CLASS)
            .filter(|_| is_for_node)?;
        let mut query = ArrayVec::try_from(query).ok()?;
        // Records after the question, such as EDNS options, are left out. So clear their counts,
        // which are the header's last six bytes.
        query[6..HEADER].fill(0);
        Some(Self(query))
    }

    /// The query as a DNS message.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The addresses in the `nameserver` lines of a `resolv.conf`.
pub fn name_servers(resolv_conf: &str) -> impl Iterator<Item = &str> {
    resolv_conf.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&word| word == "nameserver")?;
        words.next()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DEFAULT_POOL, ipv6_stand_in};

    fn query(name: &str) -> Vec<u8> {
        // An id, the flag that asks for recursion, and a count of one question and no records.
        let header = [0xab, 0xcd, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
        let labels = name
            .split('.')
            .map(|label| [&[label.len() as u8], label.as_bytes()].concat());
        // The empty label ends the name. The type is A, and the class is IN.
        let (root, type_and_class) = ([0], [0, 1, 0, 1]);
        (header
            .into_iter()
            .chain(labels.flatten())
            .chain(root)
            .chain(type_and_class))
        .collect()
    }

    #[test]
    fn only_ipx_names_and_the_reverse_names_of_stand_ins_are_for_the_node() {
        let stand_in = ipv6_stand_in("2a.020000000002".parse().unwrap()).to_bits();
        let reverse = |address: u128| {
            let digits: String = format!("{address:032x}")
                .chars()
                .rev()
                .flat_map(|digit| [digit, '.'])
                .collect();
            digits + "ip6.arpa"
        };
        for (name, is_for_node) in [
            ("beta.ipx", true),
            ("2a.020000000002.IPX", true),
            ("140.145.19.198.in-addr.arpa", true),
            (&reverse(stand_in), true),
            ("ipx.example", false),
            ("beta.xipx", false),
            // Just outside the pool, 198.18.0.0/15, and then one bit outside the IPv6 prefix.
            ("140.145.20.198.in-addr.arpa", false),
            (&reverse(stand_in ^ 1 << 80), false),
        ] {
            let found = DnsQuery::for_node(&query(name), DEFAULT_POOL);
            assert_eq!(found.is_some(), is_for_node, "{name}");
        }
    }

    #[test]
    fn additional_records_are_left_out_and_other_messages_are_ignored() {
        let plain = query("beta.ipx");
        // Append a record of the smallest length, and set the count of additional records to 1.
        let mut with_record = [&plain[..], &[0; 11]].concat();
        with_record[HEADER - 1] = 1;
        let found = DnsQuery::for_node(&with_record, DEFAULT_POOL);
        assert_eq!(found.unwrap().as_bytes(), plain);

        for len in 0..plain.len() {
            assert_eq!(DnsQuery::for_node(&plain[..len], DEFAULT_POOL), None);
        }
        let mut response = plain;
        // The QR bit marks a response.
        response[2] |= 0x80;
        assert_eq!(DnsQuery::for_node(&response, DEFAULT_POOL), None);
    }
}
