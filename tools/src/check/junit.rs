//! Writes the verdicts in JUnit's XML format, which CI systems display.

use std::io::{self, Write};
use std::time::Duration;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use super::report::count;
use super::runner::{Outcome, Verdict};

/// Writes one test suite, with a test case for each check.
pub fn write(out: &mut impl Write, host: &str, outcomes: &[Outcome]) -> io::Result<()> {
    let mut xml = Writer::new_with_indent(out, ' ', 2);
    xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
    let attributes = [
        ("name", format!("ipx check {host}")),
        ("tests", outcomes.len().to_string()),
        ("failures", count(outcomes, "fail").to_string()),
        ("errors", "0".into()),
        ("skipped", count(outcomes, "skip").to_string()),
        ("time", seconds(outcomes.iter().map(|it| it.time).sum())),
    ];
    xml.create_element("testsuite")
        .with_attributes(attributes.iter().map(|(key, value)| (*key, &value[..])))
        .write_inner_content(|xml| outcomes.iter().try_for_each(|it| write_case(xml, it)))?;
    writeln!(xml.get_mut())
}

fn write_case(xml: &mut Writer<impl Write>, outcome: &Outcome) -> io::Result<()> {
    let (rule, detail) = (&outcome.check.rule, outcome.detail());
    let case = xml.create_element("testcase").with_attributes([
        ("classname", rule.source),
        ("name", outcome.check.name),
        ("time", &seconds(outcome.time)),
    ]);
    match outcome.verdict {
        Verdict::Pass | Verdict::PassOnRetry(_) => case.write_empty(),
        Verdict::Skip(_) | Verdict::Blocked(_) => case.write_inner_content(|xml| {
            xml.create_element("skipped")
                .with_attribute(("message", &detail[..]))
                .write_empty()
                .map(drop)
        }),
        Verdict::Fail { .. } => case.write_inner_content(|xml| {
            xml.create_element("failure")
                .with_attributes([("type", rule.level.name()), ("message", &detail)])
                .write_text_content(BytesText::new(&outcome.exchange().join("\n")))
                .map(drop)
        }),
    }
    .map(drop)
}

fn seconds(time: Duration) -> String {
    format!("{:.3}", time.as_secs_f64())
}
