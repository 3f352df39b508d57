//! Leases IPv4 *stand-ins* to IPX nodes. A stand-in is an IP address that represents an IPX node to
//! programs that know only IP.
//!
//! Programs cache addresses and write them into allow-lists. So a lease is written to disk before
//! any program learns of it, and it ends only when a full pool or quota forces an eviction. A
//! *fixed* stand-in, which the configuration file's `[stand-ins]` table assigns, overrides both
//! rules: it applies even if it cannot be written to disk, and it ends any other node's lease of
//! its address.
//!
//! A lease is *outbound* if a local program asked for the node, and *inbound* if the node contacted
//! us first. [`Role`] says which, and each kind has its own quota.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv4Addr;

use anyhow::Context;
use hashlink::LinkedHashMap;
use ipnet::Ipv4Net;
use ipxcontrol::Role;
use ipxstack::address::IpxAddress;
use siphasher::sip::SipHasher13;

use super::StateDirectory;
use super::lease_file::{Entry, LeaseFile};
use crate::host::warnings::Warnings;

/// The most leases of each kind, however large the pool.
const MAX_QUOTA: usize = 100_000;

/// The leases of one kind, least recently used first.
type Leases = LinkedHashMap<Ipv4Addr, IpxAddress>;

pub(crate) struct StandIns {
    pool: Ipv4Net,
    outbound: Leases,
    inbound: Leases,
    by_node: HashMap<IpxAddress, Ipv4Addr>,
    /// The stand-ins from the configuration file. They are outbound leases that are never evicted.
    fixed: BTreeMap<Ipv4Addr, IpxAddress>,
    /// Leases from an earlier `--stand-in-pool`. They stay in the file in case that pool is used
    /// again.
    out_of_pool: LinkedHashMap<Ipv4Addr, Option<(IpxAddress, Role)>>,
    lease_file: LeaseFile,
    warnings: Warnings,
}

impl StandIns {
    pub fn open(state: &StateDirectory, pool: Ipv4Net) -> anyhow::Result<Self> {
        let (lease_file, entries) = LeaseFile::open(state.path.join("stand-ins"))?;
        let mut stand_ins = Self {
            pool,
            outbound: Leases::new(),
            inbound: Leases::new(),
            by_node: HashMap::new(),
            fixed: BTreeMap::new(),
            out_of_pool: LinkedHashMap::new(),
            lease_file,
            warnings: Warnings::default(),
        };
        for entry in entries {
            stand_ins.apply(entry);
        }
        // Create the file and preallocate its space while the disk has room. If that fails, the
        // first lease reports the error.
        let _ = stand_ins.commit(&[]);
        Ok(stand_ins)
    }

    /// Whether `address` can be a stand-in. The pool's first and last addresses are reserved for
    /// the gateway, the TUN device through which the kernel reaches IPX.
    /// Addresses that end in .0 or .255 are skipped too, since some programs treat them as network
    /// or broadcast addresses whatever the subnet's prefix length.
    pub fn may_lease(pool: Ipv4Net, address: Ipv4Addr) -> bool {
        pool.contains(&address)
            && ![pool.network(), pool.broadcast()].contains(&address)
            && !matches!(address.octets()[3], 0 | 255)
    }

    pub fn pool(&self) -> Ipv4Net {
        self.pool
    }

    /// Sets the fixed stand-ins. They are saved as leases, so that a stand-in that is later removed
    /// from the configuration still refers to its node. If a node already had another stand-in,
    /// that one keeps working too.
    pub fn set_fixed(&mut self, fixed: &BTreeMap<Ipv4Addr, IpxAddress>) {
        self.fixed.clone_from(fixed);
        let mut changes = Vec::new();
        for (&stand_in, &node) in fixed {
            match self.node_of(stand_in) {
                Some(former) if former != node => {
                    log::warn!(
                        "{stand_in} stood for {former}, and now stands for {node}, as configured"
                    );
                }
                Some(_) if self.by_node.get(&node) == Some(&stand_in) => continue,
                _ => {}
            }
            changes.push((stand_in, Some((node, Role::Outbound))));
        }
        if !changes.is_empty()
            && let Err(error) = self.commit(&changes)
        {
            log::warn!(
                "cannot save the fixed stand-ins, so they last only while they are configured: {error:#}"
            );
            changes.into_iter().for_each(|entry| self.apply(entry));
        }
    }

    /// The node that holds the lease of `stand_in`. This marks the lease as recently used.
    pub fn node_of(&mut self, stand_in: Ipv4Addr) -> Option<IpxAddress> {
        let lease = self
            .outbound
            .to_back(&stand_in)
            .or_else(|| self.inbound.to_back(&stand_in));
        lease.copied()
    }

    /// The stand-in that is already leased to `address`, if any.
    pub fn leased_to(&mut self, address: IpxAddress) -> Option<Ipv4Addr> {
        let stand_in = *self.by_node.get(&address)?;
        self.node_of(stand_in).map(|_| stand_in)
    }

    /// Returns the stand-in for `address`, and leases one if it has none.
    pub fn lease(&mut self, address: IpxAddress, role: Role) -> anyhow::Result<Ipv4Addr> {
        let leased = self.leased_to(address);
        // Return an existing lease, unless it is inbound and an outbound one is wanted. In that
        // case the code below promotes it to outbound, and it keeps its address.
        if let Some(stand_in) =
            leased.filter(|leased| role == Role::Inbound || self.outbound.contains_key(leased))
        {
            return Ok(stand_in);
        }
        let is_full = self.leases(role).len() >= self.quota(role);
        let evicted = self
            .leases(role)
            .iter()
            .find(|(stand_in, _)| !self.fixed.contains_key(stand_in))
            .filter(|_| is_full)
            .map(|(&stand_in, &from)| (stand_in, from));
        let stand_in = (leased
            .or_else(|| self.find_free(address))
            .or(evicted.map(|(stand_in, _)| stand_in)))
        .context("every stand-in is in use: give a larger --stand-in-pool")?;

        let changes = evicted.map(|(stand_in, _)| (stand_in, None)).into_iter();
        let changes: Vec<_> = changes.chain([(stand_in, Some((address, role)))]).collect();
        if let Err(error) = self.commit(&changes) {
            // If only a promotion failed, the inbound lease is already on disk and still works.
            return leased.ok_or(error);
        }
        if let Some((stand_in, from)) = evicted {
            self.warnings.warn(format_args!(
                "{stand_in} no longer stands for {from}, whose lease was the least recently used: a larger --stand-in-pool holds more"
            ));
        }
        Ok(stand_in)
    }

    fn leases(&self, role: Role) -> &Leases {
        match role {
            Role::Outbound => &self.outbound,
            Role::Inbound => &self.inbound,
        }
    }

    /// The most leases of one kind. Inbound leases get a quarter of the pool and outbound leases
    /// the remainder, so that a flood of peers cannot evict an outbound lease.
    fn quota(&self, role: Role) -> usize {
        let size = 1usize << (32 - self.pool.prefix_len());
        // Two addresses in every 256 cannot be leased: those that end in .0 and .255. A pool of
        // fewer than 256 addresses loses its first and last instead. See `may_lease`.
        let usable = size - 2 * size.div_ceil(256);
        MAX_QUOTA.min(match role {
            Role::Inbound => usable / 4,
            Role::Outbound => usable - usable / 4,
        })
    }

    /// Finds an unused stand-in, starting at a hash of `node`. Unless there is a collision, every
    /// daemon with this pool therefore picks the same stand-in for `node`. Protocols that carry
    /// addresses in their payload, such as RPC, depend on that.
    fn find_free(&self, node: IpxAddress) -> Option<Ipv4Addr> {
        let (first, last) = (
            self.pool.network().to_bits(),
            self.pool.broadcast().to_bits(),
        );
        let hash = SipHasher13::new().hash(&node.octets()) as u32;
        // The hash supplies the host bits. The search skips the pool's first and last addresses,
        // and wraps around.
        let start = (first | hash & self.pool.hostmask().to_bits()).max(first + 1);
        let candidates = (start..last).chain(first + 1..start);
        candidates.map(Ipv4Addr::from_bits).find(|address| {
            Self::may_lease(self.pool, *address)
                && !self.outbound.contains_key(address)
                && !self.inbound.contains_key(address)
        })
    }

    /// Writes `changes` to disk, and applies them only if that succeeds.
    fn commit(&mut self, changes: &[Entry]) -> anyhow::Result<()> {
        let count = self.out_of_pool.len() + self.outbound.len() + self.inbound.len();
        let roles = [
            (&self.outbound, Role::Outbound),
            (&self.inbound, Role::Inbound),
        ]
        .into_iter();
        let live = roles.flat_map(|(leases, role)| {
            leases
                .iter()
                .map(move |(&stand_in, &to)| (stand_in, Some((to, role))))
        });
        let out_of_pool = self
            .out_of_pool
            .iter()
            .map(|(&stand_in, &lease)| (stand_in, lease));
        self.lease_file
            .record(changes, out_of_pool.chain(live), count)?;
        changes.iter().for_each(|&entry| self.apply(entry));
        Ok(())
    }

    /// Applies one entry to the tables in memory.
    fn apply(&mut self, (stand_in, lease): Entry) {
        if !self.pool.contains(&stand_in) {
            self.out_of_pool.insert(stand_in, lease);
            return;
        }
        if let Some(former) = self
            .outbound
            .remove(&stand_in)
            .or_else(|| self.inbound.remove(&stand_in))
            && self.by_node.get(&former) == Some(&stand_in)
        {
            self.by_node.remove(&former);
        }
        if let Some((address, role)) = lease {
            self.by_node.insert(address, stand_in);
            match role {
                Role::Outbound => self.outbound.insert(stand_in, address),
                Role::Inbound => self.inbound.insert(stand_in, address),
            };
        }
    }
}

#[cfg(test)]
mod tests;
