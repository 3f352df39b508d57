//! Our end of a TCP connection to the stack under test, as the script of a check uses it.
//!
//! [`Connection`] does only what the script would otherwise have to spell out: it fills in sequence
//! numbers, collects the peer's data, and acknowledges that data unless told not to. Apart from the
//! initial ones, sequence numbers here are relative: each end's SYN is 0, and its first byte of
//! data is 1. `snd_nxt`, `snd_una`, `snd_wnd` and `rcv_nxt` are the variables of RFC 9293 §3.3.1.

use std::time::Duration;

use ipxstack::wire::ipx;
use ipxstack::wire::tcp::{Flags, HEADER_LEN, TIMESTAMPS_LEN};

use super::build::{SegmentBuilder, ack, data, syn};
use super::peer::{Peer, none_within};
use super::segment::{InitialSeqs, Segment, option};
use super::trace::{describe_tcp, difference, quote};
use super::wire::{Step, fail, require};

/// Our window, unless the script sets another.
const WINDOW: u16 = 16_384;

/// How many times a SYN, or a segment of [`Connection::write`], is sent before the check fails.
const ATTEMPTS: u32 = 4;

/// The most segments in [`Connection::received`].
const MAX_RECEIVED: usize = 4096;

/// The MSS that fits an IPX packet of `mtu` bytes.
pub const fn mss_for(mtu: usize) -> u16 {
    (mtu - ipx::HEADER_LEN - HEADER_LEN) as u16
}

pub struct Connection<'a> {
    pub peer: &'a mut Peer,
    port: u16,
    /// The peer's port. Unless the script changes it, it is that of the echo service.
    pub peer_port: u16,
    /// Our initial sequence number. Unless the script changes it, it is random.
    pub iss: u32,
    /// Whether the peer's data, SYNs, FINs and probes are acknowledged at once. While this is off,
    /// our segments repeat the last acknowledgment number.
    pub is_acking: bool,

    /// Our SYN and the peer's SYN-ACK, once they have been sent.
    syn: Option<Segment>,
    syn_ack: Option<Segment>,
    /// The peer has sent a RST.
    is_reset: bool,

    snd_nxt: u32,
    /// The highest acknowledgment number from the peer, and the window that came with it.
    pub snd_una: u32,
    pub snd_wnd: u32,

    rcv_nxt: u32,
    /// The acknowledgment number and the window field that we send.
    last_ack: u32,
    window: u16,
    /// We have advertised a zero window at some time.
    has_closed_window: bool,
    /// The data that the peer has sent, in order.
    stream: Vec<u8>,
    /// How many bytes of `stream` [`Connection::expect_echo`] has already matched.
    expected_len: usize,
    /// The peer's FIN has arrived, and so has all the data before it.
    has_fin: bool,

    /// Our TSval, or `None` if we send no timestamps.
    timestamp: Option<u32>,
    /// The peer's latest TSval, which we echo.
    ts_recent: u32,
    /// The segments that the peer has sent, up to a limit.
    pub received: Vec<Segment>,
}

impl<'a> Connection<'a> {
    /// A connection from a port that the peer has not seen recently. Nothing is sent yet.
    pub fn new(peer: &'a mut Peer) -> Self {
        Self {
            port: peer.next_port(),
            peer_port: peer.echo_port,
            // Stay away from 2^31 and 2^32, so that only the checks of wrap-around cross them.
            iss: peer.random.u32(0x0100_0000..0x7000_0000),
            peer,
            is_acking: false,
            syn: None,
            syn_ack: None,
            is_reset: false,
            snd_nxt: 1,
            snd_una: 1,
            snd_wnd: 0,
            rcv_nxt: 0,
            last_ack: 0,
            window: WINDOW,
            has_closed_window: false,
            stream: Vec::new(),
            expected_len: 0,
            has_fin: false,
            timestamp: None,
            ts_recent: 0,
            received: Vec::new(),
        }
    }

    /// Opens a connection. Our SYN has one option: the MSS that fits the path.
    pub fn open(peer: &'a mut Peer) -> Step<Self> {
        let mss = mss_for(peer.route.path_mtu);
        Self::open_with(peer, syn().mss(mss))
    }

    /// Opens a connection with this SYN.
    pub fn open_with(peer: &'a mut Peer, syn: SegmentBuilder) -> Step<Self> {
        let mut connection = Self::new(peer);
        connection.handshake(syn)?;
        connection.establish()?;
        Ok(connection)
    }

    /// Sends `syn`, and returns the SYN-ACK without acknowledging it.
    ///
    /// The SYN is repeated after a timeout. It is also repeated after a reset, because a peer that
    /// supports only one connection may not be listening again yet.
    pub fn handshake(&mut self, syn: SegmentBuilder) -> Step<Segment> {
        const EXPECTED: &str = "SYN ACK with ack 1";
        let start = self.peer.now();
        for attempt in 0..ATTEMPTS {
            // The timeout doubles with each attempt.
            let timeout = (self.peer.quiet_time() * (2 << attempt)).min(self.peer.answer_timeout());
            if attempt > 0 {
                // The peer may have missed the resets that ended our earlier connections.
                self.peer.repeat_resets()?;
            }
            // A RST that answered the previous SYN is not part of this connection, so no check may
            // judge it.
            self.received.clear();
            self.is_reset = false;
            self.send(syn.clone())?;
            match self.wait_for(timeout, |it| it.has(Flags::SYN) || it.has(Flags::RST))? {
                Some(answer) if answer.has(Flags::RST) => self.peer.pause(timeout / 4)?,
                Some(answer) => {
                    if attempt == 0 {
                        self.peer.sample_round_trip(start);
                    }
                    // The peer must acknowledge the SYN, and may acknowledge any of its data.
                    let is_right = (1..=1 + syn.data.len() as u32).any(|ack| answer.acks(ack));
                    require(is_right, EXPECTED, "another SYN")?;
                    return Ok(answer);
                }
                None => {}
            }
        }
        match self.is_reset {
            true => fail(
                EXPECTED,
                format!("RST, as if port {} were closed", self.peer_port),
            ),
            false => fail(EXPECTED, none_within(self.peer.now() - start)),
        }
    }

    /// Sends the last ACK of the handshake, and starts to acknowledge the peer's segments.
    pub fn establish(&mut self) -> Step {
        self.is_acking = true;
        self.send(ack())
    }

    /// The peer's SYN-ACK, or an empty segment before it has come.
    pub fn syn_ack(&self) -> Segment {
        self.syn_ack.clone().unwrap_or_default()
    }

    /// The most data that both the peer's MSS and the path allow in one of our segments.
    pub fn max_data(&self) -> usize {
        let mss = self.syn_ack().mss().unwrap_or(mss_for(ipx::MIN_MTU));
        let options = self.timestamp.map_or(0, |_| TIMESTAMPS_LEN);
        let mss = usize::from(mss.min(mss_for(self.peer.route.path_mtu)));
        mss.saturating_sub(options).max(1)
    }

    /// The initial sequence numbers, as they apply to the peer's segments: the peer is the sender.
    fn initial_seqs(&self) -> InitialSeqs {
        InitialSeqs {
            sender: self.syn_ack.as_ref().map_or(0, |it| it.initial_seqs.sender),
            receiver: self.iss,
        }
    }

    /// Our window scale and the peer's. They apply only if both SYNs had the option.
    fn window_scales(&self) -> (u8, u8) {
        // RFC 7323 §2.3 limits the shift to 14.
        let shift = |syn: &Option<Segment>| Some(syn.as_ref()?.window_scale()?.min(14));
        shift(&self.syn)
            .zip(shift(&self.syn_ack))
            .unwrap_or_default()
    }

    /// Sends one segment, and fills in the fields that `builder` leaves unset.
    pub fn send(&mut self, builder: SegmentBuilder) -> Step {
        let seq = builder.seq.unwrap_or(self.snd_nxt);
        if builder.seq.is_none() {
            self.snd_nxt +=
                builder.data.len() as u32 + u32::from(builder.flags.contains(Flags::FIN));
        }
        if self.is_acking {
            self.last_ack = self.rcv_nxt;
        }
        self.window = builder.window.unwrap_or(self.window);
        self.has_closed_window |= self.window == 0;
        self.timestamp = builder.timestamp.or(self.timestamp);

        let mut options = builder.options;
        if let Some(value) = self.timestamp {
            options.extend([option::NOP, option::NOP, option::TIMESTAMPS, 10]);
            options.extend([value, self.ts_recent].map(u32::to_be_bytes).as_flattened());
        }
        let (initial_seqs, ack) = (self.initial_seqs(), builder.ack.unwrap_or(self.last_ack));
        let if_flag = |flag, value: u32| {
            if builder.flags.contains(flag) {
                value
            } else {
                0
            }
        };
        let segment = Segment {
            source_port: match builder.is_from_other_port {
                true => self.peer.port_after(self.port),
                false => self.port,
            },
            destination_port: self.peer_port,
            seq: self.iss.wrapping_add(seq),
            ack: if_flag(Flags::ACK, initial_seqs.sender.wrapping_add(ack)),
            reserved: builder.reserved,
            flags: builder.flags,
            window: self.window,
            urgent: if_flag(Flags::URG, builder.data.len() as u32) as u16,
            options,
            data: builder.data,
            initial_seqs: InitialSeqs::default(),
        };
        self.peer
            .trace
            .initial_seqs
            .insert(segment.source_port, initial_seqs);
        if segment.has(Flags::SYN) {
            self.syn.get_or_insert_with(|| segment.clone());
        }
        self.peer.send_segment(&segment, builder.alterations)
    }

    /// Waits for the next segment until the time `deadline`, and processes it.
    fn receive(&mut self, deadline: Duration) -> Step<Option<Segment>> {
        let segment = loop {
            match self.peer.receive(deadline)?.map(|packet| packet.tcp()) {
                None => return Ok(None),
                Some(None) => {}
                Some(Some(segment)) => break segment,
            }
        };
        // `is_syn` means that this SYN-ACK sets the peer's initial sequence number. Until we have
        // acknowledged a SYN-ACK, each further one may have a new number.
        let is_syn = segment.has(Flags::SYN) && !self.is_acking && self.rcv_nxt <= 1;
        let initial_seqs = InitialSeqs {
            sender: if is_syn {
                segment.seq
            } else {
                self.initial_seqs().sender
            },
            receiver: self.iss,
        };
        let segment = segment.relative_to(initial_seqs);
        if is_syn {
            (self.syn_ack, self.rcv_nxt, self.last_ack) = (Some(segment.clone()), 1, 1);
            self.timestamp = self.timestamp.filter(|_| segment.timestamps().is_some());
            self.peer.trace.initial_seqs.insert(self.port, initial_seqs);
        }
        if self.received.len() < MAX_RECEIVED {
            self.received.push(segment.clone());
        }
        if segment.has(Flags::RST) {
            self.is_reset = true;
        } else {
            self.process(&segment)?;
        }
        Ok(Some(segment))
    }

    /// Updates the connection's state from a segment that is not a reset, and acknowledges the
    /// segment if it needs an ACK and `is_acking` is set.
    fn process(&mut self, segment: &Segment) -> Step {
        let (_, peer_shift) = self.window_scales();
        // No script sends 2^24 bytes, so a larger acknowledgment number is wrong, or is from before
        // our SYN and wrapped around when it was made relative.
        if segment.has(Flags::ACK) && (self.snd_una..1 << 24).contains(&segment.ack) {
            let shift = if segment.has(Flags::SYN) {
                0
            } else {
                peer_shift
            };
            (self.snd_una, self.snd_wnd) = (segment.ack, u32::from(segment.window) << shift);
            self.snd_nxt = self.snd_nxt.max(segment.ack);
        }
        if let Some((value, _)) = segment.timestamps() {
            self.ts_recent = value;
        }
        self.assemble();
        // A window probe or a keep-alive may have no data, but then has an old sequence number.
        let needs_ack = !segment.data.is_empty()
            || segment.flags.intersects(Flags::SYN | Flags::FIN)
            || segment.seq.wrapping_add(1) == self.rcv_nxt;
        if self.is_acking && needs_ack {
            self.send(ack())?;
        }
        Ok(())
    }

    /// Appends to `stream` the data that is next in sequence and within our window, and then
    /// accepts a FIN that follows it. Either may be in an earlier segment, which came out of order
    /// or probed our window.
    fn assemble(&mut self) {
        let right_edge = self.last_ack + (u32::from(self.window) << self.window_scales().0);
        let segments = self.received.iter().filter(|it| !it.has(Flags::RST));
        while self.rcv_nxt < right_edge
            && !self.has_fin
            && let Some(segment) = segments.clone().find(|it| it.carries(self.rcv_nxt))
        {
            let end = segment.data_end().min(right_edge);
            let new = (self.rcv_nxt - segment.seq) as usize..(end - segment.seq) as usize;
            self.stream.extend(&segment.data[new]);
            self.rcv_nxt = end;
        }
        if !self.has_fin
            && (segments.clone()).any(|it| it.has(Flags::FIN) && it.data_end() == self.rcv_nxt)
        {
            (self.has_fin, self.rcv_nxt) = (true, self.rcv_nxt + 1);
        }
    }

    /// Waits up to `timeout` for a segment that passes `test`.
    pub fn wait_for(
        &mut self,
        timeout: Duration,
        test: impl Fn(&Segment) -> bool,
    ) -> Step<Option<Segment>> {
        let deadline = self.peer.now() + timeout;
        while let Some(segment) = self.receive(deadline)? {
            if test(&segment) {
                return Ok(Some(segment));
            }
        }
        Ok(None)
    }

    /// Expects a segment that passes `test`. Others may come first, but a reset fails the check.
    /// `what` describes the expected segment in the report of a failure.
    pub fn expect(&mut self, what: &str, test: impl Fn(&Segment) -> bool) -> Step<Segment> {
        self.expect_within(self.peer.answer_timeout(), what, test)
    }

    /// Like [`expect`](Self::expect), for a segment that the peer sends when a timer expires.
    pub fn expect_later(&mut self, what: &str, test: impl Fn(&Segment) -> bool) -> Step<Segment> {
        self.expect_within(self.peer.timer_timeout(), what, test)
    }

    pub fn expect_within(
        &mut self,
        timeout: Duration,
        what: &str,
        test: impl Fn(&Segment) -> bool,
    ) -> Step<Segment> {
        match self.wait_for(timeout, |it| test(it) || it.has(Flags::RST))? {
            Some(segment) if test(&segment) => Ok(segment),
            Some(_) => fail(what, "the RST above"),
            None => fail(what, none_within(timeout)),
        }
    }

    /// Expects a segment with exactly this acknowledgment number.
    pub fn expect_ack(&mut self, ack: u32) -> Step<Segment> {
        self.expect(&format!("ACK with ack {ack}"), |it| it.acks(ack))
    }

    /// Expects a reset with exactly this sequence number.
    pub fn expect_rst(&mut self, seq: u32) -> Step {
        let is_right = |it: &Segment| it.has(Flags::RST) && it.seq == seq;
        (self.expect(&format!("RST with seq {seq}"), is_right)).map(drop)
    }

    /// Expects that every segment so far has passed `test`.
    pub fn expect_all(&self, what: &str, test: impl Fn(&Segment) -> bool) -> Step {
        match self.received.iter().find(|it| !test(it)) {
            Some(segment) => fail(what, describe_tcp(segment)),
            None => Ok(()),
        }
    }

    /// Expects that no segment so far has had more than `mss` bytes of options and data.
    pub fn expect_segments_within(&self, mss: u16) -> Step {
        self.expect_all(&format!("at most {mss} bytes of options and data"), |it| {
            it.options.len() + it.data.len() <= mss.into()
        })
    }

    /// Waits for the peer's reactions to what has been sent, so that they are not taken for answers
    /// to the next segment.
    pub fn settle(&mut self) -> Step {
        self.wait_for(self.peer.quiet_time(), |_| false).map(drop)
    }

    /// Waits for the duration `Peer::quiet_time`, and expects that no segment passes `test`
    /// meanwhile. `what` describes the unwanted segment.
    pub fn expect_no(&mut self, what: &str, test: impl Fn(&Segment) -> bool) -> Step {
        let found = self.wait_for(self.peer.quiet_time(), test)?;
        require(
            found.is_none(),
            format!("no {what}"),
            "the last segment above",
        )
    }

    /// Expects that the peer's next bytes of data are `data`.
    pub fn expect_echo(&mut self, data: impl AsRef<[u8]>) -> Step {
        let (data, what) = (data.as_ref(), format!("the echo {}", quote(data.as_ref())));
        loop {
            let got = &self.stream[self.expected_len..];
            let got = &got[..got.len().min(data.len())];
            require(data.starts_with(got), &what, difference(data, got))?;
            if got.len() == data.len() {
                self.expected_len += data.len();
                return Ok(());
            }
            let what = match got.len() {
                0 => what.clone(),
                len => format!("the last {} bytes of {what}", data.len() - len),
            };
            require(!self.has_fin, &what, "FIN")?;
            self.expect_progress(&what)?;
        }
    }

    /// Expects a FIN right after the data that has come so far.
    pub fn expect_fin(&mut self) -> Step {
        if !self.has_fin {
            self.expect_progress("FIN")?;
        }
        require(self.has_fin, "FIN", "more data")
    }

    /// Expects the next byte of the peer's data, or its FIN.
    fn expect_progress(&mut self, what: &str) -> Step {
        // If our window was ever closed, the peer may have sent this data as a window probe, and
        // may send it again only when a timer expires.
        let timeout = match self.has_closed_window {
            true => self.peer.timer_timeout(),
            false => self.peer.answer_timeout(),
        };
        let (next, deadline) = (self.rcv_nxt, self.peer.now() + timeout);
        while self.rcv_nxt == next {
            require(!self.is_reset, what, "the RST above")?;
            require(
                self.receive(deadline)?.is_some(),
                what,
                none_within(timeout),
            )?;
        }
        Ok(())
    }

    /// Turns `is_acking` off and sends `bytes`, so that their echo stays unacknowledged. Returns
    /// the echo's first segment, after which Nagle's algorithm may hold back the rest.
    pub fn withhold_ack_of_echo(&mut self, bytes: &str) -> Step<Segment> {
        self.is_acking = false;
        self.send(data(bytes))?;
        let next = self.rcv_nxt;
        self.expect("the echo", |it| it.carries(next))
    }

    /// Sends `bytes` as an ordinary TCP would, one segment at a time, until all are acknowledged.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> Step {
        let (bytes, start) = (bytes.as_ref(), self.snd_nxt);
        let (end, timeout) = (start + bytes.len() as u32, self.peer.answer_timeout());
        let mut attempts = 0;
        while self.snd_una < end {
            let seq = self.snd_una.max(start);
            let what = format!("ACK with an ack above {seq}");
            require(!self.is_reset, &what, "the RST above")?;
            require(attempts < ATTEMPTS, &what, none_within(timeout))?;
            let rest = &bytes[(seq - start) as usize..];
            // If the peer's window is closed, one byte probes it.
            let len = (rest.len().min(self.max_data())).min(self.snd_wnd.max(1) as usize);
            let was_closed = self.snd_wnd == 0;
            self.send(data(&rest[..len]).seq(seq))?;
            let is_progress = |it: &Segment| {
                it.has(Flags::RST)
                    || (it.has(Flags::ACK) && it.ack > seq)
                    || (was_closed && it.window > 0)
            };
            self.wait_for(timeout / ATTEMPTS, is_progress)?;
            attempts = if self.snd_una > seq { 0 } else { attempts + 1 };
        }
        Ok(())
    }

    /// Sends `data`, and expects that the peer's next bytes are its echo.
    ///
    /// A script often calls this after a segment that the peer must ignore. The right echo then
    /// proves that the peer has ignored it, with no need to wait for a timeout.
    pub fn echo(&mut self, data: impl AsRef<[u8]>) -> Step {
        self.write(&data)?;
        self.expect_echo(data)
    }
}

impl Drop for Connection<'_> {
    /// Resets the connection, so that a peer that supports only one connection is free for the next
    /// check.
    fn drop(&mut self) {
        if self.syn.is_none() {
            return;
        }
        // A reset needs the exact sequence number that the peer expects. That depends on whether
        // the peer accepted our last segment, so send a reset for each case.
        let unacknowledged = (self.snd_nxt != self.snd_una).then_some(self.snd_nxt);
        for seq in [self.snd_una].into_iter().chain(unacknowledged) {
            // If packets can no longer be sent, the next step that sends one reports the error.
            let _ = (self.peer).reset([self.port, self.peer_port], self.iss.wrapping_add(seq));
        }
        // Give the echo service time to listen again. Changing our port first keeps the packets
        // that arrive meanwhile out of the trace.
        self.peer.next_port();
        let _ = (self.peer).pause((self.peer.round_trip() * 5 / 4).min(Duration::from_millis(100)));
    }
}
