//! Tests that buffers are allocated on demand, grow with the window, and stay within their limits.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::scheduling::many_connections;
use super::*;
use crate::tcp::buffer::{BufferPool, RingBuffer};

#[test]
fn idle_connection_holds_no_buffers() {
    let mut tcp = established().with_flight(5);
    tcp.receives(data(1..3001));
    // Each buffer is rounded up to a power of two: 5,000 bytes sent, and 3,000 received.
    assert_eq!(tcp.usage().buffer_bytes, 8192 + 4096);
    tcp.sends(ack(3001));
    tcp.receives(ack(5001));
    assert_eq!(tcp.reads_all(), Ok(3000));
    assert_eq!(tcp.usage().buffer_bytes, 0);
}

#[test]
fn connection_takes_little_more_than_a_kilobyte() {
    let size = crate::tcp::Tcp::BYTES_PER_CONNECTION;
    assert!(size <= 1300, "{size} bytes");
}

#[test]
fn small_write_with_a_large_maximum_keeps_a_small_buffer() {
    let mut tcp = closed().connected_to(syn_ack().window(65_535));
    let stream = tcp.stream;
    // TCP offers the writer 64 KiB, and the writer fills 0 or 1 bytes of it.
    for (written, held) in [(0, 0), (1, Limits::MIN_BUFFER)] {
        let result = tcp.send_with(stream, usize::MAX, |[first, _]| {
            assert_eq!(first.len(), 65_536);
            written
        });
        assert_eq!((result, tcp.usage().buffer_bytes), (Ok(written), held));
    }
}

#[test]
fn full_send_buffer_blocks_until_a_third_is_free() {
    let mut tcp = with_limits(|limits| limits.buffer = 8192).connected_to(syn_ack().mss(1000));
    assert_eq!(tcp.try_write(10_000), Ok(8192));
    assert_eq!(tcp.try_write(1), Err(Error::WouldBlock));
    tcp.sends_data(1..8193);
    tcp.receives(ack(1001));
    assert_eq!(tcp.events(), []);
    tcp.receives(ack(3001));
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
    assert_eq!(tcp.try_write(10_000), Ok(3000));
    tcp.sends_data(8193..11_193);
}

#[test]
fn send_buffer_grows_with_the_congestion_window() {
    let mut tcp = closed().connected_to(syn_ack().mss(1000).shift(7));
    let mut sent = 1;
    for len in [10_000, 20_000, 40_000] {
        tcp.writes(len);
        tcp.sent();
        sent += len as i64;
        tcp.receives(ack(sent));
    }
    // Twice the congestion window, which has grown to 80 segments.
    assert_eq!(tcp.send_room(tcp.stream), 160_000);
}

#[test]
fn receive_window_grows_with_a_fast_reader_and_shrinks_when_idle() {
    let mut tcp = closed().connected_to(syn_ack().shift(7));
    let mut seq = 1;
    // In each round the program reads `len` bytes as they arrive, and then `pause` ms pass.
    let mut window_after_rounds = |tcp: &mut Script, rounds, len, pause| {
        for _ in 0..rounds {
            for _ in 0..len / 10_000 {
                tcp.receives(data(seq..seq + 10_000));
                assert_eq!(tcp.reads_all(), Ok(10_000));
                tcp.sent();
                seq += 10_000;
            }
            tcp.waits(pause);
            tcp.sent();
        }
        tcp.info().receive_window
    };
    // A slow reader keeps the initial buffer of 128 KiB.
    assert!(window_after_rounds(&mut tcp, 3, 100_000, SECOND) <= 128 << 10);
    assert!((280_000..=300_000).contains(&window_after_rounds(&mut tcp, 3, 100_000, 100)));
    tcp.waits(5 * SECOND);
    assert!(window_after_rounds(&mut tcp, 1, 400_000, 100) <= 128 << 10);
}

#[test]
fn buffers_share_the_memory_limit_and_none_starves() {
    let mut tcp = with_limits(|limits| limits.memory = 256 << 10);
    let taken: Vec<usize> = (1..=30)
        .map(|port| {
            let stream = tcp.try_connect(0, port).unwrap();
            tcp.send(stream, &[0; 100_000]).unwrap()
        })
        .collect();
    assert_eq!((taken[0], taken[29]), (65_536, Limits::MIN_BUFFER));
    let above_minimum = taken.iter().filter(|&&len| len > Limits::MIN_BUFFER);
    assert!(above_minimum.sum::<usize>() <= 256 << 10);
}

#[test]
fn window_shrinks_when_memory_runs_out_and_then_reopens() {
    let mut tcp = with_limits(|limits| limits.memory = 0).connected_to(syn_ack().mss(1000));
    tcp.receives(data(1..3001));
    // Even with no memory left, a connection gets the smallest buffer, of 2,048 bytes.
    tcp.sends(ack(2049).window(0));
    assert_eq!(
        (tcp.reads_all(), tcp.drops.counter("tcpMemoryDrops")),
        (Ok(2048), 1)
    );
    tcp.sends(ack(2049).window(2048));
}

#[test]
fn scattered_bytes_beyond_a_gap_are_bounded() {
    let mut tcp = established();
    tcp.receives_batch((1..1000).map(|n| data(2 * n..2 * n + 1)));
    // Each byte is a separate out-of-order block. The limit is 16 such blocks, and one more for
    // each KiB of the 2 KiB buffer.
    assert_eq!(tcp.drops.counter("tcpMemoryDrops"), 999 - 18);
    tcp.sent();
    tcp.receives(data(1..2001));
    assert_eq!(tcp.reads_all(), Ok(2000));
}

#[test]
fn smallest_buffer_opens_the_window_at_any_scale() {
    for buffer in (11..usize::BITS).map(|log| 1 << log) {
        let tcp = with_limits(|limits| (limits.buffer, limits.memory) = (buffer, 0));
        let mut tcp = tcp.connected_to(syn_ack().mss(1400).shift(0));
        let mut seq = 1;
        for len in [3000, 100, 1000, 1000] {
            tcp.receives(data(seq..seq + len));
            seq += tcp.reads_all().unwrap() as i64;
            tcp.sent();
            assert_ne!(tcp.info().receive_window, 0, "with a limit of {buffer}");
        }
    }
}

#[test]
fn last_few_bytes_do_not_keep_a_large_buffer() {
    let mut tcp = established();
    tcp.receives_batch([data(1..30_001), data(30_001..60_001)]);
    assert_eq!(tcp.reads(59_999), Ok(59_999));
    assert_eq!(tcp.usage().buffer_bytes, Limits::MIN_BUFFER);
    assert_eq!(tcp.reads_all(), Ok(1));
}

#[test]
fn busy_senders_give_up_memory_to_newer_connections() {
    let (mut tcp, streams) = many_connections(with_limits(|limits| limits.memory = 1 << 20), 100);
    let (mut written, mut queues) = ([1; 100], [0; 100]);
    for _ in 0..200 {
        for (index, &stream) in streams.iter().enumerate() {
            let data = bytes(written[index], tcp.send_room(stream));
            written[index] += tcp.send(stream, &data).unwrap_or(0) as i64;
            tcp.sent();
            // One segment at a time is acknowledged, so no buffer is ever empty.
            let info = (*tcp).info(stream).unwrap();
            queues[index] = info.send_queue;
            // The default MSS is 526, and the SYN takes one sequence number.
            tcp.receives(ack(info.bytes_acked as i64 + 527).port(index as u16 + 1));
        }
        assert!(tcp.usage().buffer_bytes <= (1 << 20) + 100 * Limits::MIN_BUFFER);
    }
    // An equal part of the 1 MiB, rounded down to a power of two.
    assert_eq!(queues.iter().min(), Some(&8192));
}

/// The scoreboard is loss recovery's record of the segments in flight. The test sees only the timer
/// that frees it.
#[test]
fn scoreboard_of_a_large_flight_is_freed_after_five_idle_seconds() {
    let mut tcp = established().with_flight(10);
    tcp.receives(ack(10_001));
    tcp.waits(5 * SECOND - 1);
    assert_eq!(tcp.deadline(), Some(tcp.now + Duration::from_millis(1)));
    tcp.waits(1);
    assert_eq!(tcp.deadline(), None);
}

/// A buffer may grow to a quarter of the memory that the other buffers leave free.
#[test]
fn buffers_own_block_does_not_reduce_its_quarter_of_the_memory() {
    let mut tcp =
        with_limits(|limits| limits.memory = 256 << 10).connected_to(syn_ack().window(65_535));
    tcp.writes(10_000);
    assert_eq!(tcp.send_room(tcp.stream), 65_536 - 10_000);
}

/// Frees memory blocks of these sizes into a pool that may keep 8,192 spare bytes, allocates the
/// same sizes again, and returns which blocks were reused.
fn reused_blocks<const N: usize>(sizes: [usize; N]) -> [bool; N] {
    let pool = &mut BufferPool::new(&Limits {
        memory: 4 * 8192,
        ..Limits::default()
    });
    let allocate = |pool: &mut BufferPool| {
        sizes.map(|size| {
            let mut ring = RingBuffer::default();
            ring.extend_to(pool, size);
            ring
        })
    };
    // The second round frees blocks that have themselves been reused.
    for _ in 0..2 {
        for mut ring in allocate(pool) {
            ring.write(0, b"x");
            ring.truncate(pool, 0);
        }
    }
    // A new block is zeroed, while a reused one still has its old contents.
    allocate(pool).map(|ring| ring.slices(0..1)[0] == b"x")
}

#[test]
fn pool_keeps_the_newest_spare_blocks_within_a_quarter_of_the_memory() {
    assert_eq!(reused_blocks([8192, 16_384]), [true, false]);
    assert_eq!(reused_blocks([8192, 2048, 2048]), [false, true, true]);
}

#[test]
fn largest_block_is_32_mib() {
    let pool = &mut BufferPool::new(&Limits {
        buffer: usize::MAX,
        ..Limits::default()
    });
    RingBuffer::default().extend_to(pool, pool.max_buffer());
    assert_eq!(pool.allocated_bytes(), 32 << 20);
}

#[test]
fn equal_part_of_scarce_memory_counts_only_the_blocks_in_use() {
    let pool = &mut BufferPool::new(&Limits {
        memory: 64 << 10,
        ..Limits::default()
    });
    let mut rings: [RingBuffer; 3] = Default::default();
    for (ring, size) in rings.iter_mut().zip([8 << 10, 16 << 10, 32 << 10]) {
        for len in (0..=size).step_by(1024) {
            ring.extend_to(pool, len);
        }
    }
    // The pool divides the memory as if three more blocks were in use. So each of these three may
    // keep a sixth, rounded down to a power of two.
    assert_eq!(rings.map(|ring| pool.fair_share(&ring)), [8 << 10; 3]);
}

#[test]
fn peer_that_stops_reading_makes_us_keep_4_kib() {
    let mut tcp = closed().connected_to(syn_ack().mss(1000).window(9000));
    // The send buffer holds at most 3,072 bytes more than the peer's window.
    assert_eq!(tcp.try_write(100_000), Ok(9000 + 3072));
    tcp.sent();
    tcp.receives(ack(9001).window(0));
    assert_eq!(tcp.try_write(1), Err(Error::WouldBlock));
    assert_eq!(tcp.usage().buffer_bytes, 4096);

    tcp.events();
    tcp.receives(ack(9001).window(9000));
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
    assert_eq!(tcp.try_write(100_000), Ok(9000));
}

#[test]
fn writer_is_woken_as_soon_as_the_peers_window_would_go_unused() {
    let mut tcp = closed().connected_to(syn_ack().mss(500).window(40_000));
    let mut sent = 1;
    for len in [5000, 10_000, 20_000] {
        tcp.writes(len);
        tcp.sent();
        sent += len as i64;
        tcp.receives(ack(sent).window(40_000));
    }
    // The send buffer holds the peer's window and 3,072 bytes more. Only an ACK of more than those
    // 3,072 bytes leaves part of the window without data to fill it.
    assert_eq!(tcp.try_write(100_000), Ok(43_072));
    tcp.sent();
    tcp.events();
    tcp.receives(ack(sent + 2500).window(40_000));
    assert_eq!(tcp.events(), []);
    tcp.sent();
    tcp.receives(ack(sent + 3500).window(40_000));
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
}
