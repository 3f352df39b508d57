//! Copies between stdio and an ISO transport connection, with a thread for each direction.
//!
//! A TSDU is one message. A *release* (or disconnect) ends the connection in both directions: an
//! orderly release delivers the queued data first, and a disruptive one drops it. After
//! `Connection::delay_release(true)`, we do not confirm the peer's orderly release, and so can keep
//! sending. `delay_release(false)` lets that release complete.

use std::io::{self, ErrorKind, IsTerminal};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::anyhow;
use ipxitot::{Connection, Release, Tsdu};
use parking_lot::Mutex;

use super::flags::Flags;
use super::stdio::{Input, InputEvent, Output};

/// After the peer starts an orderly release, the rest of stdin is still sent, unless stdin pauses
/// for this long. If stdin is a terminal, there is no such wait.
const STDIN_GRACE: Duration = Duration::from_secs(1);

/// Which end starts the disconnect.
#[derive(Clone, Copy)]
pub(super) enum DisconnectPolicy {
    /// This end waits for the peer to disconnect.
    AwaitPeer,
    /// This end disconnects once stdin has ended and the peer has been silent for `silence`.
    AfterInput {
        silence: Duration,
        /// Whether the release is disruptive instead of orderly.
        is_disruptive: bool,
    },
}

struct Relay {
    connection: Connection,
    /// Incremented before and after each write to stdout, so it is odd while a write is in
    /// progress. `wait_for_silence` watches it.
    output_steps: AtomicU64,
    /// Whether a TSDU from stdin could not be sent. The lock is held during each send, so that
    /// `check_release` waits for the result of a send in progress.
    has_unsent: Mutex<bool>,
}

enum ThreadResult {
    /// The thread that sends stdin has failed. That thread reports nothing if it succeeds.
    Input(anyhow::Error),
    /// The thread that writes stdout has ended, because the connection has ended or a write failed.
    Output(anyhow::Result<()>),
}

/// Copies data in both directions until the connection has ended, or until either direction fails.
pub(super) fn relay(
    connection: Connection,
    flags: &Flags,
    policy: DisconnectPolicy,
) -> anyhow::Result<()> {
    let (input, output) = (Input::new(flags)?, Output::new(flags)?);
    connection.delay_release(true);
    let relay = Arc::new(Relay {
        connection,
        output_steps: AtomicU64::new(0),
        has_unsent: Mutex::new(false),
    });
    // The threads are not joined, because one may be blocked on stdio when the other fails.
    let (output_result, results) = mpsc::channel();
    let (sending, receiving, input_result) = (relay.clone(), relay.clone(), output_result.clone());
    thread::Builder::new().spawn(move || {
        if let Err(error) = sending.send_all(input, policy) {
            let _ = input_result.send(ThreadResult::Input(error));
        }
    })?;
    thread::Builder::new()
        .spawn(move || output_result.send(ThreadResult::Output(receiving.receive_all(output))))?;

    // An error ends the process, which resets the connection.
    let (ThreadResult::Input(error) | ThreadResult::Output(Err(error))) = results.recv()? else {
        return relay.check_release(policy);
    };
    Err(error)
}

impl Relay {
    /// Sends stdin, and then disconnects if `policy` says so.
    fn send_all(&self, mut input: Input, policy: DisconnectPolicy) -> anyhow::Result<()> {
        let connection = &self.connection;
        let grace = match io::stdin().is_terminal() {
            true => Duration::ZERO,
            false => STDIN_GRACE,
        };
        loop {
            // While stdin is idle, let a release by the peer complete.
            if !input.is_ready(grace) {
                connection.delay_release(false);
            }
            let tsdu = match input.next()? {
                InputEvent::Tsdu(tsdu) => tsdu,
                InputEvent::Nothing => continue,
                InputEvent::End => break,
            };
            let mut has_unsent = self.has_unsent.lock();
            connection.delay_release(true);
            let sent = match &tsdu {
                Tsdu::Normal(data) => connection.send(data),
                Tsdu::Expedited(data) => connection.send_expedited(data),
            };
            match sent {
                Ok(()) => {}
                // Only expedited data can be invalid: it must have been agreed on, and have 1 to 16
                // bytes. With `--hex`, a line of stdin that starts with `!` is expedited data.
                Err(error) if error.kind() == ErrorKind::InvalidInput => {
                    return Err(anyhow!("cannot send a line that starts with !: {error}"));
                }
                // Leave the error to the receiving thread. It first writes the data that has
                // arrived, and then reports why the connection ended.
                Err(_) => {
                    *has_unsent = true;
                    connection.delay_release(false);
                    return Ok(());
                }
            }
        }
        connection.delay_release(false);
        if let DisconnectPolicy::AfterInput {
            silence,
            is_disruptive,
        } = policy
        {
            self.wait_for_silence(silence);
            match is_disruptive {
                true => connection.abort()?,
                false => connection.disconnect(),
            }
        }
        Ok(())
    }

    /// Returns once nothing has been written to stdout for a whole period of `silence`.
    fn wait_for_silence(&self, silence: Duration) {
        let mut previous_steps = u64::MAX;
        while !silence.is_zero() {
            let steps = self.output_steps.load(SeqCst);
            // No write has begun or ended since the previous look, and none is in progress.
            if steps == std::mem::replace(&mut previous_steps, steps) && steps.is_multiple_of(2) {
                return;
            }
            thread::sleep(silence);
        }
    }

    fn receive_all(&self, mut output: Output) -> anyhow::Result<()> {
        let peer = self.connection.peer_addr();
        let broken = |error: io::Error| match error.kind() {
            ErrorKind::TimedOut => anyhow!(
                "{peer} has not confirmed the transfer: {error}; if it is only slow, give a longer --timeout"
            ),
            _ => {
                anyhow!("the connection with {peer} broke, and the transfer is incomplete: {error}")
            }
        };
        while let Some(tsdu) = self.connection.receive().map_err(broken)? {
            self.output_steps.fetch_add(1, SeqCst);
            output.write(tsdu)?;
            self.output_steps.fetch_add(1, SeqCst);
        }
        Ok(())
    }

    /// After the release, reports unsent input or an unexpected disruptive disconnect.
    fn check_release(&self, policy: DisconnectPolicy) -> anyhow::Result<()> {
        let peer = self.connection.peer_addr();
        if *self.has_unsent.lock() {
            anyhow::bail!("{peer} disconnected before all of stdin was sent");
        }
        let was_requested = matches!(
            policy,
            DisconnectPolicy::AfterInput {
                is_disruptive: true,
                ..
            }
        );
        if self.connection.release() == Some(Release::Disruptive) && !was_requested {
            eprintln!("ipx: {peer} made a disruptive disconnect, which may have dropped data");
        }
        Ok(())
    }
}
