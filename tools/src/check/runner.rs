//! Runs the checks of `ipx check` in order, and decides each one's verdict. The *peer* is the stack
//! under test, which the checks reach through its TCP and UDP echo services. A check may *need*
//! earlier checks, and then runs only if they have passed.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use super::checks::{self, LIVENESS_CHECKS};
use super::script::{Check, Level, Peer, Stop};

/// A check that fails is run once more, because a packet may have been lost. It is not repeated if
/// its first attempt took at least this long.
const NO_RETRY_AFTER_CHECK_TIME: Duration = Duration::from_secs(5);
/// No check is repeated once the whole run has taken this long.
const NO_RETRY_AFTER_RUN_TIME: Duration = Duration::from_secs(25);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    /// The check failed at first, and passed when it was repeated. The text describes the failure.
    PassOnRetry(String),
    Fail {
        expected: String,
        got: String,
        /// The last packets that the check sent or received, one on each line.
        exchange: Vec<String>,
    },
    /// The check does not apply to this peer, for the given reason.
    Skip(String),
    /// The check was not run, because of an earlier failure. The text says which.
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

/// The progress that [`run`] reports to its caller.
pub enum Event<'a> {
    Started(&'static Check),
    Finished(&'a Outcome),
}

impl Outcome {
    pub fn has_failed(&self) -> bool {
        matches!(self.verdict, Verdict::Fail { .. })
    }

    /// Whether the check failed, and its rule is a "must" and not a "should".
    pub fn breaks_a_must(&self) -> bool {
        self.has_failed() && self.check.rule.level == Level::Must
    }
}

/// Whether `check` is the one called `name`, or needs it directly or indirectly.
fn depends_on(check: &Check, name: &str) -> bool {
    let mut needed = checks::all().filter(|it| check.needs.contains(&it.name));
    check.name == name || needed.any(|it| depends_on(it, name))
}

/// For each check that has failed or was skipped, the verdict for the checks that depend on it.
#[derive(Default)]
struct InheritedVerdicts(HashMap<&'static str, Verdict>);

impl InheritedVerdicts {
    fn block(&mut self, name: &'static str, reason: String) {
        self.0.insert(name, Verdict::Blocked(reason));
    }

    /// The verdict from the earliest check that prevents `check` from running, if there is one.
    fn verdict_for(&self, check: &Check) -> Option<&Verdict> {
        checks::all().find_map(|it| self.0.get(it.name).filter(|_| depends_on(check, it.name)))
    }
}

/// Runs the `selected` checks, and those that they need. A check that was not selected is reported
/// only if it fails.
pub fn run(
    peer: &mut Peer,
    selected: &[&'static Check],
    mut report: impl FnMut(Event) -> io::Result<()>,
) -> io::Result<Run> {
    let mut run = Run::default();
    let mut inherited = InheritedVerdicts::default();
    // The checks in `LIVENESS_CHECKS` that have passed. Each shows that one of the peer's echo
    // services works, and can be repeated to see whether it still does.
    let mut passed_liveness = Vec::new();
    for check in checks::all().filter(|it| selected.iter().any(|by| depends_on(by, it.name))) {
        report(Event::Started(check))?;
        let start = peer.now();
        let verdict = match inherited.verdict_for(check) {
            Some(verdict) => verdict.clone(),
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
                inherited.block(check.name, format!("{} failed", check.name));
                if block_dead_services(peer, check, &passed_liveness, &mut inherited)? {
                    run.stopped_during.get_or_insert(check.name);
                }
            }
            Verdict::Skip(_) => _ = inherited.0.insert(check.name, outcome.verdict.clone()),
            Verdict::Blocked(_) => {}
            Verdict::Pass | Verdict::PassOnRetry(_) => {
                passed_liveness.extend(LIVENESS_CHECKS.contains(&check.name).then_some(check));
            }
        }
        run.outcomes.extend(is_reported.then_some(outcome));
    }
    Ok(run)
}

/// Repeats the liveness checks in `passed` after `failed` has failed, and returns whether the
/// peer has stopped answering. If so, the later checks that depend on a stopped service are
/// blocked: each would only wait for its timeout, and then report a fault that the peer does not
/// have.
fn block_dead_services(
    peer: &mut Peer,
    failed: &Check,
    passed: &[&'static Check],
    inherited: &mut InheritedVerdicts,
) -> io::Result<bool> {
    // Start with the services that the failed check used. The other services are tested only if one
    // of those has stopped.
    let (used, others): (Vec<&'static Check>, Vec<_>) =
        (passed.iter()).partition(|liveness| depends_on(failed, liveness.name));
    let mut has_stopped = false;
    for (index, &liveness) in used.iter().chain(&others).enumerate() {
        let is_suspect = index < used.len() || has_stopped;
        if is_suspect
            && inherited.verdict_for(liveness).is_none()
            && matches!(attempt(peer, liveness)?, Verdict::Fail { .. })
        {
            let reason = format!("the peer stopped echoing during {}", failed.name);
            inherited.block(liveness.name, reason);
            has_stopped = true;
        }
    }
    Ok(has_stopped)
}

fn attempt_twice(peer: &mut Peer, check: &'static Check) -> io::Result<Verdict> {
    let start = peer.now();
    let first = attempt(peer, check)?;
    // Only the check named "answers" has an empty `needs`. It is not repeated, because its script
    // already sends its probes up to four times.
    let may_retry = !check.needs.is_empty()
        && peer.now() - start < NO_RETRY_AFTER_CHECK_TIME
        && peer.now() < NO_RETRY_AFTER_RUN_TIME;
    match &first {
        Verdict::Fail { expected, got, .. } if may_retry => Ok(match attempt(peer, check)? {
            Verdict::Pass => Verdict::PassOnRetry(format!("expected {expected}, and got {got}")),
            // Report the first attempt, whose packets show the cause even if the peer has crashed
            // since.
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
