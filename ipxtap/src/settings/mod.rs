//! The daemon's settings, and their defaults.

mod link;
pub(crate) mod values;

use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::Context;
use clap::Parser;
use ipnet::Ipv4Net;
use ipxcontrol::location::{self, path_variable};
use ipxstack::address::NetworkNumber;
use ipxstack::wire::ipx::MIN_MTU;
use nix::unistd::{Group, geteuid};

pub use self::link::LinkSettings;
pub(crate) use self::link::{Kind, Mistake, Spec};

const EXAMPLES: &str = "\
Examples:
  ipxtap --link tap:tap0,network=2a --name alpha
  ipxtap --link tap:tap1,network=2a,node=020000000002,bridge=br0 --control /run/ipxtap/beta
  ipxtap --link tap:tap0,network=2a --gateway ipx0 --publish 22

Logs go to stderr, and RUST_LOG sets their level.";

/// Runs one IPX node, with TCP and UDP over IPX (RFC 1791).
#[derive(Debug, Parser)]
#[command(name = "ipxtap", version, after_help = EXAMPLES)]
pub struct Settings {
    /// A link, such as tap:tap0,network=2a; repeat the flag for more
    #[arg(long = "link", value_name = "KIND:TARGET[,KEY=VALUE...]", required = true, long_help = link::help())]
    pub links: Vec<LinkSettings>,

    /// The node's host name
    #[arg(long, value_parser = values::name)]
    pub name: Option<String>,

    /// The control socket [default: $IPX_CONTROL, else ipxtap/control under /run for root and $XDG_RUNTIME_DIR for others]
    #[arg(long, value_name = "PATH")]
    pub control: Option<PathBuf>,

    /// Where the node's identity and stand-ins are kept [default: ipxtap/NAME under /var/lib for root and $XDG_STATE_HOME for others]
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,

    /// Who may use the node besides root and the daemon's own user [default: nobody else]
    #[arg(long, value_parser = values::group)]
    pub group: Option<Group>,

    /// The largest packet to another network
    #[arg(long, value_name = "N", default_value_t = MIN_MTU, value_parser = values::mtu)]
    pub path_mtu: usize,

    /// Makes the node a router, with the address NET.000000000001
    #[arg(long, value_name = "NET", value_parser = values::numbered_network)]
    pub internal_network: Option<NetworkNumber>,

    /// The network numbers that IPXWAN may give to links
    #[arg(long, value_name = "FIRST-LAST", value_parser = values::network_range)]
    pub wan_pool: Option<RangeInclusive<NetworkNumber>>,

    /// The IPv4 addresses that stand for IPX nodes, to programs that know only IP
    #[arg(long, value_name = "ADDRESS/PREFIX", default_value_t = ipxcontrol::DEFAULT_POOL, value_parser = values::pool)]
    pub stand_in_pool: Ipv4Net,

    /// Gives the kernel's IP stack a way onto IPX, through this TUN device
    #[arg(long, value_name = "TUN", value_parser = values::device)]
    pub gateway: Option<String>,

    /// Lets IPX peers reach this port at the gateway's own address; repeat the flag for more
    #[arg(long, value_name = "PORT", requires = "gateway", value_parser = values::port)]
    pub publish: Vec<u16>,

    /// Writes what the node sends and receives to a capture file
    #[arg(long, value_name = "FILE")]
    pub pcap: Option<PathBuf>,
}

impl Settings {
    /// The defaults, with one link.
    pub fn new(link: LinkSettings) -> Self {
        Self {
            links: vec![link],
            name: None,
            control: None,
            state: None,
            group: None,
            path_mtu: MIN_MTU,
            stand_in_pool: ipxcontrol::DEFAULT_POOL,
            internal_network: None,
            wan_pool: None,
            gateway: None,
            publish: Vec::new(),
            pcap: None,
        }
    }

    pub(crate) fn control_path(&self) -> anyhow::Result<PathBuf> {
        let default = || match geteuid().is_root() {
            true => Some(location::system()),
            false => Some(location::under(&path_variable("XDG_RUNTIME_DIR")?)),
        };
        let given = self
            .control
            .clone()
            .or_else(|| path_variable(location::VARIABLE));
        (given.or_else(default)).context(
            "XDG_RUNTIME_DIR is not set, so the control socket has no place: give --control PATH",
        )
    }

    pub(crate) fn state_path(&self) -> anyhow::Result<PathBuf> {
        if let Some(given) = &self.state {
            return Ok(given.clone());
        }
        let base = match geteuid().is_root() {
            true => Some(PathBuf::from("/var/lib")),
            false => path_variable("XDG_STATE_HOME")
                .or_else(|| Some(path_variable("HOME")?.join(".local/state"))),
        };
        let base = base.context("neither XDG_STATE_HOME nor HOME is set: give --state DIR")?;
        // Nodes without a name must not share an identity, and no name can start with a dot.
        let leaf = match (&self.name, self.links.first()) {
            (None, Some(link)) => format!(".{}", link.target.replace('/', "_")),
            (name, _) => name.as_deref().unwrap_or_default().to_ascii_lowercase(),
        };
        Ok(base.join("ipxtap").join(leaf))
    }
}
