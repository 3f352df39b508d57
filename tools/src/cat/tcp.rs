//! Copies between stdio and a TCP connection, in both directions at once.

use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::time::Duration;

use ipxsock::{Client, Endpoint, TcpStream};
use nix::poll::PollFlags;

use super::progress::Progress;
use super::{read_input, wait_for, write_output};

const BUFFER: usize = 128 << 10;

/// How often to ask whether the last bytes have arrived.
const PAUSE: Duration = Duration::from_millis(5);

/// The connection failed, as opposed to stdin or stdout.
#[derive(Debug, thiserror::Error)]
#[error("the connection with {0} broke, and the transfer is incomplete")]
pub(super) struct Broken(Endpoint, #[source] io::Error);

/// With `ends_with_peer`, the peer's end-of-file ends the connection as soon as stdin has nothing ready.
pub(super) fn relay(
    client: &Client,
    mut stream: &TcpStream,
    ends_with_peer: bool,
) -> anyhow::Result<()> {
    let ends_with_peer = ends_with_peer || io::stdin().is_terminal();
    let peer = stream.peer_addr();
    let unless_blocked = |result: io::Result<usize>| match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some).map_err(|error| Broken(peer, error)),
    };
    // Until all is sent, so that neither an error nor a kill looks like the end of the data.
    client.set_reset_on_close(stream, true)?;
    stream.set_nonblocking(true)?;
    let (mut incoming, mut outgoing, mut unsent) = (vec![0; BUFFER], vec![0; BUFFER], 0..0);
    let progress = Progress::new();
    let (mut is_receiving, mut is_sending, mut has_stdin, mut written) = (true, true, true, 0);

    while is_receiving || is_sending {
        let mut events = PollFlags::empty();
        events.set(PollFlags::POLLIN, is_receiving);
        events.set(PollFlags::POLLOUT, !unsent.is_empty());
        let is_last_look = ends_with_peer && has_stdin && !is_receiving && unsent.is_empty();
        let wants_input = has_stdin && unsent.is_empty();
        let pause = (is_sending && !has_stdin).then_some(PAUSE);
        let (has_input, has_news) = wait_for(
            wants_input,
            stream.as_fd(),
            events,
            is_last_look.then_some(Duration::ZERO).or(pause),
        )?;

        if has_news && is_receiving {
            match unless_blocked(stream.read(&mut incoming))? {
                Some(0) => is_receiving = false,
                Some(len) => {
                    progress.around(|| write_output(&incoming[..len]))?;
                    progress.received.inc(len as u64);
                }
                None => {}
            }
        }
        if has_input {
            unsent = 0..read_input(&mut outgoing)?;
            has_stdin = !unsent.is_empty();
        } else if is_last_look {
            return Ok(client.set_reset_on_close(stream, false)?);
        } else if has_news && events.is_empty() {
            // Nothing was asked for, so this is a hang-up while there may be more to send.
            return Err(Broken(peer, ErrorKind::ConnectionReset.into()).into());
        }
        if !unsent.is_empty() {
            let len = unless_blocked(stream.write(&outgoing[unsent.clone()]))?.unwrap_or(0);
            unsent.start += len;
            written += len as u64;
            progress.sent.set_position(written);
        }
        // The peer may finish first, and its end-of-file then says nothing of what it has received.
        // If there is no answer, the next read or wait finds why.
        if is_sending
            && !has_stdin
            && (written == 0
                || client
                    .acknowledged(stream)
                    .is_ok_and(|bytes| bytes >= written))
        {
            is_sending = false;
            client.set_reset_on_close(stream, false)?;
            stream.shutdown(Shutdown::Write)?;
        }
    }
    Ok(())
}
