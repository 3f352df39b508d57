//! Runs the checks in order, and decides each one's verdict.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use super::checks::{self, ECHOES};
use super::script::{Check, Level, Peer, Stop};

/// A check that fails is run once more, because a packet may have been lost. That is not done if the
/// check or the run has already taken this long.
const RETRY_CHECKS_UNDER: Duration = Duration::from_secs(5);
const RETRY_RUNS_UNDER: Duration = Duration::from_secs(25);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    /// The check failed at first, as described, and passed when it was repeated.
    PassOnRetry(String),
    Fail {
        expected: String,
        got: String,
        /// The last packets, one on each line.
        exchange: Vec<String>,
    },
    /// The check does not apply to this peer, for the given reason.
    Skip(String),
    /// The check was not run, because of the failure that is described.
    Blocked(String),
}

pub struct Outcome {
    pub check: &'static Check,
    pub verdict: Verdict,
    pub time: Duration,
}

/// The results of a whole run.
#[derive(Default)]
pub struct Run {
    pub outcomes: Vec<Outcome>,
    /// The check during which the peer stopped echoing, if it did.
    pub stopped_during: Option<&'static str>,
}

/// What a run tells its caller as it goes.
pub enum Event<'a> {
    Started(&'static Check),
    Finished(&'a Outcome),
}

impl Outcome {
    pub fn has_failed(&self) -> bool {
        matches!(self.verdict, Verdict::Fail { .. })
    }

    pub fn breaks_a_must(&self) -> bool {
        self.has_failed() && self.check.rule.level == Level::Must
    }
}

/// Whether `check` is the one called `name`, or needs it directly or indirectly.
fn depends_on(check: &Check, name: &str) -> bool {
    let mut needed = checks::all().filter(|it| check.needs.contains(&it.name));
    check.name == name || needed.any(|it| depends_on(it, name))
}

/// Runs the `selected` checks, and those that they need. One that is only needed is reported only if
/// it fails.
pub fn run(
    peer: &mut Peer,
    selected: &[&'static Check],
    mut report: impl FnMut(Event) -> io::Result<()>,
) -> io::Result<Run> {
    let mut run = Run::default();
    // For each check that has not passed, the verdict of those that need it.
    let mut obstacles: HashMap<&str, Verdict> = HashMap::new();
    for check in checks::all().filter(|it| selected.iter().any(|by| depends_on(by, it.name))) {
        report(Event::Started(check))?;
        let start = peer.now();
        let obstacle = checks::all()
            .filter(|it| obstacles.contains_key(it.name))
            .find(|it| depends_on(check, it.name));
        let verdict = match obstacle {
            Some(obstacle) => obstacles[obstacle.name].clone(),
            None => attempt_twice(peer, check)?,
        };
        let outcome = Outcome {
            check,
            verdict,
            time: peer.now() - start,
        };
        let is_reported = outcome.has_failed() || selected.iter().any(|it| it.name == check.name);
        if is_reported {
            report(Event::Finished(&outcome))?;
        }
        match &outcome.verdict {
            Verdict::Fail { .. } => {
                obstacles.insert(
                    check.name,
                    Verdict::Blocked(format!("{} failed", check.name)),
                );
                if let Some(echo) = find_dead_echo(peer, check)? {
                    let reason = format!("the peer stopped echoing during {}", check.name);
                    obstacles.insert(echo, Verdict::Blocked(reason));
                    run.stopped_during.get_or_insert(check.name);
                }
            }
            Verdict::Skip(_) => _ = obstacles.insert(check.name, outcome.verdict.clone()),
            _ => {}
        }
        run.outcomes.extend(is_reported.then_some(outcome));
    }
    Ok(run)
}

/// After `failed` has failed, repeats the echo check that it needs. Returns that check's name if it
/// now fails too, since every later check would then only wait for its timeout.
fn find_dead_echo(peer: &mut Peer, failed: &Check) -> io::Result<Option<&'static str>> {
    let is_needed = |it: &&Check| it.name != failed.name && depends_on(failed, it.name);
    for echo in checks::all()
        .filter(|it| ECHOES.contains(&it.name))
        .filter(is_needed)
    {
        if matches!(attempt(peer, echo)?, Verdict::Fail { .. }) {
            return Ok(Some(echo.name));
        }
    }
    Ok(None)
}

fn attempt_twice(peer: &mut Peer, check: &'static Check) -> io::Result<Verdict> {
    let start = peer.now();
    let first = attempt(peer, check)?;
    // A check that needs nothing is the first, which has its own repetitions.
    let may_retry = !check.needs.is_empty()
        && peer.now() - start < RETRY_CHECKS_UNDER
        && peer.now() < RETRY_RUNS_UNDER;
    match &first {
        Verdict::Fail { expected, got, .. } if may_retry => Ok(match attempt(peer, check)? {
            Verdict::Pass => Verdict::PassOnRetry(format!("expected {expected}, and got {got}")),
            // The first exchange shows the cause, even if the peer has crashed since.
            _ => first,
        }),
        _ => Ok(first),
    }
}

fn attempt(peer: &mut Peer, check: &'static Check) -> io::Result<Verdict> {
    peer.begin(check.name);
    match (check.script)(peer) {
        Ok(()) => Ok(Verdict::Pass),
        Err(Stop::Skip(reason)) => Ok(Verdict::Skip(reason)),
        Err(Stop::Fail { expected, got }) => Ok(Verdict::Fail {
            expected,
            got,
            exchange: peer.exchange(),
        }),
        Err(Stop::Io(error)) => Err(error),
    }
}
