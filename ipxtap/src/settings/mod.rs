//! The daemon's settings: its flags, their defaults and their validation.
//!
//! clap parses the flags into [`Settings`]. [`Settings::load`] then merges in the configuration
//! file: `document` reads its TOML, and `file` interprets the keys.

mod document;
mod file;

use std::collections::{BTreeMap, HashSet};
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use clap::Parser;
use ipnet::Ipv4Net;
use ipxcontrol::location::{self, path_variable};
use ipxstack::address::{IpxAddress, NetworkNumber};
use ipxstack::tcp;
use ipxstack::wire::ipx::MIN_MTU;
use nix::sys::sysinfo::sysinfo;
use nix::unistd::{Group, geteuid};

use self::document::Document;
use crate::links::{self, LinkSettings};
use crate::parse;

const EXAMPLES: &str = "\
Examples:
  ipxtap --link ether:eth0 --name alpha
  ipxtap --link dosbox:games.example:2130 --name alpha
  ipxtap --internal-network a001 --link ether:eth0,network=1 --link ether:eth1,network=2
  ipxtap --config /etc/ipxtap.toml
  ipxtap --link tap:tap0,network=2a --name alpha
  ipxtap --link tap:tap1,network=2a,node=020000000002,bridge=br0 --control /run/ipxtap/beta
  ipxtap --link tap:tap0,network=2a --gateway ipx0 --publish 22

The daemon runs in the foreground until SIGINT or SIGTERM. Programs use it through `ipx run`.
Logs go to stderr, and RUST_LOG sets their level.";

/// Runs one IPX node, with TCP and UDP over IPX (RFC 1791).
#[derive(Debug, Clone, Default, PartialEq, Parser)]
#[command(name = "ipxtap", version, after_help = EXAMPLES)]
#[command(group = clap::ArgGroup::new("gateway-or-config").args(["gateway", "config"]).multiple(true))]
pub struct Settings {
    /// A link, such as tap:tap0,network=2a; repeat the flag for more
    #[arg(long = "link", value_name = "KIND:TARGET[,KEY=VALUE...]", required_unless_present = "config", long_help = links::help())]
    pub links: Vec<LinkSettings>,

    /// A TOML file with the same settings; `ipx reload` or SIGHUP reloads it, and flags override it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// The node's host name, which it advertises to other nodes
    #[arg(long, value_parser = parse::name)]
    pub name: Option<String>,

    /// The control socket [default: $IPX_CONTROL, else ipxtap/control under /run for root and $XDG_RUNTIME_DIR for others]
    #[arg(long, value_name = "PATH")]
    pub control: Option<PathBuf>,

    /// Where the node keeps its node address and its leases of IPv4 stand-ins [default: ipxtap/NAME under /var/lib for root and $XDG_STATE_HOME for others]
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,

    /// The group whose members may use the node, besides root and the daemon's user [default: none]
    #[arg(long, value_parser = parse::group)]
    pub group: Option<Group>,

    /// The largest packet to send to another network [default: 576]
    #[arg(long, value_name = "N", value_parser = parse::mtu)]
    pub path_mtu: Option<usize>,

    /// Whether TCP connections with a round trip of at most 0.5 ms share a congestion window of 256 KiB [default: yes]
    #[arg(long, value_name = "yes|no", value_parser = parse::yes_or_no)]
    pub short_rtt_clamp: Option<bool>,

    /// The most data that all TCP connections may hold, such as 512MiB [default: a quarter of the machine's memory]
    #[arg(long, value_name = "SIZE", value_parser = parse::memory)]
    pub tcp_memory: Option<usize>,

    /// Makes the node a router, with the address NET.000000000001
    #[arg(long, value_name = "NET", value_parser = parse::nonzero_network)]
    pub internal_network: Option<NetworkNumber>,

    /// The network numbers that this router may assign to WAN links, in the IPXWAN handshake
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse::network_range)]
    pub wan_pool: Option<RangeInclusive<NetworkNumber>>,

    /// The range of IPv4 addresses (stand-ins) that represent IPX nodes to programs that know only
    /// IP [default: 198.18.0.0/15]
    #[arg(long, value_name = "ADDRESS/PREFIX", value_parser = parse::pool)]
    pub stand_in_pool: Option<Ipv4Net>,

    /// Lets the kernel's own TCP and UDP reach IPX nodes, through this TUN device
    #[arg(long, value_name = "TUN", value_parser = parse::device)]
    pub gateway: Option<String>,

    /// Lets IPX peers reach this port at the gateway's own address; repeat the flag for more
    #[arg(long, value_name = "PORT", requires = "gateway-or-config", value_parser = parse::port)]
    pub publish: Vec<u16>,

    /// Writes what the node sends and receives to a capture file
    #[arg(long, value_name = "FILE")]
    pub pcap: Option<PathBuf>,

    /// The configuration file's `[hosts]` table, keyed by lower-case name.
    #[arg(skip)]
    pub(crate) hosts: BTreeMap<String, IpxAddress>,

    /// The configuration file's `[[service]]` tables.
    #[arg(skip)]
    pub(crate) services: Vec<ipxstack::StaticService>,

    /// The configuration file's `[stand-ins]` table: IPv4 addresses that are permanently assigned
    /// to IPX nodes.
    #[arg(skip)]
    pub(crate) stand_ins: BTreeMap<Ipv4Addr, IpxAddress>,
}

impl Settings {
    /// The defaults, with one link.
    pub fn new(link: LinkSettings) -> Self {
        Self {
            links: vec![link],
            ..Self::default()
        }
    }

    /// Merges these flags with the configuration file, if they name one, and validates the result.
    pub(crate) fn load(self) -> anyhow::Result<Self> {
        match self.config.as_deref().map(Document::read).transpose()? {
            Some(document) => self.merge_file(&document)?.validate(),
            None => self.validate(),
        }
    }

    /// Rejects settings that are valid individually but conflict with each other.
    fn validate(self) -> anyhow::Result<Self> {
        ensure!(
            !self.links.is_empty(),
            "there is no link: add a [[link]] table, or give --link"
        );
        ensure!(
            self.publish.is_empty() || self.gateway.is_some(),
            "publish needs a gateway: give one, such as ipx0"
        );
        let (pool, mut networks) = (self.stand_in_pool(), HashSet::new());
        for (index, link) in self.links.iter().enumerate() {
            let (network, subnet) = (
                link.config.network(),
                link.config.ipv4().map(|ipv4| ipv4.trunc()),
            );
            let error = match (network, subnet) {
                // A link's `to_string` is its `KIND:TARGET`, without its keys.
                _ if self.links[..index].iter().any(|other| {
                    other.to_string() == link.to_string()
                        && !(other.config.framings() & link.config.framings()).is_empty()
                }) =>
                {
                    anyhow!(
                        "{link} is given twice: keep one, or give each ether: link its own frame="
                    )
                }
                (Some(network), _) if self.internal_network == Some(network) => {
                    anyhow!("{network} is the internal network: give {link} another with network=")
                }
                (Some(network), _)
                    if network != NetworkNumber::LOCAL && !networks.insert(network) =>
                {
                    anyhow!("two links are on network {network}: give {link} its own with network=")
                }
                (_, Some(subnet)) if subnet.contains(&pool) || pool.contains(&subnet) => {
                    anyhow!(
                        "ipv4={subnet} overlaps the stand-ins in {pool}: choose another --stand-in-pool"
                    )
                }
                _ => continue,
            };
            return Err(link.with_origin_context(error));
        }
        links::check_joins(&self.links)?;
        Ok(self)
    }

    pub(crate) fn path_mtu(&self) -> usize {
        self.path_mtu.unwrap_or(MIN_MTU)
    }

    /// TCP's configuration. Its memory limit defaults to a quarter of the machine's memory, but to
    /// no less than the stack's own default.
    pub(crate) fn tcp(&self) -> tcp::Config {
        let mut config = tcp::Config::default();
        config.short_rtt_clamp = self.short_rtt_clamp.unwrap_or(config.short_rtt_clamp);
        let machine = sysinfo().map_or(0, |machine| machine.ram_total());
        let default = usize::try_from(machine / 4).unwrap_or(usize::MAX);
        config.limits.memory = self.tcp_memory.unwrap_or(default.max(config.limits.memory));
        config
    }

    pub(crate) fn stand_in_pool(&self) -> Ipv4Net {
        self.stand_in_pool.unwrap_or(ipxcontrol::DEFAULT_POOL)
    }

    /// The subnets of the links on which the stack runs its own IPv4.
    pub(crate) fn subnets(&self) -> Vec<Ipv4Net> {
        self.links
            .iter()
            .filter_map(|link| Some(link.config.ipv4()?.trunc()))
            .collect()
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
            "XDG_RUNTIME_DIR is not set, so the control socket has no default path: give --control PATH",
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
        // The directory is named after the node. An unnamed node uses its first link's target, such
        // as `eth0`, so that two unnamed nodes do not share a directory, which would give them the
        // same node address. The leading dot avoids a clash with any node's name.
        let leaf = match (&self.name, self.links.first()) {
            (None, Some(link)) => format!(".{}", link.target.replace('/', "_")),
            (name, _) => name.as_deref().unwrap_or_default().to_ascii_lowercase(),
        };
        Ok(base.join("ipxtap").join(leaf))
    }
}
