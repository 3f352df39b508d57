//! Handles the requests that read a socket's state or set its options.

use std::net::SocketAddr;
use std::time::Duration;

use ipxcontrol::{
    Address, Attachments, Description, Failure, Header, SocketKey, SocketOption, SocketOptions,
    StreamInfo,
};
use ipxstack::tcp::{Info, State};

use super::Sockets;
use super::stack_socket::StackSocket;
use crate::context::Context;
use crate::sockets::listener::id::ListenerId;

fn wrong_kind() -> Failure {
    Failure::new(
        libc::EOPNOTSUPP,
        "that cannot be done with this kind of socket",
    )
}

impl Sockets {
    pub fn describe(
        &self,
        cx: &mut Context,
        key: SocketKey,
        user: u32,
    ) -> Result<Description, Failure> {
        Ok(self.entries[self.find(key, user)?].describe(cx))
    }

    /// Passes a DNS response to a program's UDP socket, as a datagram from `server`. Like any
    /// datagram, it is lost if the socket is full or has been closed.
    pub fn deliver_dns_response(
        &self,
        key: SocketKey,
        user: u32,
        server: SocketAddr,
        response: &[u8],
    ) {
        if let Ok(index) = self.find(key, user) {
            let header = Header::with_remote(Address::Ip(server));
            let _ = self.entries[index]
                .pair
                .send([&header.to_bytes(key), response]);
        }
    }

    /// Stores `option`, and applies it to the Unix socket pair and to the stack's socket.
    pub fn set_option(
        &mut self,
        cx: &mut Context,
        key: SocketKey,
        user: u32,
        option: SocketOption,
        mut attachments: Attachments,
    ) -> Result<(), Failure> {
        // If the key is unknown, the connection has ended. The program may still hold the socket,
        // so store the option for it to read back.
        if !self.by_key.contains_key(&key) {
            let mut options = self.closed_options.get(user, key);
            options.set(option)?;
            self.closed_options.insert(user, key, options);
            return Ok(());
        }
        let index = self.find(key, user)?;
        let entry = &mut self.entries[index];
        let flushes = entry.options.is_flushed_by(option);
        if let StackSocket::Listener(listener) = &mut entry.stack_socket {
            listener.keep_inherited_options(cx, &entry.options);
        }
        entry.options.set(option)?;
        entry.size_buffers();
        // With `SO_LINGER` 0, the program's `close` must reset the connection, and its `shutdown`
        // must not. A request that sets `SO_LINGER` to 0 therefore carries a *probe*, a spare
        // socket in the program's network namespace. `is_program_end_open` uses the probe to tell
        // the two calls apart. An accepted connection needs no probe, because the daemon created
        // its pair, in the daemon's own namespace.
        if entry.stack_socket.is_outgoing() {
            entry.pair.take_probe(&mut attachments);
        }
        if let StackSocket::Datagram(datagram) = &mut entry.stack_socket {
            datagram.set_shared(cx, entry.options.shares_port());
        }
        let (tcp, options) = (cx.stack.tcp(), entry.tcp_options());
        match &entry.stack_socket {
            StackSocket::Tcp(stream) => {
                tcp.set_options(stream.id, options);
                // `flushes` means that this option exempts the program's earlier writes from
                // `TCP_CORK`. Some of that data may still be in the pair, so exempt it too.
                if flushes {
                    tcp.push(stream.id, stream.sentinel.data_len(&entry.pair.socket));
                }
                if (option.level, option.name) == (libc::IPPROTO_TCP, libc::TCP_QUICKACK) {
                    tcp.set_quick_ack(stream.id, option.value != 0);
                }
            }
            StackSocket::Listener(listener) => {
                if let ListenerId::Tcp(id) = listener.id {
                    tcp.set_listener_options(id, options);
                }
            }
            _ => {}
        }
        self.send_to_keeper(cx, index);
        self.wake(index);
        Ok(())
    }

    /// Handles [`Request::Urgent`](ipxcontrol::Request): marks as urgent the last of the `upcoming`
    /// bytes that the program is about to write. `None` withdraws the mark.
    pub fn set_urgent(
        &self,
        cx: &mut Context,
        key: SocketKey,
        user: u32,
        upcoming: Option<u32>,
    ) -> Result<(), Failure> {
        let entry = &self.entries[self.find(key, user)?];
        let StackSocket::Tcp(stream) = &entry.stack_socket else {
            return Err(wrong_kind());
        };
        let in_pair = stream.sentinel.data_len(&entry.pair.socket);
        let upcoming = upcoming.map(|len| in_pair.saturating_add(len as usize));
        cx.stack.tcp().set_urgent(stream.id, upcoming);
        Ok(())
    }

    /// Handles [`Request::UsesMsgMore`](ipxcontrol::Request): the program writes with `MSG_MORE`,
    /// so this turns Nagle's algorithm off.
    pub fn record_msg_more(
        &mut self,
        cx: &mut Context,
        key: SocketKey,
        user: u32,
    ) -> Result<(), Failure> {
        let index = self.find(key, user)?;
        let entry = &mut self.entries[index];
        let StackSocket::Tcp(stream) = &mut entry.stack_socket else {
            return Err(wrong_kind());
        };
        stream.uses_msg_more = true;
        let id = stream.id;
        cx.stack.tcp().set_options(id, entry.tcp_options());
        Ok(())
    }

    pub fn options(
        &mut self,
        cx: &mut Context,
        key: SocketKey,
        user: u32,
    ) -> Result<SocketOptions, Failure> {
        if !self.by_key.contains_key(&key) {
            return Ok(self.closed_options.get(user, key).to_message());
        }
        let entry = &self.entries[self.find(key, user)?];
        let mut options = entry.options.clone();
        // As in Linux, `TCP_QUICKACK` reports whether ACKs are currently sent without delay. That
        // depends on the traffic, and not only on what the program set.
        if let StackSocket::Tcp(stream) = &entry.stack_socket {
            options.set(SocketOption {
                level: libc::IPPROTO_TCP,
                name: libc::TCP_QUICKACK,
                value: cx.stack.tcp().is_quick_ack(stream.id).into(),
            })?;
        }
        Ok(options.to_message())
    }

    pub fn info(
        &mut self,
        cx: &mut Context,
        key: SocketKey,
        user: u32,
    ) -> Result<StreamInfo, Failure> {
        // Serve the socket first, so that the answer reflects the program's earlier writes and
        // shutdowns.
        let index = self.find(key, user)?;
        self.entries[index].pair.poll_hang_up();
        self.entries[index].pair.readable = true;
        self.serve_one(cx, index);
        let StackSocket::Tcp(stream) = &self.entries[self.find(key, user)?].stack_socket else {
            return Err(wrong_kind());
        };
        cx.stack
            .tcp()
            .info(stream.id)
            .map(stream_info)
            .ok_or_else(wrong_kind)
    }
}

fn stream_info(info: Info) -> StreamInfo {
    let micros = |time: Duration| time.as_micros() as u32;
    StreamInfo {
        state: linux_state(info.state),
        timestamps: info.timestamps,
        sack: info.sack,
        window_scale: info.window_scale,
        mss: info.mss as u32,
        rto: micros(info.rto),
        rtt: micros(info.rtt),
        rtt_var: micros(info.rtt_var),
        min_rtt: micros(info.min_rtt),
        cwnd: info.cwnd as u32,
        ssthresh: info.ssthresh.map(|bytes| bytes as u32),
        in_flight: info.send_queue.saturating_sub(info.unsent) as u32,
        unsent: info.unsent as u32,
        send_window: info.send_window as u32,
        receive_window: info.receive_window as u32,
        retransmits: info.retransmits as u32,
        segments_in: info.segments_in as u32,
        segments_out: info.segments_out as u32,
        bytes_acked: info.bytes_acked,
        bytes_received: info.bytes_received,
    }
}

/// The number that Linux gives `state` in `netinet/tcp.h`.
fn linux_state(state: State) -> u8 {
    match state {
        State::Established => 1,
        State::SynSent => 2,
        State::SynReceived => 3,
        State::FinWait1 => 4,
        State::FinWait2 => 5,
        State::TimeWait => 6,
        State::Closed => 7,
        State::CloseWait => 8,
        State::LastAck => 9,
        State::Listen => 10,
        State::Closing => 11,
    }
}
