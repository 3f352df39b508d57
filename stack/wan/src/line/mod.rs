//! A line: HDLC frames on one byte stream, which is a serial device or a TCP connection.
//!
//! [`Line`] opens the stream, reopens it after a failure, and splits its input into frames. The
//! frames go to the line's *discipline*, the protocol that runs in them. That is a
//! [`LineDiscipline`]: [`Ppp`] or [`FrameRelay`].

mod discipline;
mod frame_relay;
mod ppp;

use self::discipline::LineDiscipline;
use self::frame_relay::FrameRelay;
use self::ppp::Ppp;
use super::backoff::Backoff;
use super::context::Context;
use super::protocol::PortProtocol;
use super::{
    Discipline, LineConfig, LinkOptions, PortError, State, Status, Step, StreamId, StreamSource,
    earliest,
};
use crate::wire::hdlc::Decoder;
use ipxstack::Instant;
use ipxstack::drops::DropReason;

/// The [`PortProtocol`] of a WAN attachment that runs PPP or Frame Relay.
pub struct Line {
    config: LineConfig,
    link_options: LinkOptions,
    /// The stream, while it is open or being opened.
    stream: Option<StreamId>,
    /// The frame decoder and the discipline, while the stream is open.
    running: Option<(Decoder, Box<dyn LineDiscipline>)>,
    /// Schedules the next attempt to open the stream.
    reopen: Backoff,
}

impl Line {
    pub fn new(config: LineConfig, link_options: LinkOptions) -> Self {
        Self {
            // A line that opens its own stream does so at the first poll.
            reopen: Backoff::new(config.source != StreamSource::Accept),
            config,
            link_options,
            stream: None,
            running: None,
        }
    }

    fn is_up(&self) -> bool {
        self.running.as_ref().is_some_and(|(_, it)| it.is_up())
    }

    /// Closes the stream and, unless the line only accepts connections, schedules its reopening.
    fn hang_up(&mut self, cx: &mut Context) {
        self.stop(cx);
        if self.config.source != StreamSource::Accept {
            self.reopen.failed(cx);
        }
    }

    /// Closes a TCP stream whose discipline has failed, since the connection may be dead or come
    /// from the wrong peer. A serial device stays open. If an IPX link is up, this resets the
    /// reopening delay to its minimum.
    fn check_discipline(&mut self, cx: &mut Context) {
        let is_device = matches!(self.config.source, StreamSource::Device(_));
        if self.is_up() {
            self.reopen.succeeded();
        } else if !is_device && self.running.as_ref().is_some_and(|(_, it)| it.has_failed()) {
            self.hang_up(cx);
        }
    }
}

impl PortProtocol for Line {
    /// A new TCP connection replaces the current one. But while an IPX link is up on the current
    /// one, the new one is refused.
    fn accept(&mut self, cx: &mut Context, stream: StreamId) -> bool {
        if self.is_up() || self.config.source != StreamSource::Accept {
            return false;
        }
        self.stop(cx);
        self.stream = Some(stream);
        self.opened(cx, stream);
        true
    }

    fn opened(&mut self, cx: &mut Context, stream: StreamId) {
        let (link_options, accm) = (self.link_options, self.config.accm);
        let discipline: Box<dyn LineDiscipline> = match &self.config.discipline {
            Discipline::Ppp(ppp) => {
                Box::new(Ppp::start(cx, stream, link_options, accm, ppp.clone()))
            }
            Discipline::FrameRelay(dlcis) => {
                Box::new(FrameRelay::new(stream, link_options, accm, dlcis))
            }
        };
        self.running = Some((Decoder::new(accm), discipline));
    }

    fn receive(&mut self, cx: &mut Context, _: StreamId, mut bytes: &[u8]) {
        while let Some((decoder, discipline)) = &mut self.running
            && let Some(frame) = decoder.next_frame(&mut bytes)
        {
            match frame {
                Ok(frame) => discipline.receive(cx, frame),
                Err(problem) => cx
                    .port
                    .discard_received(DropReason::HdlcBadFrame { problem }),
            }
        }
        self.check_discipline(cx);
    }

    fn closed(&mut self, cx: &mut Context, _: StreamId, error: PortError) {
        cx.report(error);
        self.hang_up(cx);
    }

    fn poll(&mut self, cx: &mut Context) {
        if let Some((_, discipline)) = &mut self.running {
            discipline.poll(cx);
            self.check_discipline(cx);
        }
        if let StreamSource::Device(target) | StreamSource::Connect(target) = &self.config.source
            && self.reopen.take_due(cx.now)
        {
            self.stream = Some(cx.open(target));
        }
    }

    fn transmit(&mut self, cx: &mut Context) {
        if let Some((_, discipline)) = &mut self.running {
            discipline.transmit(cx);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let running = self.running.as_ref().and_then(|(_, it)| it.deadline());
        earliest([running, self.reopen.deadline()])
    }

    fn stop(&mut self, cx: &mut Context) {
        if let Some((_, mut discipline)) = self.running.take() {
            discipline.stop(cx);
        }
        if let Some(stream) = self.stream.take() {
            cx.close(stream);
        }
    }

    fn status(&self) -> Vec<Status> {
        let mut entries = match (&self.running, self.stream) {
            (Some((_, discipline)), _) => discipline.status(),
            (None, Some(_)) => vec![Status::new(State::Connecting(Step::Opening))],
            _ if self.config.source == StreamSource::Accept => vec![Status::new(State::Listening)],
            _ => vec![Status::new(State::Down)],
        };
        entries
            .iter_mut()
            .for_each(|entry| entry.stream = self.stream);
        entries
    }
}
