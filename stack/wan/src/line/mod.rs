//! A port that sends frames on one byte stream: a serial device, or a TCP connection in its place.

mod frame_relay;

use self::frame_relay::FrameRelay;
use super::context::Context;
use super::port::Engine;
use super::ppp::Ppp;
use super::retry::Retry;
use super::{Discipline, LineConfig, LinkTerms, PipeId, Problem, State, Status, Stream, earliest};
use crate::wire::hdlc::{self, CharacterMap, Decoder};
use ipxstack::Instant;

/// What runs on a line while its stream is open. After a failure it tries again by itself.
pub trait Framed: Send {
    fn receive(&mut self, cx: &mut Context, frame: &[u8]);

    fn poll(&mut self, cx: &mut Context);

    fn transmit(&mut self, cx: &mut Context);

    fn deadline(&self) -> Option<Instant>;

    /// Takes its links from the stack, and tells the peer if it can.
    fn stop(&mut self, cx: &mut Context);

    /// Whether all that it does is wait to try again.
    fn has_failed(&self) -> bool;

    fn is_up(&self) -> bool;

    fn status(&self) -> Vec<Status>;
}

/// Frames `parts`, unless the line has long stopped taking bytes.
pub fn send_frame(cx: &mut Context, pipe: PipeId, escaped: CharacterMap, parts: &[&[u8]]) {
    match cx.port.pipes.is_congested(pipe) {
        true => cx.port.counters.out_discards += 1,
        false => hdlc::emit(parts, escaped, cx.output(pipe)),
    }
}

pub struct Line {
    config: LineConfig,
    terms: LinkTerms,
    pipe: Option<PipeId>,
    /// Once the pipe is open.
    running: Option<(Decoder, Box<dyn Framed>)>,
    reopen: Retry,
}

impl Line {
    pub fn new(config: LineConfig, terms: LinkTerms) -> Self {
        Self {
            reopen: Retry::new(config.stream != Stream::Answer),
            config,
            terms,
            pipe: None,
            running: None,
        }
    }

    fn is_up(&self) -> bool {
        self.running.as_ref().is_some_and(|(_, it)| it.is_up())
    }

    fn hang_up(&mut self, cx: &mut Context) {
        self.stop(cx);
        if self.config.stream != Stream::Answer {
            self.reopen.failed(cx);
        }
    }

    /// A connection may be dead or a stranger's, so a failure ends it. A device stays open.
    fn check(&mut self, cx: &mut Context) {
        let is_device = matches!(self.config.stream, Stream::Device(_));
        if self.is_up() {
            self.reopen.succeeded();
        } else if !is_device && self.running.as_ref().is_some_and(|(_, it)| it.has_failed()) {
            self.hang_up(cx);
        }
    }
}

impl Engine for Line {
    /// A caller takes the line from one that has not brought up a link.
    fn accept(&mut self, cx: &mut Context, pipe: PipeId) -> bool {
        if self.is_up() || self.config.stream != Stream::Answer {
            return false;
        }
        self.stop(cx);
        self.pipe = Some(pipe);
        self.opened(cx, pipe);
        true
    }

    fn opened(&mut self, cx: &mut Context, pipe: PipeId) {
        let (terms, escaped) = (self.terms, self.config.escaped);
        let framed: Box<dyn Framed> = match &self.config.discipline {
            Discipline::Ppp(echo) => Box::new(Ppp::start(cx, pipe, terms, escaped, *echo)),
            Discipline::FrameRelay(dlcis) => Box::new(FrameRelay::new(pipe, terms, escaped, dlcis)),
        };
        self.running = Some((Decoder::new(escaped), framed));
    }

    fn receive(&mut self, cx: &mut Context, _: PipeId, mut bytes: &[u8]) {
        while let Some((decoder, framed)) = &mut self.running
            && let Some(frame) = decoder.next_frame(&mut bytes)
        {
            match frame {
                Ok(frame) => framed.receive(cx, frame),
                Err(_) => cx.port.counters.in_errors += 1,
            }
        }
        self.check(cx);
    }

    fn closed(&mut self, cx: &mut Context, _: PipeId, problem: Problem) {
        cx.report(problem);
        self.hang_up(cx);
    }

    fn poll(&mut self, cx: &mut Context) {
        if let Some((_, framed)) = &mut self.running {
            framed.poll(cx);
            self.check(cx);
        }
        if let Stream::Device(target) | Stream::Dial(target) = &self.config.stream
            && self.reopen.is_due(cx.now)
        {
            self.pipe = Some(cx.open(target));
        }
    }

    fn transmit(&mut self, cx: &mut Context) {
        if let Some((_, framed)) = &mut self.running {
            framed.transmit(cx);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let running = self.running.as_ref().and_then(|(_, it)| it.deadline());
        earliest([running, self.reopen.at])
    }

    fn stop(&mut self, cx: &mut Context) {
        if let Some((_, mut framed)) = self.running.take() {
            framed.stop(cx);
        }
        if let Some(pipe) = self.pipe.take() {
            cx.close(pipe);
        }
    }

    fn status(&self) -> Vec<Status> {
        let mut entries = match (&self.running, self.pipe) {
            (Some((_, framed)), _) => framed.status(),
            (None, Some(_)) => vec![Status::new(State::Connecting)],
            _ if self.config.stream == Stream::Answer => vec![Status::new(State::Listening)],
            _ => vec![Status::new(State::Down)],
        };
        entries.iter_mut().for_each(|entry| entry.pipe = self.pipe);
        entries
    }
}
