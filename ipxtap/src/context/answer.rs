//! Answers a client, whether the daemon does it or a keeper in its place.

use std::os::fd::AsFd;

use ipxcontrol::{Answer, Attachments, Failure, Reply, passing};

/// An answer, and the descriptors that go with it.
pub(crate) type Outcome = Result<(Reply, Attachments), Failure>;

/// A client that has gone, or has no room for the answer, goes without.
pub(crate) fn send_answer(to: impl AsFd, answer: &Answer) {
    let _ = passing::send_message(to.as_fd(), answer, &Attachments::default());
}

/// The same, with descriptors.
pub(crate) fn send_outcome(to: impl AsFd, outcome: Outcome) {
    match outcome {
        Ok((reply, attachments)) => {
            let answer: Answer = Ok(reply);
            let _ = passing::send_message(to.as_fd(), &answer, &attachments.borrowed());
        }
        Err(failure) => send_answer(to, &Err(failure)),
    }
}
