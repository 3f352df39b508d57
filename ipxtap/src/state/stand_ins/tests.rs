//! Tests of the leases of stand-ins, the IPv4 addresses that represent IPX nodes: quotas, eviction,
//! and persistence across restarts. A lease is outbound if a local program asked for the node, and
//! inbound if the node contacted us first. Each call of `open` is like a restart of the daemon.

use std::fs;
use std::path::Path;

use ipxstack::address::{NetworkNumber, Node};

use super::*;

/// Six usable addresses: one for inbound leases and five for outbound ones.
const SMALL: &str = "198.18.0.0/29";

fn node(number: u32) -> IpxAddress {
    IpxAddress {
        network: NetworkNumber(number),
        node: Node([2, 0, 0, 0, 0, 1]),
    }
}

fn try_open(directory: &Path, pool: &str) -> anyhow::Result<StandIns> {
    StandIns::open(&StateDirectory::open(directory.into())?, pool.parse()?)
}

fn open(directory: &Path, pool: &str) -> StandIns {
    try_open(directory, pool).unwrap()
}

#[test]
fn a_lease_survives_a_restart_and_a_run_with_another_pool() {
    let directory = tempfile::tempdir().unwrap();
    let leased = open(directory.path(), SMALL)
        .lease(node(1), Role::Outbound)
        .unwrap();
    let other = open(directory.path(), "10.0.0.0/8")
        .lease(node(1), Role::Outbound)
        .unwrap();
    assert_eq!(other.octets()[0], 10);

    let mut stand_ins = open(directory.path(), SMALL);
    assert_eq!(stand_ins.node_of(leased), Some(node(1)));
    assert_eq!(stand_ins.node_of(other), None);
    for number in 2..=5 {
        assert_ne!(
            stand_ins.lease(node(number), Role::Outbound).unwrap(),
            leased
        );
    }
}

#[test]
fn two_daemons_agree_on_a_stand_in_whatever_they_leased_before() {
    let lease = |numbers: &[u32]| {
        let directory = tempfile::tempdir().unwrap();
        let mut stand_ins = open(directory.path(), "198.18.0.0/15");
        numbers
            .iter()
            .fold(None, |_, &number| {
                stand_ins.lease(node(number), Role::Outbound).ok()
            })
            .unwrap()
    };
    assert_eq!(lease(&[1]), lease(&[3, 2, 1]));
}

/// The 698 inbound leases write about 1,400 lines. Compaction keeps the file to a little over
/// 1,000.
#[test]
fn a_flood_of_inbound_leases_evicts_no_outbound_lease_and_the_file_stays_small() {
    let directory = tempfile::tempdir().unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    let promoted = stand_ins.lease(node(1), Role::Inbound).unwrap();
    assert_eq!(stand_ins.lease(node(1), Role::Outbound).unwrap(), promoted);
    for number in 2..700 {
        assert_ne!(
            stand_ins.lease(node(number), Role::Inbound).unwrap(),
            promoted
        );
    }
    let mut stand_ins = open(directory.path(), SMALL);
    assert_eq!(stand_ins.node_of(promoted), Some(node(1)));
    assert_eq!(
        (
            stand_ins.leased_to(node(698)),
            stand_ins.leased_to(node(699)).is_some()
        ),
        (None, true)
    );
    assert!(
        fs::read_to_string(directory.path().join("stand-ins"))
            .unwrap()
            .lines()
            .count()
            < 1010
    );
}

#[test]
fn a_full_pool_evicts_the_least_recently_used_lease() {
    let directory = tempfile::tempdir().unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    stand_ins.lease(node(0), Role::Inbound).unwrap();
    let leased: Vec<_> = (1..=5)
        .map(|number| stand_ins.lease(node(number), Role::Outbound).unwrap())
        .collect();
    // Use the oldest lease, so that the second becomes the least recently used.
    stand_ins.node_of(leased[0]);
    assert_eq!(stand_ins.lease(node(6), Role::Outbound).unwrap(), leased[1]);
    assert_eq!(
        (stand_ins.leased_to(node(1)), stand_ins.leased_to(node(2))),
        (Some(leased[0]), None)
    );
}

#[test]
fn a_line_truncated_by_a_crash_is_ignored_and_other_damage_is_reported() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("stand-ins");
    fs::write(
        &file,
        "format 1\r\n198.18.0.3 00000001.020000000001 callee\r\n\r\n198.18.0.4 0000",
    )
    .unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    assert_eq!(stand_ins.node_of(Ipv4Addr::new(198, 18, 0, 4)), None);
    stand_ins.lease(node(2), Role::Outbound).unwrap();
    assert_eq!(
        open(directory.path(), SMALL).leased_to(node(1)),
        Some(Ipv4Addr::new(198, 18, 0, 3))
    );

    fs::write(&file, "format 1\n198.18.0.3 nonsense\n").unwrap();
    let error = try_open(directory.path(), SMALL).err().unwrap();
    assert!(format!("{error:#}").contains("line 2"));
}

#[test]
fn a_lease_that_cannot_be_saved_is_refused_and_earlier_leases_still_work() {
    let directory = tempfile::tempdir().unwrap();
    // The truncated last line forces a rewrite of the file, and a directory in the place of the
    // temporary file makes that fail.
    let cut = "format 1\n198.18.0.3 00000001.020000000001 caller\n198.18";
    fs::write(directory.path().join("stand-ins"), cut).unwrap();
    fs::create_dir(directory.path().join("stand-ins.new")).unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    assert!(stand_ins.lease(node(2), Role::Outbound).is_err());
    assert_eq!(stand_ins.leased_to(node(2)), None);
    let earlier = stand_ins.lease(node(1), Role::Outbound).unwrap();
    assert_eq!(earlier, Ipv4Addr::new(198, 18, 0, 3));
}

#[test]
fn leases_are_appended_when_the_file_cannot_be_compacted() {
    let directory = tempfile::tempdir().unwrap();
    // The file is due for compaction, and a directory in the place of the temporary file makes that
    // fail.
    let long = format!("format 1\n{}", "198.18.0.3 returned\n".repeat(2000));
    fs::write(directory.path().join("stand-ins"), long).unwrap();
    fs::create_dir(directory.path().join("stand-ins.new")).unwrap();
    let leased = open(directory.path(), SMALL).lease(node(1), Role::Outbound);
    let kept = open(directory.path(), SMALL).leased_to(node(1));
    assert_eq!(kept, Some(leased.unwrap()));
}

#[test]
fn a_fixed_stand_in_is_never_evicted_and_outlives_its_configuration() {
    let directory = tempfile::tempdir().unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    let earlier = stand_ins.lease(node(1), Role::Outbound).unwrap();
    // Another of the pool's six usable addresses.
    let fixed = Ipv4Addr::new(198, 18, 0, earlier.octets()[3] % 6 + 1);
    stand_ins.set_fixed(&[(fixed, node(1))].into());
    assert_eq!(stand_ins.node_of(earlier), Some(node(1)));
    for number in 2..20 {
        assert_ne!(
            stand_ins.lease(node(number), Role::Outbound).unwrap(),
            fixed
        );
    }
    assert_eq!(stand_ins.lease(node(1), Role::Inbound).unwrap(), fixed);
    drop(stand_ins);
    assert_eq!(
        open(directory.path(), SMALL).leased_to(node(1)),
        Some(fixed)
    );
}
