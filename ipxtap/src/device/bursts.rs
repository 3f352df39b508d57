//! Batches a device's reads and writes with io_uring during bursts, and uses ordinary system calls
//! when frames are few.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;

use super::ring::{DEPTH, Ring};
use super::unsent::Unsent;

/// The shortest burst that uses io_uring. For fewer frames, separate system calls are cheaper.
const MIN_BURST: usize = 4;

/// How much larger than the MTU a read buffer is. The margin exceeds any link header, so a frame
/// that fills its buffer must have been truncated.
const SLOT_MARGIN: usize = 64;

/// Wraps a non-blocking descriptor on which each `read` or `write` transfers one frame.
pub(super) struct Bursts<D> {
    pub device: D,
    ring: Ring,
    /// The number of frames read since the device was last empty. The count stops at [`DEPTH`], the
    /// size of the largest batch.
    burst_len: usize,
    /// The read buffers of one batch, end to end.
    slots: Vec<u8>,
    /// The frames of the last batch that are still to be delivered, as ranges of `slots`. If an
    /// error ended the batch, it is the last entry.
    read_ahead: VecDeque<io::Result<Range<usize>>>,
    /// The frames that wait for [`Bursts::flush`]. The link's transmit queue limits their number.
    unsent: Unsent,
}

impl<D: AsRawFd + Read + Write> Bursts<D> {
    pub fn new(device: D) -> Self {
        Self {
            device,
            ring: Ring::open(),
            burst_len: 0,
            slots: Vec::new(),
            read_ahead: VecDeque::new(),
            unsent: Unsent::default(),
        }
    }

    /// Reads one frame. During a burst, the frame comes from a batch that was read ahead.
    pub fn receive(&mut self, buffer: &mut [u8], mtu: usize) -> io::Result<usize> {
        if self.read_ahead.is_empty() && self.burst_len >= MIN_BURST && self.ring.is_enabled() {
            self.read_batch(mtu + SLOT_MARGIN);
        }
        let received = match self.read_ahead.pop_front() {
            Some(range) => range.and_then(|range| (&self.slots[range]).read(buffer)),
            None => self.device.read(buffer),
        };
        self.burst_len = match received {
            Ok(_) => DEPTH.min(self.burst_len + 1),
            Err(_) => 0,
        };
        received
    }

    /// Records that epoll reported the device readable. A `WouldBlock` from the last batch is then
    /// out of date, and is discarded.
    pub fn wake(&mut self) {
        self.discard_trailing_error();
    }

    /// Reads a batch into buffers of `slot` bytes. It tries only as many reads as the burst has had
    /// frames so far, because even a read that finds nothing takes time.
    fn read_batch(&mut self, slot: usize) {
        self.slots.resize(DEPTH * slot, 0);
        let slots = self.slots.chunks_mut(slot).take(self.burst_len);
        let results = self.ring.read(self.device.as_raw_fd(), slots);
        for (start, result) in (0..).step_by(slot).zip(results) {
            let Some(result) = result else { continue };
            // The frame was truncated: the MTU grew without our knowledge, as it can after the
            // device moves to another namespace. The stack's length check will drop this frame, and
            // this device stops using io_uring for good.
            if matches!(result, Ok(len) if len == slot) {
                self.ring = Ring::disabled();
            }
            // A frame may arrive between two reads, so only the last read shows whether the device
            // is empty. Discard the previous read's error, if any.
            self.discard_trailing_error();
            self.read_ahead
                .push_back(result.map(|len| start..start + len));
        }
    }

    /// Removes the error that ended the last batch, if any. That is safe: if its cause remains, the
    /// next read returns it again.
    fn discard_trailing_error(&mut self) {
        if self.read_ahead.back().is_some_and(Result::is_err) {
            self.read_ahead.pop_back();
        }
    }

    /// Queues a frame for [`Bursts::flush`].
    pub fn send(&mut self, frame: &[u8]) {
        self.unsent.push(frame);
    }

    /// Writes the queued frames, and calls `on_error` for each one that the device refuses.
    pub fn flush(&mut self, on_error: &mut dyn FnMut(io::Error)) {
        let mut rest = self.unsent.iter();
        while rest.len() > 0 {
            let frames = rest.clone().take(DEPTH);
            // Advance past this batch.
            rest.nth(DEPTH - 1);
            // A result of `None` leaves the frame to an ordinary `write` below.
            let results = match frames.len() {
                MIN_BURST.. => self.ring.write(self.device.as_raw_fd(), frames.clone()),
                _ => [const { None }; DEPTH],
            };
            for (frame, result) in frames.zip(results) {
                match result.unwrap_or_else(|| self.device.write(frame)) {
                    Ok(_) => {}
                    // This happens only if someone has limited the device's send buffer. We get no
                    // event for writability, so count the frame as dropped.
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        on_error(io::Error::from_raw_os_error(libc::ENOBUFS));
                    }
                    Err(error) => on_error(error),
                }
            }
        }
        drop(rest);
        self.unsent.remove(self.unsent.len());
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::fd::RawFd;

    use io_uring::{IoUring, Probe, opcode};
    use socket2::{Domain, Socket, Type};

    use super::*;

    /// Counts the frames that go through `read` and `write`. Frames that go through io_uring bypass
    /// this wrapper, so the count shows which path was taken.
    struct Counted<D> {
        inner: D,
        plain_frames: usize,
    }

    impl<D: AsRawFd> AsRawFd for Counted<D> {
        fn as_raw_fd(&self) -> RawFd {
            self.inner.as_raw_fd()
        }
    }

    impl<D: Read> Read for Counted<D> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.inner.read(buffer).inspect(|_| self.plain_frames += 1)
        }
    }

    impl<D: Write> Write for Counted<D> {
        fn write(&mut self, frame: &[u8]) -> io::Result<usize> {
            self.plain_frames += 1;
            self.inner.write(frame)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    fn counted<D: AsRawFd + Read + Write>(inner: D) -> Bursts<Counted<D>> {
        Bursts::new(Counted {
            inner,
            plain_frames: 0,
        })
    }

    fn socket_pair() -> (Socket, Socket) {
        Socket::pair(Domain::UNIX, Type::SEQPACKET.nonblocking(), None).unwrap()
    }

    /// Asks the kernel directly, so that a fault in [`Ring::open`] cannot turn the tests off.
    fn kernel_has_io_uring() -> bool {
        let mut probe = Probe::new();
        let probed = IoUring::new(1).and_then(|ring| ring.submitter().register_probe(&mut probe));
        let has_io_uring = probed.is_ok() && probe.is_supported(opcode::Read::CODE);
        if !has_io_uring {
            // The test harness would hide the output of `eprintln!`.
            let note = b"this kernel refuses io_uring, so only the fallback is tested\n";
            io::stderr().write_all(note).unwrap();
        }
        has_io_uring
    }

    /// Sends `count` frames, and checks that they arrive whole and in order. Returns how many were
    /// written without io_uring, and how many were read without it.
    fn transfer(ring: fn() -> Ring, count: usize) -> (usize, usize) {
        let [mut from, mut to] = <[_; 2]>::from(socket_pair()).map(counted);
        (from.ring, to.ring) = (ring(), ring());
        let mut buffer = vec![0; 128 << 10];
        // Each frame has its own length. One is the longest possible: the largest MTU of 65,535,
        // plus a 14-byte Ethernet header.
        let len = |number: usize| if number == 9 { 65_549 } else { number + 1 };
        // The second burst shows that the first left nothing behind.
        for _ in 0..2 {
            (from.device.plain_frames, to.device.plain_frames) = (0, 0);
            let frames = (0..count).map(|number| vec![number as u8; len(number)]);
            frames.clone().for_each(|frame| from.send(&frame));
            from.flush(&mut |error| panic!("{error}"));
            for frame in frames {
                let len = to.receive(&mut buffer, 65_535).unwrap();
                assert!(buffer[..len] == frame);
            }
            let end = to.receive(&mut buffer, 65_535).unwrap_err();
            assert_eq!(end.kind(), ErrorKind::WouldBlock);
        }
        (from.device.plain_frames, to.device.plain_frames)
    }

    #[test]
    fn bursts_use_io_uring_and_only_a_few_frames_use_plain_calls() {
        let has_io_uring = kernel_has_io_uring();
        for count in 0..80 {
            // Ordinary calls write a last batch that is too short for io_uring, and read the first
            // `MIN_BURST` frames.
            let last_batch = Some(count % DEPTH).filter(|&len| len < MIN_BURST);
            let expected = match has_io_uring {
                true => (last_batch.unwrap_or(0), count.min(MIN_BURST)),
                false => (count, count),
            };
            assert_eq!(transfer(Ring::open, count), expected, "{count} frames");
        }
    }

    #[test]
    fn without_io_uring_every_frame_uses_a_plain_call() {
        for count in 0..80 {
            assert_eq!(transfer(Ring::disabled, count), (count, count));
        }
    }

    #[test]
    fn a_frame_that_arrives_while_a_batch_is_half_delivered_is_still_read() {
        let (from, to) = socket_pair();
        let mut to = Bursts::new(to);
        for _ in 0..MIN_BURST + 2 {
            from.send(b"early").unwrap();
        }
        for _ in 0..MIN_BURST + 1 {
            to.receive(&mut [0; 8], 8).unwrap();
        }
        // The batch still holds the last early frame, and then a `WouldBlock`.
        let is_batch_pending = matches!(to.read_ahead.make_contiguous(), [Ok(_), Err(_)]);
        assert_eq!(is_batch_pending, kernel_has_io_uring());
        // Imitate a link that pauses its reading here. The late frame's only epoll event comes
        // during the pause.
        from.send(b"late").unwrap();
        to.wake();
        let rest = std::iter::from_fn(|| to.receive(&mut [0; 8], 8).ok());
        // These are the lengths of "early" and "late".
        assert_eq!(rest.collect::<Vec<_>>(), [5, 4]);
    }

    #[test]
    fn read_buffers_are_sized_by_the_mtu_and_a_longer_frame_disables_batching() {
        let (from, to) = socket_pair();
        let mut to = Bursts::new(to);
        let mut burst = || {
            (0..20).for_each(|_| _ = from.send(&[0; 2000]).unwrap());
            Vec::from_iter(std::iter::from_fn(|| to.receive(&mut [0; 4000], 1500).ok()))
        };
        let was_truncated = burst().contains(&(1500 + SLOT_MARGIN));
        assert_eq!(was_truncated, kernel_has_io_uring());
        // The second burst uses ordinary reads, so its frames are whole.
        assert_eq!(burst(), [2000; 20]);
        assert!(to.slots.capacity() < 64 << 10);
    }

    #[test]
    fn a_device_that_refuses_io_uring_gets_plain_writes_and_each_error_is_reported() {
        // `/dev/full` does not support `RWF_NOWAIT`, and fails every write with `ENOSPC`.
        let mut full = counted(File::options().write(true).open("/dev/full").unwrap());
        assert_eq!(full.ring.is_enabled(), kernel_has_io_uring());
        (0..40).for_each(|_| full.send(b"frame"));
        let mut errors = Vec::new();
        full.flush(&mut |error| errors.push(error.kind()));
        assert_eq!(errors, [ErrorKind::StorageFull; 40]);
        assert_eq!(full.device.plain_frames, 40);
        assert!(!full.ring.is_enabled());
    }
}
