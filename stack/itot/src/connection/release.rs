//! Ends a connection: by an orderly release, an abort or a failure (RFC 2126 §4.1.3 and §4.2.3).
//!
//! A DR is a disconnect request, a DC is its confirm, and an ER reports a protocol error. A TSDU is
//! one message of the user (the application). In class 0 an orderly release is only TCP's FIN,
//! while class 2 first exchanges a DR and a DC. Names such as T-DISCONNECT.REQUEST are the RFC's
//! names for the user's calls. An orderly, or *non-disruptive*, release first delivers all data. An
//! abort, or *disruptive* release, drops the data in transit.
//!
//! A transport connection runs on one TCP connection, the *normal* one. In class 2, it may also
//! have a *second* TCP connection, for expedited (urgent) data.

use super::{Connection, State};
use crate::receive_queue::ReceiveQueue;
use crate::wire::{ParseError, Tpdu};
use crate::{Channel, Class, Failure, Reason, Release};

// The causes that an ER can give.
const UNSPECIFIED_CAUSE: u8 = 0;
const INVALID_TPDU_TYPE: u8 = 2;
const INVALID_PARAMETER_VALUE: u8 = 3;

impl Connection {
    /// T-DISCONNECT.REQUEST, non-disruptive. Everything already sent is delivered to the peer
    /// first. Data from the peer is still delivered until the peer confirms.
    pub fn disconnect(&mut self) {
        self.release.request();
    }

    /// T-DISCONNECT.REQUEST, disruptive. Data that is queued in either direction is dropped.
    pub fn abort(&mut self) {
        if matches!(self.state, State::Aborting | State::Closing | State::Closed) {
            return;
        }
        (self.receive_queue, self.outcome) = (ReceiveQueue::default(), Ok(Release::Disruptive));
        if self.state == State::Open && self.terms.class == Class::Two && !self.release.is_sent() {
            self.drop_unstarted_packets();
            // `false` makes the DR disruptive.
            self.send_disconnect_request(Reason::NORMAL, false);
            self.state = State::Aborting;
        } else {
            self.reset();
        }
    }

    /// While `is_delayed` is true, this end does not confirm the peer's orderly release until the
    /// user disconnects too. The user can therefore keep sending.
    pub fn delay_release(&mut self, is_delayed: bool) {
        self.release.set_delayed(is_delayed);
    }

    pub(super) fn on_disconnect_request(
        &mut self,
        destination: u16,
        reason: Reason,
        is_non_disruptive: bool,
    ) -> Result<(), Failure> {
        self.check_reference(destination)?;
        // Class 0 defines a DR only for refusing a connect request, but some peers send one before
        // they close TCP.
        let is_class_0 = self.terms.class == Class::Zero;
        let is_normal = reason == Reason::NORMAL || is_class_0 && reason == Reason::UNSPECIFIED;
        if !is_normal {
            return Err(Failure::Disconnected(reason));
        }
        self.release.on_peer_started();
        // A non-disruptive DR in class 2 takes neither branch below: `continue_release` sends the
        // DC once the user has disconnected too or, unless the release is delayed, has read all
        // data.
        if is_class_0 {
            self.release.on_final_tpdu();
        } else if !is_non_disruptive {
            self.outcome = match self.reassembly.normal.has_partial() {
                true => Err(Failure::Truncated),
                false => Ok(Release::Disruptive),
            };
            self.drop_unstarted_packets();
            self.send_disconnect_confirm();
            self.close();
        }
        Ok(())
    }

    pub(super) fn on_disconnect_confirm(&mut self, destination: u16) -> Result<(), Failure> {
        self.check_reference(destination)?;
        if !self.release.is_sent() {
            return Err(Failure::Unexpected("a DC without a DR"));
        }
        self.release.on_final_tpdu();
        self.state = State::Releasing;
        Ok(())
    }

    /// Handles the end of input on `channel`, after its last complete packet has been processed.
    pub(super) fn on_input_drained(
        &mut self,
        channel: Channel,
        has_partial_packet: bool,
    ) -> Result<(), Failure> {
        let tcp = &self.tcp[channel];
        let is_truncated = has_partial_packet || self.reassembly[channel].has_partial();
        let may_have_lost_data = tcp.is_broken() && self.release.has_unconfirmed_data();
        // During a release the end of input is normal, unless TCP broke while the peer may not have
        // read all of our data.
        let is_end_expected = !may_have_lost_data
            && (self.state == State::Releasing || self.release.has_peer_started());
        match (self.state, channel) {
            (State::Aborting, Channel::Normal) => self.close(),
            (State::Aborting, Channel::Expedited) => {}
            (State::Open | State::Releasing, _) if is_truncated => return Err(Failure::Truncated),
            (_, Channel::Expedited) => return self.on_second_ended(tcp.is_broken()),
            _ if is_end_expected => {}
            _ if tcp.is_broken() => return Err(Failure::Network),
            (State::AwaitingRequest, _) => return Err(Failure::Closed("a connect request")),
            (State::AwaitingConfirm, _) => return Err(Failure::Closed("a connect confirm")),
            // In class 0, the peer's FIN is its orderly release.
            _ if self.terms.class == Class::Zero => self.release.on_peer_started(),
            _ if self.release.is_sent() => return Err(Failure::Closed("a disconnect confirm")),
            _ => return Err(Failure::Closed("a disconnect request")),
        }
        Ok(())
    }

    /// Takes whichever steps of a release have become possible.
    pub(super) fn continue_release(&mut self) {
        let release = &self.release;
        let is_expedited_pending = self.expedited.awaits_ack() || !self.tcp.expedited.is_flushed();
        if self.state == State::Open {
            if release.may_confirm() {
                self.send_disconnect_confirm();
                self.state = State::Releasing;
            } else if release.is_requested() && !release.is_sent() && !is_expedited_pending {
                match self.terms.class {
                    Class::Zero => self.tcp.normal.schedule_fin(),
                    // `true` makes the DR non-disruptive.
                    Class::Two => self.send_disconnect_request(Reason::NORMAL, true),
                }
                self.release.on_sent();
            }
        }
        if self.state == State::Releasing {
            // Expedited data on the second connection can arrive after the DR, which travels on the
            // normal one. So close the second connection before the normal one. While the normal
            // connection stays open, the peer knows that more data may come.
            self.tcp.expedited.schedule_fin();
            let is_second_over = self.tcp.expedited.is_input_over();
            if is_second_over {
                self.tcp.normal.schedule_fin();
            }
            // After the peer's final packet (its DC or, in class 0, its DR), its FIN need not be
            // awaited. We do await it if the peer is a client that may still open a second
            // connection, and send data on it.
            let is_normal_over = self.tcp.normal.is_input_over()
                || self.release.has_final_tpdu() && !self.may_be_joined();
            let has_received_all = is_second_over && is_normal_over && !self.expects_late_forward();
            if has_received_all && self.are_both_flushed() {
                self.complete_release();
            }
        }
        if self.state == State::Closing && self.are_both_flushed() {
            self.state = State::Closed;
        }
    }

    /// Whether the client's second TCP connection (the forward connection) may still arrive with
    /// undelivered data. Other implementations close both connections at once, so the normal one
    /// may end before we see the forward one. With the protocol option `non_blocking` (unrelated to
    /// `O_NONBLOCK`), all expedited data also travels on the normal connection, so nothing would be
    /// lost.
    pub(super) fn expects_late_forward(&self) -> bool {
        self.may_be_joined() && !self.terms.non_blocking
    }

    pub(super) fn complete_release(&mut self) {
        if self.reassembly.normal.has_partial() {
            self.outcome = Err(Failure::Truncated);
        }
        self.close();
        self.state = State::Closed;
    }

    /// Ends the connection, and sends the peer a DR or ER if the kind of failure calls for one and
    /// the state allows it. Complete TSDUs are still delivered to the user.
    pub(super) fn fail(&mut self, failure: Failure) {
        if self.state == State::Aborting {
            return self.reset();
        }
        self.outcome = Err(failure);
        self.drop_unstarted_packets();
        // Once we have sent our DR, DC or FIN, no packet may follow it.
        let can_send_reason = self.state != State::Releasing && !self.release.is_sent();
        let is_class_2 = self.terms.class == Class::Two;
        // `reason` is the code for a DR, and `cause` the code for an ER. Class 0 sends an ER if the
        // failure has a `cause`. Otherwise a disruptive DR is sent. The arms that return early send
        // neither.
        let (reason, cause) = match failure {
            Failure::Declined(reason) => (reason, None),
            Failure::Negotiation(_) => (Reason::NEGOTIATION_FAILED, None),
            Failure::Refused(_) | Failure::Disconnected(_) => {
                self.send_disconnect_confirm();
                return self.close();
            }
            // The release timed out, but TCP has accepted all our data, and a slow peer may still
            // read it. So close with a FIN, because a reset would discard that data.
            Failure::TimedOut(_)
                if self.release.is_sent() && !self.tcp.normal.has_lost_output() =>
            {
                return self.close();
            }
            // Even the TPKT header, which gives each packet's version and length, is invalid. The
            // peer does not implement this protocol, so it would not understand an ER.
            Failure::Malformed(ParseError::Version(_) | ParseError::Length(_)) => {
                return self.reset();
            }
            Failure::Malformed(ParseError::Type(_)) => {
                (Reason::PROTOCOL_ERROR, Some(INVALID_TPDU_TYPE))
            }
            Failure::Malformed(ParseError::Parameter(_)) => {
                (Reason::PROTOCOL_ERROR, Some(INVALID_PARAMETER_VALUE))
            }
            Failure::Malformed(_) | Failure::Unexpected(_) => {
                (Reason::PROTOCOL_ERROR, Some(UNSPECIFIED_CAUSE))
            }
            Failure::TooLong(_) => (Reason::CONGESTED, Some(UNSPECIFIED_CAUSE)),
            Failure::ExpeditedLost => (Reason::UNSPECIFIED, None),
            _ => return self.reset(),
        };
        match cause {
            _ if !can_send_reason => return self.reset(),
            Some(cause) if !is_class_2 => self.tcp.normal.send(Tpdu::Error {
                destination: self.peer_reference,
                cause,
            }),
            _ => self.send_disconnect_request(reason, false),
        }
        self.close();
    }

    /// Closes both TCP connections after their queued output.
    pub(super) fn close(&mut self) {
        self.tcp.expedited.cancel_open();
        for tcp in self.tcp.both() {
            tcp.schedule_fin();
        }
        self.state = State::Closing;
    }

    /// Resets both TCP connections, so that the peer cannot mistake the end for an orderly release.
    pub(super) fn reset(&mut self) {
        self.close();
        for tcp in self.tcp.both() {
            tcp.reset();
        }
        self.state = State::Closed;
    }

    pub(super) fn are_both_flushed(&self) -> bool {
        self.tcp.normal.is_flushed() && self.tcp.expedited.is_flushed()
    }

    fn drop_unstarted_packets(&mut self) {
        for tcp in self.tcp.both() {
            tcp.drop_unstarted_packets();
        }
    }

    fn send_disconnect_request(&mut self, reason: Reason, is_non_disruptive: bool) {
        self.tcp.normal.send(Tpdu::DisconnectRequest {
            destination: self.peer_reference,
            source: self.reference,
            reason,
            is_non_disruptive,
        });
    }

    /// Queues a DC on an open class 2 connection, unless we have sent a DR ourselves: DRs that
    /// cross confirm each other.
    fn send_disconnect_confirm(&mut self) {
        if self.terms.class == Class::Two && self.state == State::Open && !self.release.is_sent() {
            self.tcp.normal.send(Tpdu::DisconnectConfirm {
                destination: self.peer_reference,
                source: self.reference,
            });
        }
    }
}
