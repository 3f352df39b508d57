//! Parsers for the values that users write in flags and in the configuration file.
//!
//! The node's settings and every kind of link share them. Each error message says what to give
//! instead.

mod host_port;
mod spelling;
mod values;

pub(crate) use self::host_port::HostPort;
pub(crate) use self::spelling::{nearest, normalize, unknown};
pub(crate) use self::values::{
    MAX_NAME, choice, device, framing, group, ipv4, memory, mtu, name, network, network_range,
    node, nonzero_network, number, pool, port, yes_or_no,
};
