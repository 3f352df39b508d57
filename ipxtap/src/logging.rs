//! Sets up the daemon's log, which goes to stderr.
//!
//! systemd's journal adds its own timestamp to each line, and reads the line's priority from a
//! prefix such as `<4>` (see sd-daemon(3)). So the format depends on what stderr is connected to.

use std::io::{self, Write};

use log::Level;

/// What stderr is connected to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination {
    Journal,
    /// A terminal, a pipe or a file.
    Other,
}

impl Destination {
    /// Detects whether stderr is connected to the journal. systemd puts the device and inode
    /// numbers of the journal's stream in `JOURNAL_STREAM`, and they must match stderr's. The
    /// variable alone proves nothing, because a child inherits it even if its stderr is redirected.
    pub fn of_stderr() -> Self {
        let stream = nix::sys::stat::fstat(io::stderr())
            .map(|status| format!("{}:{}", status.st_dev, status.st_ino));
        match (std::env::var("JOURNAL_STREAM"), stream) {
            (Ok(journal), Ok(stream)) if journal == stream => Self::Journal,
            _ => Self::Other,
        }
    }

    /// Installs the logger, with the level in `RUST_LOG`.
    pub fn start_logging(self) {
        let mut logger =
            env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("info"));
        match self {
            Self::Journal => logger
                .format(|out, record| write_entry(out, record.level(), &record.args().to_string())),
            Self::Other => logger.format_target(false),
        };
        logger.init();
    }

    /// Reports the error that ends the daemon, whatever `RUST_LOG` says.
    pub fn report_fatal(self, error: &anyhow::Error) {
        let _ = match self {
            Self::Journal => write_entry(&mut io::stderr(), Level::Error, &format!("{error:#}")),
            Self::Other => writeln!(io::stderr(), "ipxtap: {error:#}"),
        };
    }
}

/// Writes a message for the journal, which makes an entry of each line. So each line gets the
/// priority prefix.
fn write_entry(out: &mut impl Write, level: Level, message: &str) -> io::Result<()> {
    let priority = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    (message.lines()).try_for_each(|line| writeln!(out, "<{priority}>{line}"))
}
