//! Writes the verdicts as text or as JSON.

use std::io::{self, Write};
use std::time::Duration;

use serde_json::{Value, json};

use super::runner::{Outcome, Verdict};
use super::script::Check;

impl Outcome {
    fn verdict_name(&self) -> &'static str {
        match self.verdict {
            Verdict::Pass | Verdict::PassOnRetry(_) => "pass",
            Verdict::Fail { .. } => "fail",
            Verdict::Skip(_) | Verdict::Blocked(_) => "skip",
        }
    }

    /// Explains the verdict in one line.
    pub fn detail(&self) -> String {
        let rule = self.check.rule.text();
        match &self.verdict {
            Verdict::Pass => rule,
            Verdict::PassOnRetry(first) => format!("{rule} (on the second try; the first {first})"),
            Verdict::Fail { expected, got, .. } => {
                format!("{rule}: expected {expected}, and got {got}")
            }
            Verdict::Skip(reason) | Verdict::Blocked(reason) => reason.clone(),
        }
    }

    /// The last packets of a failed check, one on each line. It is empty for any other verdict.
    pub fn exchange(&self) -> &[String] {
        match &self.verdict {
            Verdict::Fail { exchange, .. } => exchange,
            _ => &[],
        }
    }
}

/// Writes the lines for one check. Writes nothing for a check that was not run because an earlier
/// one failed: [`write_summary`] counts those.
pub fn write_text(out: &mut impl Write, outcome: &Outcome) -> io::Result<()> {
    let Check { name, rule, .. } = outcome.check;
    let mut heading =
        |verdict, text| writeln!(out, "{verdict}  {name:<24}  {:<18}  {text}", rule.source);
    match &outcome.verdict {
        Verdict::Blocked(_) => Ok(()),
        Verdict::Fail {
            expected,
            got,
            exchange,
        } => {
            heading("FAIL", rule.text())?;
            for line in exchange {
                writeln!(out, "      {line}")?;
            }
            writeln!(out, "      expected: {expected}\n      got:      {got}")
        }
        _ => heading(outcome.verdict_name(), outcome.detail()),
    }
}

pub fn write_summary(out: &mut impl Write, outcomes: &[Outcome], time: Duration) -> io::Result<()> {
    writeln!(out)?;
    let mut blocked = hashlink::LinkedHashMap::<&str, usize>::new();
    for outcome in outcomes {
        if let Verdict::Blocked(reason) = &outcome.verdict {
            *blocked.entry(reason).or_insert(0) += 1;
        }
    }
    for (reason, count) in blocked {
        let checks = if count == 1 {
            "check was"
        } else {
            "checks were"
        };
        writeln!(out, "{count} {checks} skipped, because {reason}.")?;
    }
    let [passed, failed, skipped] = ["pass", "fail", "skip"].map(|name| count(outcomes, name));
    let levels = match outcomes.iter().filter(|it| it.breaks_a_must()).count() {
        _ if failed == 0 => String::new(),
        musts => format!(" ({musts} must, {} should)", failed - musts),
    };
    let seconds = time.as_secs_f64();
    writeln!(
        out,
        "{passed} passed, {failed} failed{levels} and {skipped} skipped, in {seconds:.1} s."
    )
}

/// How many outcomes have the verdict with this name.
pub fn count(outcomes: &[Outcome], verdict: &str) -> usize {
    outcomes
        .iter()
        .filter(|it| it.verdict_name() == verdict)
        .count()
}

/// The fields that describe a check, whether or not it has run.
pub fn describe_json(Check { name, rule, .. }: &Check) -> Value {
    json!({"name": name, "source": rule.source, "level": rule.level.name(), "rule": rule.text()})
}

pub fn to_json(outcome: &Outcome) -> Value {
    let mut item = describe_json(outcome.check);
    item["verdict"] = outcome.verdict_name().into();
    item["detail"] = outcome.detail().into();
    item["exchange"] = outcome.exchange().into();
    item
}
