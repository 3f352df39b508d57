//! The TCP of the test peer in `small_stack.rs`, with its echo service. Each branch on
//! `fault.is(NAME)` is a deliberate bug, which the check called NAME must find.
//!
//! One buffer serves both directions: data that has been received stays in it until its echo has
//! been acknowledged.

use std::time::Duration;

use ipxstack::address::IpxAddress;
use ipxstack::wire::tcp::{Flags, TIMESTAMPS_LEN};

use crate::check::script::segment::Segment;
use crate::check::script::segment::option::{
    END, EXPERIMENT, MSS, NOP, SACK, SACK_PERMITTED, TIMESTAMPS, WINDOW_SCALE,
};

const ACK_DELAY: Duration = Duration::from_millis(200);

/// The name of the stack's one fault, or an empty string.
#[derive(Clone, Copy)]
pub struct Fault(pub &'static str);

impl Fault {
    pub fn is(self, name: &str) -> bool {
        self.0 == name
    }
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub port: u16,
    pub connections: usize,
    pub window: usize,
    pub mss: usize,
    pub rto: Duration,
    pub has_extensions: bool,
}

pub struct Tcp {
    limits: Limits,
    fault: Fault,
    connections: Vec<Connection>,
    out: Vec<(IpxAddress, Segment)>,
}

#[derive(PartialEq)]
enum State {
    SynReceived,
    Established,
    CloseWait,
    LastAck,
    Closed,
}

struct Connection {
    limits: Limits,
    fault: Fault,
    remote: (IpxAddress, u16),
    state: State,
    snd_una: u32,
    snd_nxt: u32,
    snd_wnd: usize,
    rcv_nxt: u32,
    mss: usize,
    /// The data from `snd_una` on.
    buffer: Vec<u8>,
    /// The sequence number and data of each out-of-order segment, newest first.
    early: Vec<(u32, Vec<u8>)>,
    /// The client's window scale.
    shift: Option<u8>,
    has_sack: bool,
    ts_recent: Option<u32>,
    rto: Duration,
    /// When to retransmit, or to probe a zero window.
    timer: Option<Duration>,
    ack_due: Option<Duration>,
    out: Vec<Segment>,
}

/// How far `a` is after `b`, modulo 2^32.
fn distance(a: u32, b: u32) -> i64 {
    (a.wrapping_sub(b) as i32).into()
}

/// The reset that answers a segment for no connection.
fn reset_for(segment: &Segment) -> Segment {
    let (seq, ack, flags) = match segment.has(Flags::ACK) {
        true => (segment.ack, 0, Flags::RST),
        false => (0, segment.data_end(), Flags::RST | Flags::ACK),
    };
    Segment {
        source_port: segment.destination_port,
        destination_port: segment.source_port,
        seq,
        ack,
        flags,
        ..Segment::default()
    }
}

impl Tcp {
    pub fn new(limits: Limits, fault: Fault) -> Self {
        Self {
            limits,
            fault,
            connections: Vec::new(),
            out: Vec::new(),
        }
    }

    pub fn receive(&mut self, now: Duration, from: IpxAddress, segment: Segment) {
        let (fault, is_open) = (self.fault, segment.destination_port == self.limits.port);
        self.connections.retain(|it| it.state != State::Closed);
        let connection = self.connections.iter_mut().find(|it| {
            (it.remote.0 == from || fault.is("tcp-other-address"))
                && (it.remote.1 == segment.source_port || fault.is("tcp-other-port"))
        });
        let mut reset = reset_for(&segment);
        match connection {
            Some(connection) if is_open => return connection.receive(now, segment),
            _ if segment.has(Flags::RST) && !fault.is("tcp-reset-unanswered") => return,
            _ if !is_open && fault.is("tcp-closed-port") => reset.ack = segment.seq,
            _ if !is_open && fault.is("tcp-closed-port-ack") => reset.seq = 0,
            _ if !is_open => {}
            _ if segment.has(Flags::ACK) && fault.is("tcp-listen-ack") => return,
            _ if segment.has(Flags::ACK) => {}
            _ if !segment.has(Flags::SYN) && !fault.is("tcp-listen-no-syn") => return,
            _ => {
                if fault.is("tcp-second-connection") {
                    self.connections.clear();
                }
                if self.connections.len() < self.limits.connections {
                    let connection = Connection::accept(now, self.limits, fault, from, &segment);
                    return self.connections.push(connection);
                }
            }
        }
        self.out.push((from, reset));
    }

    /// Runs the timers, and returns the segments to send.
    pub fn poll(&mut self, now: Duration) -> Vec<(IpxAddress, Segment)> {
        for connection in &mut self.connections {
            connection.poll(now);
            self.out
                .extend(connection.out.drain(..).map(|it| (connection.remote.0, it)));
        }
        std::mem::take(&mut self.out)
    }
}

impl Connection {
    fn accept(
        now: Duration,
        limits: Limits,
        fault: Fault,
        from: IpxAddress,
        syn: &Segment,
    ) -> Self {
        let iss = if fault.is("tcp-initial-sequence") {
            0
        } else {
            now.as_micros() as u32 / 4
        };
        let is_mss_missed = fault.is("tcp-mss-obeyed")
            || (fault.is("tcp-unknown-option") && syn.option(EXPERIMENT).is_some())
            || (fault.is("tcp-unaligned-option") && syn.options.starts_with(&[NOP, MSS]));
        let mss = match syn.mss().filter(|_| !is_mss_missed) {
            Some(mss) if fault.is("tcp-mss-path") => mss.into(),
            Some(mss) => limits.mss.min(mss.into()),
            None if fault.is("tcp-mss-default") => limits.mss,
            None => 526,
        };
        let syn = match limits.has_extensions {
            true => syn.clone(),
            false => Segment {
                options: Vec::new(),
                ..syn.clone()
            },
        };
        let mut connection = Self {
            limits,
            fault,
            remote: (from, syn.source_port),
            state: State::SynReceived,
            snd_una: iss,
            snd_nxt: iss.wrapping_add(1),
            snd_wnd: 0,
            rcv_nxt: syn.seq.wrapping_add((!fault.is("tcp-handshake")).into()),
            mss,
            buffer: Vec::new(),
            early: Vec::new(),
            shift: syn
                .window_scale()
                .or(fault.is("tcp-options-unasked").then_some(0)),
            has_sack: syn.option(SACK_PERMITTED).is_some() || fault.is("tcp-sack-unasked"),
            ts_recent: syn.timestamps().map(|(value, _)| value),
            rto: limits.rto,
            timer: Some(now + limits.rto),
            ack_due: None,
            out: Vec::new(),
        };
        if fault.is("tcp-syn-data") {
            connection.rcv_nxt = syn.data_end();
        }
        connection.send(iss, Flags::SYN, 0);
        connection
    }

    fn window(&self) -> usize {
        self.limits.window.saturating_sub(self.buffer.len())
    }

    fn receive(&mut self, now: Duration, mut segment: Segment) {
        let fault = self.fault;
        let offset = match distance(segment.seq, self.rcv_nxt) {
            offset if fault.is("tcp-beyond-window") => (offset as i16).into(),
            offset => offset,
        };
        if segment.has(Flags::RST) {
            let is_ignored = match self.state {
                State::SynReceived => fault.is("tcp-handshake-reset"),
                _ => fault.is("tcp-reset"),
            };
            if (offset == 0 || fault.is("tcp-reset-beyond-window")) && !is_ignored {
                self.state = State::Closed;
            }
        } else if segment.has(Flags::SYN) && self.state == State::SynReceived {
            self.retransmit();
        } else if !self.is_acceptable(&segment, offset) {
            self.answer_unacceptable(&segment, offset);
        } else if self.passes_paws(&segment) && self.receive_ack(now, &segment) {
            if fault.is("tcp-echo") {
                segment.data.make_ascii_uppercase();
            }
            if fault.is("tcp-stream") {
                segment.data.iter_mut().for_each(|byte| *byte &= 0x7f);
            }
            self.receive_data(now, &segment, offset);
        }
    }

    /// RFC 9293's test of the sequence number, and the faults that refuse a good segment.
    fn is_acceptable(&self, segment: &Segment, offset: i64) -> bool {
        let fault = self.fault;
        let len = segment.data.len() as i64 + i64::from(segment.has(Flags::FIN));
        let is_in_window = match len {
            0 => offset >= 0 && offset <= self.window() as i64,
            _ => offset + len > 0 && offset < self.window() as i64,
        };
        let (end, next) = (segment.data_end(), self.rcv_nxt);
        let is_refused = segment.has(Flags::SYN)
            || (fault.is("tcp-sequence-wrap") && end < next)
            || (fault.is("tcp-sequence-sign") && (end as i32) < next as i32)
            || (fault.is("tcp-overlap") && offset < 0)
            || (fault.is("tcp-urgent") && segment.has(Flags::URG))
            || (fault.is("tcp-option-in-data") && segment.option(EXPERIMENT).is_some())
            || (fault.is("tcp-mss-accepted") && segment.data.len() >= self.limits.mss);
        let is_taken_again =
            (fault.is("tcp-repeated-data") && offset < 0 && !segment.data.is_empty())
                || (fault.is("tcp-repeated-fin") && segment.has(Flags::FIN));
        (is_in_window || is_taken_again) && !is_refused
    }

    fn answer_unacceptable(&mut self, segment: &Segment, offset: i64) {
        // The name of the fault that leaves this kind of segment unanswered.
        let silence = match (segment.data.len(), offset) {
            _ if segment.has(Flags::SYN) => "tcp-half-open",
            (0, _) => "tcp-keep-alive",
            (_, ..=-1) => "tcp-repeated-data-ack",
            (_, 0) => "tcp-own-zero-window",
            _ => "tcp-beyond-window-ack",
        };
        if !self.fault.is(silence) {
            self.send_ack();
        }
    }

    fn passes_paws(&mut self, segment: &Segment) -> bool {
        let Some((recent, (value, _))) = self.ts_recent.zip(segment.timestamps()) else {
            return true;
        };
        let is_old = distance(value, recent) < 0;
        if is_old && !self.fault.is("tcp-paws") {
            self.send_ack();
        } else if !is_old && !self.fault.is("tcp-timestamps-echo") {
            self.ts_recent = Some(value);
        }
        !is_old
    }

    /// Processes the segment's ACK and window. Returns whether to go on to its data.
    fn receive_ack(&mut self, now: Duration, segment: &Segment) -> bool {
        let fault = self.fault;
        if !segment.has(Flags::ACK) {
            return fault.is("tcp-no-ack-flag");
        }
        if self.state == State::SynReceived {
            if segment.ack != self.snd_nxt && !fault.is("tcp-handshake-wrong-ack") {
                self.out.push(reset_for(segment));
                return false;
            }
            if !segment.data.is_empty() && fault.is("tcp-lost-handshake-ack") {
                return false;
            }
            (self.state, self.snd_una, self.timer) = (State::Established, self.snd_nxt, None);
        }
        let mut acked = distance(segment.ack, self.snd_una);
        if distance(segment.ack, self.snd_nxt) > 0 {
            self.send_ack();
            return fault.is("tcp-ack-of-unsent");
        } else if acked < 0 {
            if fault.is("tcp-old-ack") {
                (self.snd_una, self.snd_nxt) = (segment.ack, segment.ack);
            }
            return true;
        } else if acked > 0 {
            if fault.is("tcp-partial-ack") {
                acked = distance(self.snd_nxt, self.snd_una);
            }
            self.buffer.drain(..self.buffer.len().min(acked as usize));
            self.snd_una = self.snd_una.wrapping_add(acked as u32);
            self.rto = self.limits.rto;
            self.timer = (self.snd_una != self.snd_nxt).then_some(now + self.rto);
        }
        if self.state == State::LastAck && self.snd_una == self.snd_nxt && !fault.is("tcp-last-ack")
        {
            self.state = State::Closed;
        }
        let shift = self
            .shift
            .filter(|_| !fault.is("tcp-window-scale"))
            .unwrap_or(0);
        self.snd_wnd = match usize::from(segment.window) << shift {
            0x8000.. if fault.is("tcp-window-unsigned") => 0,
            0 if fault.is("tcp-zero-window") => self.mss,
            _ if fault.is("tcp-window-obeyed") => usize::MAX,
            _ if fault.is("tcp-window-opens") && self.snd_wnd == 0 && !self.buffer.is_empty() => 0,
            window => window,
        };
        if fault.is("tcp-window-shrinks") && self.snd_wnd < self.in_flight() {
            self.state = State::Closed;
        }
        self.state != State::Closed
    }

    fn receive_data(&mut self, now: Duration, segment: &Segment, offset: i64) {
        let fault = self.fault;
        let offset = match offset {
            1.. if fault.is("tcp-out-of-order") => 0,
            ..=-1 if fault.is("tcp-repeated-data") => 0,
            offset => offset,
        };
        if offset > 0 && !segment.data.is_empty() {
            if !fault.is("tcp-out-of-order-held") {
                self.early.insert(0, (segment.seq, segment.data.clone()));
            }
            if !fault.is("tcp-duplicate-ack") {
                self.send_ack();
            }
        } else if !segment.data.is_empty() {
            self.append(&segment.data, offset);
            while let Some(index) = self
                .early
                .iter()
                .position(|it| distance(it.0, self.rcv_nxt) <= 0)
            {
                let (seq, data) = self.early.remove(index);
                self.append(&data, distance(seq, self.rcv_nxt));
            }
            let delay = if fault.is("tcp-ack-delay") {
                4 * ACK_DELAY
            } else {
                ACK_DELAY
            };
            self.ack_due.get_or_insert(now + delay);
        }
        let is_next = segment.data_end() == self.rcv_nxt
            || fault.is("tcp-early-fin")
            || fault.is("tcp-repeated-fin");
        let is_ignored =
            fault.is("tcp-fin") || (fault.is("tcp-fin-with-data") && !segment.data.is_empty());
        if segment.has(Flags::FIN) && is_next && !is_ignored {
            self.rcv_nxt = self.rcv_nxt.wrapping_add(1);
            if self.state == State::Established {
                self.state = State::CloseWait;
            }
            if fault.is("tcp-half-close") {
                self.buffer.clear();
            }
            self.send_ack();
        }
    }

    /// Takes what is new in `data`, which starts `offset` bytes after `rcv_nxt`.
    fn append(&mut self, data: &[u8], offset: i64) {
        let new = data.get(-offset as usize..).unwrap_or_default();
        let new = &new[..new.len().min(self.window())];
        self.buffer.extend(new);
        self.rcv_nxt = self.rcv_nxt.wrapping_add(new.len() as u32);
    }

    fn in_flight(&self) -> usize {
        distance(self.snd_nxt, self.snd_una) as usize
    }

    fn max_data(&self) -> usize {
        let has_options = self.ts_recent.is_some() && !self.fault.is("tcp-timestamps-mss");
        self.mss - if has_options { TIMESTAMPS_LEN } else { 0 }
    }

    fn poll(&mut self, now: Duration) {
        if self.state == State::Closed {
            return;
        }
        if self.timer.take_if(|time| *time <= now).is_some() {
            self.retransmit();
            self.rto *= if self.fault.is("tcp-back-off") { 1 } else { 2 };
        }
        if matches!(self.state, State::Established | State::CloseWait) {
            while let len @ 1.. =
                (self.buffer.len().min(self.snd_wnd)).saturating_sub(self.in_flight())
            {
                let len = len.min(self.max_data());
                self.send(self.snd_nxt, Flags::PSH, len);
                self.snd_nxt = self.snd_nxt.wrapping_add(len as u32);
            }
        }
        if self.state == State::CloseWait && self.buffer.is_empty() && !self.fault.is("tcp-close") {
            self.send(self.snd_nxt, Flags::FIN, 0);
            (self.state, self.snd_nxt) = (State::LastAck, self.snd_nxt.wrapping_add(1));
        }
        if self.ack_due.is_some_and(|time| time <= now) {
            self.send_ack();
        }
        if self.in_flight() > 0 || !self.buffer.is_empty() {
            self.timer.get_or_insert(now + self.rto);
        }
    }

    fn retransmit(&mut self) {
        let (seq, len) = (self.snd_una, self.in_flight().min(self.max_data()));
        // `omission` is the name of the fault that leaves out this kind of retransmission.
        let (omission, seq, flags, len) = match self.state {
            State::SynReceived => ("tcp-lost-syn-ack", seq, Flags::SYN, 0),
            State::LastAck => ("tcp-fin-retransmit", seq, Flags::FIN, 0),
            _ if len > 0 => ("tcp-retransmit", seq, Flags::PSH, len),
            _ => (
                "tcp-zero-window-probe",
                seq.wrapping_sub(1),
                Flags::empty(),
                0,
            ),
        };
        if !self.fault.is(omission) {
            self.send(seq, flags, len);
        }
    }

    fn send_ack(&mut self) {
        self.send(self.snd_nxt, Flags::empty(), 0);
    }

    /// Sends a segment with `len` bytes of the buffer.
    fn send(&mut self, seq: u32, flags: Flags, len: usize) {
        let start = if len == 0 {
            0
        } else {
            distance(seq, self.snd_una) as usize
        };
        let window = match self.window() {
            window if self.fault.is("tcp-own-window-edge") && !self.buffer.is_empty() => window / 2,
            window => window,
        };
        self.ack_due = None;
        self.out.push(Segment {
            source_port: self.limits.port,
            destination_port: self.remote.1,
            seq,
            ack: self.rcv_nxt,
            flags: flags | Flags::ACK,
            window: window as u16,
            options: self.options(flags.contains(Flags::SYN), len),
            data: self.buffer[start..][..len].to_vec(),
            ..Segment::default()
        });
    }

    fn options(&self, is_syn: bool, data_len: usize) -> Vec<u8> {
        let (fault, mut options) = (self.fault, Vec::new());
        if (is_syn && !fault.is("tcp-mss-offered")) || fault.is("tcp-sent-mss") {
            // IPv4's header is 10 bytes shorter than IPX's.
            let mss = self.limits.mss as u16 + if fault.is("tcp-mss-fits-link") { 10 } else { 0 };
            options.extend([[MSS, 4], mss.to_be_bytes()].as_flattened());
        }
        if is_syn && self.shift.is_some() {
            options.extend([NOP, WINDOW_SCALE, 3, 0]);
        }
        if is_syn && self.has_sack {
            options.extend([NOP, NOP, SACK_PERMITTED, 2]);
        }
        if let Some(echo) = self
            .ts_recent
            .filter(|_| is_syn || !fault.is("tcp-timestamps"))
        {
            options.extend(
                [
                    [NOP, NOP, TIMESTAMPS, 10],
                    1u32.to_be_bytes(),
                    echo.to_be_bytes(),
                ]
                .as_flattened(),
            );
        }
        if self.has_sack && data_len == 0 && !self.early.is_empty() {
            let mut blocks = Vec::from_iter(self.early.iter().take(3));
            if fault.is("tcp-sack") {
                blocks.reverse();
            }
            options.extend([NOP, NOP, SACK, 2 + 8 * blocks.len() as u8]);
            for (seq, data) in blocks {
                options.extend(
                    [*seq, seq.wrapping_add(data.len() as u32)]
                        .map(u32::to_be_bytes)
                        .as_flattened(),
                );
            }
        }
        if is_syn && fault.is("tcp-sent-header") {
            // The padding is whatever the buffer held before.
            options.extend([END, 0xde, 0xad, 0xbe]);
        }
        options
    }
}
