//! The result of one check of `ipx doctor`.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Level {
    Ok,
    /// Something looks wrong, but may be intended, or affects only some peers.
    Warning,
    Error,
}

/// What one check found. The field names are also the keys in the output of `--json`.
#[derive(Serialize)]
pub(super) struct Finding {
    /// What was checked, such as `link`.
    check: &'static str,
    pub level: Level,
    detail: String,
    /// `None` only if all is well.
    remedy: Option<String>,
}

impl Finding {
    pub fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self {
            check,
            level: Level::Ok,
            detail: detail.into(),
            remedy: None,
        }
    }

    pub fn warning(
        check: &'static str,
        detail: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self {
            level: Level::Warning,
            remedy: Some(remedy.into()),
            ..Self::ok(check, detail)
        }
    }

    /// Turns a warning into an error if `is_error`.
    pub fn error_if(mut self, is_error: bool) -> Self {
        if is_error {
            self.level = Level::Error;
        }
        self
    }

    pub fn error(
        check: &'static str,
        detail: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self::warning(check, detail, remedy).error_if(true)
    }

    /// Builds an error finding from one of ipxtap's error messages, which have the form
    /// `CAUSE: REMEDY`.
    pub fn from_error(check: &'static str, message: &str) -> Self {
        let (cause, remedy) = (message.rsplit_once(": "))
            .unwrap_or((message, "see the manual's page on troubleshooting"));
        Self::error(check, cause, remedy)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = match self.level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Error => "ERROR",
        };
        write!(f, "{level:<9}{}", self.detail)?;
        (self.remedy.iter()).try_for_each(|remedy| write!(f, "\n{:9}remedy: {remedy}", ""))
    }
}
