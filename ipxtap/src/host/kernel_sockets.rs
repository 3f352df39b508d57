//! Parses the kernel's tables of sockets, such as `/proc/net/tcp` and `/proc/net/udp6`.

use std::net::{IpAddr, SocketAddr};

/// One socket in a kernel's table.
pub struct KernelSocketRow {
    /// The socket's own address.
    pub local: SocketAddr,
    /// Its peer's address. The port is 0 if it has no peer.
    pub remote: SocketAddr,
    /// Its state, as numbered in `netinet/tcp.h`.
    pub state: u8,
    /// The id of the user who created it.
    pub user: u32,
    /// Its inode number, or 0 if no process holds it any more.
    pub inode: u64,
}

impl KernelSocketRow {
    /// The sockets in the text of a table. Lines that do not parse, such as the heading, are
    /// skipped.
    pub fn all(table: &str) -> impl Iterator<Item = Self> {
        table.lines().filter_map(|line| {
            let mut fields = line.split_whitespace().skip(1);
            Some(Self {
                local: parse_address(fields.next()?)?,
                remote: parse_address(fields.next()?)?,
                state: u8::from_str_radix(fields.next()?, 16).ok()?,
                // Skip the columns `tx_queue:rx_queue`, `tr:tm->when` and `retrnsmt` before the
                // user, and `timeout` before the inode.
                user: fields.nth(3)?.parse().ok()?,
                inode: fields.nth(1)?.parse().ok()?,
            })
        })
    }
}

/// Parses `ADDRESS:PORT`, both in hex. The kernel prints the address as 32-bit words in native byte
/// order.
fn parse_address(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let word = |start| {
        Some(
            u32::from_str_radix(address.get(start..start + 8)?, 16)
                .ok()?
                .to_ne_bytes(),
        )
    };
    let octets = (0..address.len())
        .step_by(8)
        .map(word)
        .collect::<Option<Vec<_>>>()?
        .concat();
    let address = match <[u8; 4]>::try_from(octets) {
        Ok(octets) => IpAddr::from(octets),
        Err(octets) => IpAddr::from(<[u8; 16]>::try_from(octets).ok()?),
    };
    Some((address.to_canonical(), u16::from_str_radix(port, 16).ok()?).into())
}
