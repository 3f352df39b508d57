//! The `ipxtap` command: parses the flags, sets up logging and signals, and runs the daemon.

mod logging;

use std::os::fd::AsFd;
use std::process::ExitCode;

use clap::Parser;
use ipxtap::{Daemon, Settings};

fn main() -> ExitCode {
    let settings = Settings::parse();
    let log = logging::Destination::of_stderr();
    log.start_logging();
    match run(settings) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log.report_fatal(&error);
            ExitCode::FAILURE
        }
    }
}

fn run(settings: Settings) -> anyhow::Result<()> {
    let stop = ipxtap::signalfd_for_sigint_and_sigterm()?;
    let signals = ipxtap::signalfd_for_sighup_and_sigcont()?;
    ipxtap::raise_descriptor_limit();
    let daemon = Daemon::start(settings)?.with_signals(signals)?;
    // Report readiness only once the control socket exists: systemd then starts the services that
    // depend on this one.
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        log::warn!("cannot tell systemd that the node is ready: {error}; check NOTIFY_SOCKET");
    }
    daemon.run(stop.as_fd())
}
