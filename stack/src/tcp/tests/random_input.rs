//! A property test in which the peer, the program and the link all behave at random.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

use super::properties::config;
use super::*;
use crate::network::IcmpError;

#[derive(Debug, Clone)]
enum Step {
    /// The segment's numbers are relative to RCV.NXT and SND.UNA, so that most are acceptable.
    Receive(Box<Seg>),
    Write(usize),
    Read(usize),
    Set(Options),
    ShutDown,
    Wait(u64),
    /// ICMP's "fragmentation needed", with the largest IP payload.
    TooBig(usize),
    /// Sets how many more packets the link accepts.
    LinkRoom(usize),
}

fn any_segment() -> impl Strategy<Value = Seg> {
    let flags = prop_oneof![
        80 => Just(Flags::ACK),
        2 => Just(Flags::ACK | Flags::FIN),
        1 => any::<u8>().prop_map(Flags::from_bits_retain),
    ];
    let number = || {
        prop_oneof![
            8 => Just(0),
            8 => (-2..12i64).prop_map(|n| n * 1000),
            4 => -100..3000i64,
            1 => any::<i32>().prop_map(i64::from),
        ]
    };
    let window = prop_oneof![Just(0), 0..2000u16, Just(60_000), Just(60_000)];
    let len = prop_oneof![Just(0), 0..1400usize];
    let blocks = vec((number(), number()).prop_map(|(l, r)| l..r), 0..4);
    let echo = prop_oneof![0..5000i64, any::<i32>().prop_map(i64::from)];
    (flags, number(), number(), window, len, blocks, echo).prop_map(
        |(flags, seq, number, window, len, blocks, echo)| Seg {
            flags,
            sack: Some(blocks),
            ..ack(number).seq(seq).window(window).len(len).echo(echo)
        },
    )
}

fn any_mss() -> impl Strategy<Value = u16> {
    prop_oneof![3 => Just(1000), 1 => 0..30u16, 1 => any::<u16>()]
}

/// The options that `any_options` does not choose itself.
fn any_tuning() -> impl Strategy<Value = Options> {
    let rare = |values| prop_oneof![3 => Just(0), 1 => values].prop_map(NonZero::new);
    let sending = (rare(1..100_000u32), any::<bool>(), rare(1..20_000));
    (
        0..20_000u32,
        any::<bool>(),
        0..8u8,
        option::of(0..3u8),
        sending,
    )
        .prop_map(
            |(window_clamp, cork, syn_retries, fin_wait_2_seconds, sending)| Options {
                window_clamp: NonZero::new(window_clamp),
                cork,
                syn_retries: NonZero::new(syn_retries),
                fin_wait_2_seconds,
                max_pacing_rate: sending.0,
                thin_linear_timeouts: sending.1,
                unsent_limit: sending.2,
                ..Options::default()
            },
        )
}

fn any_options() -> impl Strategy<Value = Options> {
    let seconds = || prop_oneof![1..=32_767u64, 1..5u64].prop_map(Duration::from_secs);
    let keep_alive =
        (seconds(), seconds(), 1..128u32).prop_map(|(idle, interval, probes)| KeepAlive {
            idle,
            interval,
            probes,
        });
    (
        any::<bool>(),
        option::of(keep_alive),
        option::of((0..=1u64 << 31).prop_map(Duration::from_millis)),
        option::of(any_mss()),
        prop_oneof![Just(Algorithm::Cubic), Just(Algorithm::NewReno)],
        [option::of(0..20_000usize), option::of(0..20_000usize)],
        any_tuning(),
    )
        .prop_map(
            |(no_delay, keep_alive, user_timeout, max_segment, congestion, buffers, tuning)| {
                Options {
                    no_delay,
                    keep_alive,
                    user_timeout,
                    max_segment,
                    congestion,
                    send_buffer: buffers[0],
                    receive_buffer: buffers[1],
                    ..tuning
                }
            },
        )
}

fn any_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        80 => any_segment().prop_map(|segment| Step::Receive(segment.into())),
        20 => prop_oneof![0..20usize, (0..12usize).prop_map(|n| n * 1000)].prop_map(Step::Write),
        10 => (0..3000usize).prop_map(Step::Read),
        4 => any_options().prop_map(Step::Set),
        1 => Just(Step::ShutDown),
        30 => prop_oneof![4 => 0..400u64, 1 => 0..10_000u64].prop_map(Step::Wait),
        2 => (0..1500usize).prop_map(Step::TooBig),
        6 => prop_oneof![0..3usize, Just(usize::MAX)].prop_map(Step::LinkRoom),
    ]
}

impl Script {
    /// Neither number counts a FIN.
    fn rcv_nxt_and_snd_una(&self) -> (i64, i64) {
        let info = self.info();
        (info.bytes_received as i64 + 1, info.bytes_acked as i64 + 1)
    }

    /// Performs one step. The harness checks every byte that is read or sent, and every deadline.
    fn performs(&mut self, step: Step) {
        let (nxt, una) = self.rcv_nxt_and_snd_una();
        match step {
            Step::Receive(mut segment) => {
                segment.seq = segment.seq.map(|seq| nxt + seq);
                segment.ack = segment.ack.map(|ack| una + ack);
                for block in segment.sack.iter_mut().flatten() {
                    *block = una + block.start..una + block.end;
                }
                self.receives(*segment);
            }
            Step::Write(len) => drop(self.try_write(len)),
            Step::Read(max_len) => drop(self.reads(max_len)),
            Step::Set(new) => self.sets(|options| *options = new),
            Step::ShutDown => self.shuts_down(),
            Step::Wait(millis) => self.waits(millis),
            Step::TooBig(max_payload) => self.receives_icmp(IcmpError::TooBig { max_payload }, una),
            Step::LinkRoom(room) => {
                self.network.room = room;
                self.link_has_room(LINK);
            }
        }
        self.sent();
    }

    /// The peer starts to behave, and answers as the simplest TCP would. All queued data must
    /// arrive.
    fn drains_to_a_correct_peer(&mut self) {
        self.performs(Step::LinkRoom(usize::MAX));
        let (mut expected, mut silent) = (self.rcv_nxt_and_snd_una().1, 0);
        while self.info().send_queue > 0 {
            // `silent` is the seconds without progress. The limit is over twice the largest RTO.
            assert!(silent < 130, "stalled: {:?}", self.info());
            let sent = self.sent();
            if sent.is_empty() {
                self.waits(SECOND);
                silent += 1;
                continue;
            }
            for segment in sent {
                if segment.seq == Some(expected) && segment.len > 0 {
                    (expected, silent) = (expected + segment.len as i64, 0);
                }
            }
            let nxt = self.rcv_nxt_and_snd_una().0 + 1;
            self.receives(ack(expected).seq(nxt).window(60_000));
        }
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn random_input_never_corrupts_stalls_or_leaks_a_connection(
        (sack_permitted, timestamp) in (any::<bool>(), option::of(Just(1))),
        (mss, shift) in (any_mss(), option::of(0..16u8)),
        memory in prop_oneof![Just(0), Just(40_000), Just(1 << 20)],
        steps in vec(any_step(), 0..150),
        peer_recovers: bool,
    ) {
        let answer = Seg { sack_permitted, timestamp, shift, ..syn_ack().mss(mss) };
        let mut tcp = with_limits(|limits| limits.memory = memory).connected_to(answer);
        for step in steps {
            tcp.performs(step);
        }
        if peer_recovers {
            tcp.drains_to_a_correct_peer();
        }
        tcp.closes();
        tcp.waits(5 * MINUTE);
        tcp.sent();
        tcp.holds_nothing();
    }
}
