//! Sends the answer to a request on the control socket. The daemon uses this module, and so does
//! the [keeper](crate::keeper), the process that answers programs while the daemon restarts.

use std::os::fd::AsFd;

use ipxcontrol::{Answer, Attachments, Failure, Reply, passing};

/// The result of a request: a reply with the descriptors to pass along, or a failure.
pub(crate) type Outcome = Result<(Reply, Attachments), Failure>;

/// Sends `answer`. Errors are ignored: if the client has disconnected or its buffer is full, only
/// that client is affected.
pub(crate) fn send_answer(to: impl AsFd, answer: &Answer) {
    let _ = passing::send_message(to.as_fd(), answer, &Attachments::default());
}

/// Like [`send_answer`], but also passes the reply's descriptors.
pub(crate) fn send_outcome(to: impl AsFd, outcome: Outcome) {
    match outcome {
        Ok((reply, attachments)) => {
            let answer: Answer = Ok(reply);
            let _ = passing::send_message(to.as_fd(), &answer, &attachments.borrowed());
        }
        Err(failure) => send_answer(to, &Err(failure)),
    }
}
