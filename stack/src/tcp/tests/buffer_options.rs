//! Tests of the program's limits on its buffers: `SO_SNDBUF`, `SO_RCVBUF` and `TCP_WINDOW_CLAMP`.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use ipxaddress::Scope;

use super::*;

/// Options with these values of `SO_SNDBUF` and `SO_RCVBUF`.
fn buffers(send_buffer: Option<usize>, receive_buffer: Option<usize>) -> Options {
    Options {
        send_buffer,
        receive_buffer,
        ..Options::default()
    }
}

#[test]
fn receive_limit_bounds_the_window_from_the_syn_on() {
    let mut tcp = closed();
    tcp.connects_with(buffers(None, Some(3000)));
    tcp.sends(syn().window(3000));
    tcp.receives(syn_ack().mss(1000));
    tcp.sends(ack(1).window(3000));
    tcp.receives(data(1..4001));
    tcp.sends(ack(3001).window(0));
    assert_eq!(tcp.reads_all(), Ok(3000));
    tcp.sends(ack(3001).window(3000));
}

#[test]
fn smaller_of_the_window_clamp_and_the_receive_limit_bounds_the_window() {
    for (receive_buffer, window) in [(None, 5000), (Some(9000), 5000), (Some(3000), 3000)] {
        let mut tcp = closed();
        tcp.connects_with(Options {
            window_clamp: NonZero::new(5000),
            ..buffers(None, receive_buffer)
        });
        tcp.sends(syn().window(window));
        tcp.receives(syn_ack().mss(1000));
        tcp.sends(ack(1).window(window));
        tcp.receives(data(1..3001));
        assert_eq!(tcp.reads_all(), Ok(3000));
        tcp.sends(ack(3001));
        tcp.sent();
        assert_eq!(tcp.info().receive_window, window.into());
    }
}

#[test]
fn accepted_connection_has_its_listeners_limits() {
    let mut tcp = listening();
    let listener = tcp.listener;
    tcp.set_listener_options(listener, buffers(Some(5000), Some(3000)));
    tcp.receives(syn().mss(1000));
    tcp.sends(syn_ack().window(3000));
    tcp.receives(data(1..1001));
    tcp.sends(ack(1001).window(2000));
    tcp.accepts();
    assert_eq!(tcp.try_write(10_000), Ok(5000));
}

#[test]
fn limits_are_raised_to_the_smallest_buffer_of_2048_bytes() {
    let mut tcp = closed();
    tcp.connects_with(buffers(Some(0), Some(0)));
    tcp.sends(syn().window(2048));
    assert_eq!(tcp.try_write(10_000), Ok(2048));
}

#[test]
fn lowered_receive_limit_does_not_shrink_the_advertised_window() {
    let mut tcp = syn_sent();
    tcp.sets(|options| options.receive_buffer = Some(3000));
    tcp.receives(syn_ack().mss(1000));
    // The SYN has already advertised this window.
    tcp.sends(ack(1).window(65_535));
    tcp.receives(data(1..60_001));
    assert_eq!(tcp.reads_all(), Ok(60_000));
    tcp.sends(ack(60_001).window(5535));
    tcp.receives(data(60_001..65_536));
    tcp.sends(ack(65_536).window(0));
    assert_eq!(tcp.reads_all(), Ok(5535));
    tcp.sends(ack(65_536).window(3000));
}

#[test]
fn raised_receive_limit_is_advertised_at_once() {
    let mut tcp = closed();
    tcp.connects_with(buffers(None, Some(4096)));
    tcp.sends(syn().shift(7));
    tcp.receives(syn_ack().mss(1000).shift(7));
    tcp.sends(ack(1).window(4096 >> 7));
    tcp.sets(|options| options.receive_buffer = Some(100 << 10));
    // 100 KiB, scaled down by 7 bits.
    tcp.sends(ack(1).window(100 << 3));
}

#[test]
fn send_limit_holds_the_writer_back_until_it_is_raised() {
    let mut tcp = established();
    tcp.sets(|options| options.send_buffer = Some(4000));
    assert_eq!(tcp.try_write(10_000), Ok(4000));
    tcp.sends_data(1..4001);
    tcp.sets(|options| options.send_buffer = Some(3000));
    tcp.receives(ack(1001));
    assert_eq!(tcp.try_write(1), Err(Error::WouldBlock));
    assert_eq!(tcp.events(), []);
    tcp.sets(|options| options.send_buffer = Some(5000));
    tcp.sends_nothing();
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
    assert_eq!(tcp.try_write(10_000), Ok(2000));
}

/// Two connected TCPs. Their clocks stand still, so no timer ever expires.
struct Pair {
    sender: Script,
    receiver: Script,
}

impl Pair {
    fn new(max_payload: usize, options: Options) -> Self {
        let (mut sender, mut receiver) = (closed(), closed());
        let path = &mut receiver.network.path;
        std::mem::swap(&mut path.local, &mut path.remote);
        (sender.network.max_payload, receiver.network.max_payload) = (max_payload, max_payload);
        let binding = Scope::Unspec.port(PEER_PORT);
        receiver.listener = receiver.listen(binding, 1, options).unwrap();
        sender.connects_with(options);
        let mut pair = Self { sender, receiver };
        pair.exchange();
        pair.exchange();
        pair.receiver.accepts();
        pair
    }

    /// Delivers the waiting segments in each direction, one at a time. Returns how many there were.
    fn exchange(&mut self) -> usize {
        let carry = |from: &mut Script, to: &mut Script| {
            from.waits(0);
            let packets = std::mem::take(&mut from.network.packets);
            for (_, packet) in &packets {
                to.receives_packet(packet, false);
                to.waits(0);
            }
            packets.len()
        };
        carry(&mut self.sender, &mut self.receiver) + carry(&mut self.receiver, &mut self.sender)
    }

    /// Whether `len` bytes arrive, when they are written and read `piece` bytes at a time. A
    /// blocked writer waits for an event before it tries again.
    fn transfers(&mut self, len: usize, piece: usize) -> bool {
        let (mut read, mut is_blocked) = (0, false);
        for _ in 0..len {
            is_blocked &= self.sender.events().is_empty();
            let wrote = match is_blocked {
                true => 0,
                false => self.sender.try_write(piece).unwrap_or(0),
            };
            is_blocked = wrote == 0;
            let segments = self.exchange();
            let got = self.receiver.reads(piece).unwrap_or(0);
            read += got;
            if read >= len || wrote + segments + got == 0 {
                break;
            }
        }
        read >= len
    }
}

#[test]
fn small_buffers_need_no_timer_to_make_progress() {
    let limits = [None, Some(2048), Some(2304), Some(4000), Some(20_000)];
    let both = limits.map(|send| limits.map(|receive| buffers(send, receive)));
    for options in both.into_iter().flatten() {
        for max_payload in [546, 1470, 8970, 16_354] {
            for piece in [700, 1990, 30_000] {
                let case = format!("{options:?}, packets of {max_payload}, pieces of {piece}");
                let mut pair = Pair::new(max_payload, options);
                assert!(pair.transfers(200_000, piece), "from the start: {case}");

                let mut pair = Pair::new(max_payload, Options::default());
                pair.sender.sets(|old| *old = options);
                pair.receiver.sets(|old| *old = options);
                assert!(pair.transfers(200_000, piece), "set later: {case}");
            }
        }
    }
}

#[test]
fn unsent_limit_counts_only_what_the_windows_hold_back() {
    let mut tcp = established();
    tcp.sets(|options| options.unsent_limit = NonZero::new(2500));
    let window = tcp.info().cwnd;
    assert_eq!(tcp.try_write(100_000), Ok(window + 2500));
    tcp.sends_data(1..window as i64 + 1);
    assert_eq!(tcp.try_write(1), Err(Error::WouldBlock));
}
