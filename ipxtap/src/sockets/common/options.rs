//! The options that a program has set on a socket.

use std::io;
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::time::Duration;

use ipxcontrol::{Descriptor, Failure, SocketOption, SocketOptions, pair};
use ipxstack::network::IpOptions;
use ipxstack::tcp::{self, Algorithm, KeepAlive};
use libc::{IPPROTO_TCP, SOL_SOCKET};
use nix::errno::Errno;
use socket2::SockRef;

/// Linux's limit on `TCP_LINGER2`.
const MAX_FIN_WAIT_2_SECONDS: i32 = 120;

/// A socket's options. All are stored so that `getsockopt` can return them, though only some take
/// effect. The capacity of [`SocketOptions`] limits their number.
///
/// Every value is one integer: `SO_RCVTIMEO` and `SO_SNDTIMEO` are in milliseconds, and `SO_LINGER`
/// is in seconds, or -1 for off.
#[derive(Clone, Default)]
pub(crate) struct Options(Vec<SocketOption>);

impl Options {
    pub fn new(given: &[SocketOption]) -> Result<Self, Failure> {
        let mut options = Self::default();
        given.iter().try_for_each(|&option| options.set(option))?;
        Ok(options)
    }

    pub fn set(&mut self, option: SocketOption) -> Result<(), Failure> {
        self.0
            .retain(|old| (old.level, old.name) != (option.level, option.name));
        if self.0.len() == SocketOptions::new().capacity() {
            return Err(Failure::new(
                libc::ENOBUFS,
                "the socket has too many options",
            ));
        }
        self.0.push(option);
        Ok(())
    }

    pub fn get(&self, level: i32, name: i32) -> Option<i32> {
        let option = self
            .0
            .iter()
            .find(|option| (option.level, option.name) == (level, name));
        option.map(|option| option.value)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn to_message(&self) -> SocketOptions {
        self.0.iter().copied().collect()
    }

    /// `SO_SNDBUF`, as the program gave it.
    pub fn send_buffer(&self) -> Option<usize> {
        pair::chosen_send_buffer(&self.0)
    }

    /// Moves `SO_RCVTIMEO`, `SO_SNDTIMEO`, `SO_RCVLOWAT` and `SO_OOBINLINE` to the program's end of
    /// an accepted connection's Unix socket pair, where the kernel implements them.
    pub fn move_to_pair(&mut self, program_end: &Descriptor) -> io::Result<()> {
        let end = SockRef::from(program_end);
        let is_for_pair = |option: &mut SocketOption| {
            option.level == SOL_SOCKET
                && [
                    libc::SO_RCVTIMEO,
                    libc::SO_SNDTIMEO,
                    libc::SO_RCVLOWAT,
                    libc::SO_OOBINLINE,
                ]
                .contains(&option.name)
        };
        for SocketOption { name, value, .. } in self.0.extract_if(.., is_for_pair) {
            let time = Some(Duration::from_millis(value.unsigned_abs().into()));
            match name {
                libc::SO_RCVTIMEO => end.set_read_timeout(time)?,
                libc::SO_SNDTIMEO => end.set_write_timeout(time)?,
                libc::SO_OOBINLINE => end.set_out_of_band_inline(value != 0)?,
                _ => set_receive_low_water_mark(program_end, value)?,
            }
        }
        Ok(())
    }

    /// `SO_RCVBUF`, as the program gave it.
    pub fn receive_buffer(&self) -> Option<usize> {
        self.get(SOL_SOCKET, libc::SO_RCVBUF)?.try_into().ok()
    }

    /// Whether `SO_REUSEADDR` or `SO_REUSEPORT` is on.
    pub fn shares_port(&self) -> bool {
        let is_on = |name| self.get(SOL_SOCKET, name).is_some_and(|value| value != 0);
        is_on(libc::SO_REUSEADDR) || is_on(libc::SO_REUSEPORT)
    }

    /// Whether `SO_LINGER` is on with a time of 0, which makes `close` reset the connection.
    pub fn resets_on_close(&self) -> bool {
        self.get(SOL_SOCKET, libc::SO_LINGER) == Some(0)
    }

    /// Whether setting `option` exempts the data written so far from `TCP_CORK`. As in Linux,
    /// clearing the cork or setting `TCP_NODELAY` releases held data, and a new cork holds only
    /// later writes. Setting the cork must exempt earlier writes because they may still be in the
    /// socket pair when the option arrives, and so reach the stack only after it is corked.
    pub fn is_flushed_by(&self, option: SocketOption) -> bool {
        let is_corked = (self.get(IPPROTO_TCP, libc::TCP_CORK)).is_some_and(|value| value != 0);
        match (option.level, option.name) {
            (IPPROTO_TCP, libc::TCP_CORK) => (option.value != 0) != is_corked,
            (IPPROTO_TCP, libc::TCP_NODELAY) => option.value != 0 && is_corked,
            _ => false,
        }
    }

    /// The options that the stack's TCP implements.
    pub fn for_tcp(&self) -> tcp::Options {
        let positive = |level, name| {
            u32::try_from(self.get(level, name)?)
                .ok()
                .filter(|&value| value > 0)
        };
        let tcp = |name| positive(IPPROTO_TCP, name);
        let seconds = |name| tcp(name).map(|seconds| Duration::from_secs(seconds.into()));
        let defaults = KeepAlive::default();

        let mut options = tcp::Options::default();
        options.no_delay = tcp(libc::TCP_NODELAY).is_some();
        options.keep_alive = positive(SOL_SOCKET, libc::SO_KEEPALIVE).map(|_| KeepAlive {
            idle: seconds(libc::TCP_KEEPIDLE).unwrap_or(defaults.idle),
            interval: seconds(libc::TCP_KEEPINTVL).unwrap_or(defaults.interval),
            probes: tcp(libc::TCP_KEEPCNT).unwrap_or(defaults.probes),
        });
        options.user_timeout =
            tcp(libc::TCP_USER_TIMEOUT).map(|millis| Duration::from_millis(millis.into()));
        options.max_segment = tcp(libc::TCP_MAXSEG).and_then(|bytes| bytes.try_into().ok());
        // The value is an index into `SocketOption::ALGORITHMS`: 0 is CUBIC and 1 is Reno. The
        // closure `tcp` turns 0 into `None`.
        options.congestion =
            tcp(libc::TCP_CONGESTION).map_or(Algorithm::Cubic, |_| Algorithm::NewReno);
        // Linux buffers twice the requested size. Here the stack buffers the requested size, and
        // the Unix socket pair to the program provides the other half of that total.
        options.send_buffer = self.send_buffer();
        options.receive_buffer = self.receive_buffer();
        options.window_clamp = tcp(libc::TCP_WINDOW_CLAMP).and_then(NonZero::new);
        options.cork = tcp(libc::TCP_CORK).is_some();
        options.delay_first_acks = self.get(IPPROTO_TCP, libc::TCP_QUICKACK) == Some(0);
        options.syn_retries =
            tcp(libc::TCP_SYNCNT).and_then(|count| NonZero::new(count.try_into().ok()?));
        // In Linux, 0 means the default and a negative value means no wait.
        options.fin_wait_2_seconds = (self.get(IPPROTO_TCP, libc::TCP_LINGER2))
            .filter(|&seconds| seconds != 0)
            .map(|seconds| seconds.clamp(0, MAX_FIN_WAIT_2_SECONDS) as u8);
        options.defer_accept_seconds =
            tcp(libc::TCP_DEFER_ACCEPT).and_then(|seconds| NonZero::new(seconds.try_into().ok()?));
        // The rate is unsigned, and its largest value means no limit.
        options.max_pacing_rate = (self.get(SOL_SOCKET, libc::SO_MAX_PACING_RATE))
            .and_then(|rate| NonZero::new(rate.cast_unsigned()))
            .filter(|&rate| rate != NonZero::<u32>::MAX);
        options.thin_linear_timeouts = tcp(libc::TCP_THIN_LINEAR_TIMEOUTS).is_some();
        options.unsent_limit = tcp(libc::TCP_NOTSENT_LOWAT).and_then(NonZero::new);
        options.ip = self.for_ip();
        options
    }

    /// The options that the stack's own IPv4 implements.
    fn for_ip(&self) -> IpOptions {
        let byte = |name| u8::try_from(self.get(libc::IPPROTO_IP, name)?).ok();
        IpOptions {
            type_of_service: byte(libc::IP_TOS).unwrap_or(0),
            time_to_live: byte(libc::IP_TTL).and_then(NonZero::new),
            dont_fragment: (self.get(libc::IPPROTO_IP, libc::IP_MTU_DISCOVER))
                .and_then(SocketOption::dont_fragment),
        }
    }
}

fn set_receive_low_water_mark(socket: &Descriptor, bytes: libc::c_int) -> io::Result<()> {
    let (value, len) = ((&raw const bytes).cast(), size_of_val(&bytes) as _);
    // SAFETY: the pointer and the length describe `bytes`, which the kernel only reads.
    Errno::result(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            SOL_SOCKET,
            libc::SO_RCVLOWAT,
            value,
            len,
        )
    })?;
    Ok(())
}
