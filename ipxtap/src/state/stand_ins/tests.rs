//! Loans of stand-ins: their quotas, and their life across restarts.

use std::fs;
use std::path::Path;

use ipxstack::address::{NetworkNumber, Node};

use super::*;

/// Six addresses: one for callers and five for callees.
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
fn a_loan_outlives_a_restart_and_a_spell_with_another_pool() {
    let directory = tempfile::tempdir().unwrap();
    let lent = open(directory.path(), SMALL)
        .lease(node(1), Role::Callee)
        .unwrap();
    let other = open(directory.path(), "10.0.0.0/8")
        .lease(node(1), Role::Callee)
        .unwrap();
    assert_eq!(other.octets()[0], 10);

    let mut stand_ins = open(directory.path(), SMALL);
    assert_eq!(stand_ins.borrower(lent), Some(node(1)));
    assert_eq!(stand_ins.borrower(other), None);
    for number in 2..=5 {
        assert_ne!(stand_ins.lease(node(number), Role::Callee).unwrap(), lent);
    }
}

#[test]
fn two_nodes_agree_on_a_stand_in_whatever_they_lent_before() {
    let lend = |numbers: &[u32]| {
        let directory = tempfile::tempdir().unwrap();
        let mut stand_ins = open(directory.path(), "198.18.0.0/15");
        numbers
            .iter()
            .fold(None, |_, &number| {
                stand_ins.lease(node(number), Role::Callee).ok()
            })
            .unwrap()
    };
    assert_eq!(lend(&[1]), lend(&[3, 2, 1]));
}

#[test]
fn a_flood_of_callers_takes_no_callees_address_and_no_room_on_disk() {
    let directory = tempfile::tempdir().unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    let promoted = stand_ins.lease(node(1), Role::Caller).unwrap();
    assert_eq!(stand_ins.lease(node(1), Role::Callee).unwrap(), promoted);
    for number in 2..700 {
        assert_ne!(
            stand_ins.lease(node(number), Role::Caller).unwrap(),
            promoted
        );
    }
    let mut stand_ins = open(directory.path(), SMALL);
    assert_eq!(stand_ins.borrower(promoted), Some(node(1)));
    assert_eq!(
        (
            stand_ins.lent_to(node(698)),
            stand_ins.lent_to(node(699)).is_some()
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
fn a_full_pool_takes_back_the_longest_unused() {
    let directory = tempfile::tempdir().unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    stand_ins.lease(node(0), Role::Caller).unwrap();
    let lent: Vec<_> = (1..=5)
        .map(|number| stand_ins.lease(node(number), Role::Callee).unwrap())
        .collect();
    stand_ins.borrower(lent[0]);
    assert_eq!(stand_ins.lease(node(6), Role::Callee).unwrap(), lent[1]);
    assert_eq!(
        (stand_ins.lent_to(node(1)), stand_ins.lent_to(node(2))),
        (Some(lent[0]), None)
    );
}

#[test]
fn a_line_cut_by_a_crash_is_dropped_and_other_damage_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("stand-ins");
    fs::write(
        &file,
        "format 1\r\n198.18.0.3 00000001.020000000001 callee\r\n\r\n198.18.0.4 0000",
    )
    .unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    assert_eq!(stand_ins.borrower(Ipv4Addr::new(198, 18, 0, 4)), None);
    stand_ins.lease(node(2), Role::Callee).unwrap();
    assert_eq!(
        open(directory.path(), SMALL).lent_to(node(1)),
        Some(Ipv4Addr::new(198, 18, 0, 3))
    );

    fs::write(&file, "format 1\n198.18.0.3 nonsense\n").unwrap();
    let error = try_open(directory.path(), SMALL).err().unwrap();
    assert!(format!("{error:#}").contains("line 2"));
}

#[test]
fn a_loan_that_cannot_be_written_is_not_made_and_earlier_ones_serve() {
    let directory = tempfile::tempdir().unwrap();
    let cut = "format 1\n198.18.0.3 00000001.020000000001 caller\n198.18";
    fs::write(directory.path().join("stand-ins"), cut).unwrap();
    fs::create_dir(directory.path().join("stand-ins.new")).unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    assert!(stand_ins.lease(node(2), Role::Callee).is_err());
    assert_eq!(stand_ins.lent_to(node(2)), None);
    let earlier = stand_ins.lease(node(1), Role::Callee).unwrap();
    assert_eq!(earlier, Ipv4Addr::new(198, 18, 0, 3));
}

#[test]
fn loans_go_on_when_there_is_no_room_to_write_the_file_afresh() {
    let directory = tempfile::tempdir().unwrap();
    let long = format!("format 1\n{}", "198.18.0.3 returned\n".repeat(2000));
    fs::write(directory.path().join("stand-ins"), long).unwrap();
    fs::create_dir(directory.path().join("stand-ins.new")).unwrap();
    let lent = open(directory.path(), SMALL).lease(node(1), Role::Callee);
    let kept = open(directory.path(), SMALL).lent_to(node(1));
    assert_eq!(kept, Some(lent.unwrap()));
}

#[test]
fn a_fixed_stand_in_is_never_taken_back_and_outlives_its_entry() {
    let directory = tempfile::tempdir().unwrap();
    let mut stand_ins = open(directory.path(), SMALL);
    let earlier = stand_ins.lease(node(1), Role::Callee).unwrap();
    let fixed = Ipv4Addr::new(198, 18, 0, earlier.octets()[3] % 6 + 1);
    stand_ins.fix(&[(fixed, node(1))].into());
    assert_eq!(stand_ins.borrower(earlier), Some(node(1)));
    for number in 2..20 {
        assert_ne!(stand_ins.lease(node(number), Role::Callee).unwrap(), fixed);
    }
    assert_eq!(stand_ins.lease(node(1), Role::Caller).unwrap(), fixed);
    drop(stand_ins);
    assert_eq!(open(directory.path(), SMALL).lent_to(node(1)), Some(fixed));
}
