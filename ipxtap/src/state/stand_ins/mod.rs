//! IPv4 addresses lent to IPX nodes, for programs that know only IP.
//!
//! Programs cache addresses and write them into allow-lists. So a loan is on disk before anyone
//! learns of it, and only a full pool or quota takes one back.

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

/// The most loans to either role, however large the pool.
const MAX_QUOTA: usize = 100_000;

/// The loans of one role, the longest unused first.
type Leases = LinkedHashMap<Ipv4Addr, IpxAddress>;

pub(crate) struct StandIns {
    pool: Ipv4Net,
    outbound: Leases,
    inbound: Leases,
    by_node: HashMap<IpxAddress, Ipv4Addr>,
    /// Those that the configuration gives. They are callees that are never taken back.
    fixed: BTreeMap<Ipv4Addr, IpxAddress>,
    /// Loans from another pool. They stay on file in case it comes back.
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
        // This makes the file and its reserve while there is room. A loan will report any failure.
        let _ = stand_ins.commit(&[]);
        Ok(stand_ins)
    }

    /// The pool's first and last are a gateway's. Some programs take those that end in 0 and 255
    /// for network and broadcast addresses, whatever the prefix.
    pub fn may_lease(pool: Ipv4Net, address: Ipv4Addr) -> bool {
        pool.contains(&address)
            && ![pool.network(), pool.broadcast()].contains(&address)
            && !matches!(address.octets()[3], 0 | 255)
    }

    pub fn pool(&self) -> Ipv4Net {
        self.pool
    }

    /// Sets the fixed stand-ins. They go on file as loans, so that one which is taken out of the
    /// configuration still means its node. A node's earlier stand-in keeps working too.
    pub fn set_fixed(&mut self, fixed: &BTreeMap<Ipv4Addr, IpxAddress>) {
        self.fixed.clone_from(fixed);
        let mut changes = Vec::new();
        for (&stand_in, &node) in fixed {
            match self.holder(stand_in) {
                Some(former) if former != node => {
                    log::warn!(
                        "{stand_in} stood for {former}, and now stands for {node}, as configured"
                    );
                }
                Some(_) if self.by_node.get(&node) == Some(&stand_in) => continue,
                _ => {}
            }
            changes.push((stand_in, Some((node, Role::Callee))));
        }
        if !changes.is_empty()
            && let Err(error) = self.commit(&changes)
        {
            log::warn!("the fixed stand-ins hold only while they are configured: {error:#}");
            changes.into_iter().for_each(|entry| self.apply(entry));
        }
    }

    /// The node that `stand_in` is lent to.
    pub fn holder(&mut self, stand_in: Ipv4Addr) -> Option<IpxAddress> {
        let lease = self
            .outbound
            .to_back(&stand_in)
            .or_else(|| self.inbound.to_back(&stand_in));
        lease.copied()
    }

    /// The stand-in that `address` has already.
    pub fn leased_to(&mut self, address: IpxAddress) -> Option<Ipv4Addr> {
        let stand_in = *self.by_node.get(&address)?;
        self.holder(stand_in).map(|_| stand_in)
    }

    /// The stand-in for `address`, lent now if it has none.
    pub fn lease(&mut self, address: IpxAddress, role: Role) -> anyhow::Result<Ipv4Addr> {
        let leased = self.leased_to(address);
        // A caller that a program has looked up by name leaves the callers' quota.
        if let Some(stand_in) =
            leased.filter(|leased| role == Role::Caller || self.outbound.contains_key(leased))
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
        .context("every stand-in is lent: give a larger --stand-in-pool")?;

        let changes = evicted.map(|(stand_in, _)| (stand_in, None)).into_iter();
        let changes: Vec<_> = changes.chain([(stand_in, Some((address, role)))]).collect();
        if let Err(error) = self.commit(&changes) {
            // A caller's stand-in is on file already, and serves as well under that quota.
            return leased.ok_or(error);
        }
        if let Some((stand_in, from)) = evicted {
            self.warnings.warn(format_args!(
                "{stand_in} no longer stands for {from}, the longest unused: a larger --stand-in-pool holds more"
            ));
        }
        Ok(stand_in)
    }

    fn leases(&self, role: Role) -> &Leases {
        match role {
            Role::Callee => &self.outbound,
            Role::Caller => &self.inbound,
        }
    }

    /// Callers get a quarter of the pool, so that no flood of them can take a callee's address.
    fn quota(&self, role: Role) -> usize {
        let size = 1usize << (32 - self.pool.prefix_len());
        let usable = size - 2 * size.div_ceil(256);
        MAX_QUOTA.min(match role {
            Role::Caller => usable / 4,
            Role::Callee => usable - usable / 4,
        })
    }

    /// The search starts at a place that depends only on `node`. So, short of a collision, all nodes
    /// agree on its stand-in, and protocols that carry addresses in their data work, as RPC does.
    fn find_free(&self, node: IpxAddress) -> Option<Ipv4Addr> {
        let (first, last) = (
            self.pool.network().to_bits(),
            self.pool.broadcast().to_bits(),
        );
        let hash = SipHasher13::new().hash(&node.octets()) as u32;
        let start = (first | hash & self.pool.hostmask().to_bits()).max(first + 1);
        let candidates = (start..last).chain(first + 1..start);
        candidates.map(Ipv4Addr::from_bits).find(|address| {
            Self::may_lease(self.pool, *address)
                && !self.outbound.contains_key(address)
                && !self.inbound.contains_key(address)
        })
    }

    fn commit(&mut self, changes: &[Entry]) -> anyhow::Result<()> {
        let count = self.out_of_pool.len() + self.outbound.len() + self.inbound.len();
        let roles = [
            (&self.outbound, Role::Callee),
            (&self.inbound, Role::Caller),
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
                Role::Callee => self.outbound.insert(stand_in, address),
                Role::Caller => self.inbound.insert(stand_in, address),
            };
        }
    }
}

#[cfg(test)]
mod tests;
