//! What a program may ask or change about a socket that it has.

use std::time::Duration;

use ipxcontrol::{Address, Failure, Names, Setting, SocketKey, StreamInfo};
use ipxstack::tcp::{Info, State};
use socket2::Socket;

use super::datagram::Peer;
use super::listener_id::ListenerId;
use super::{Body, Context, Handle, Sockets, spx};

fn wrong_kind() -> Failure {
    Failure::new(
        libc::EOPNOTSUPP,
        "that cannot be done with this kind of socket",
    )
}

impl Sockets {
    pub fn names(&mut self, cx: &mut Context, key: SocketKey, user: u32) -> Result<Names, Failure> {
        let entry = self.find(key, user)?;
        let (local, remote) = match &entry.body {
            Body::Stream(stream) => (
                None,
                (cx.stack.tcp().status(stream.id) == Ok(true)).then_some(stream.remote),
            ),
            Body::Spx(stream) => {
                let info = cx
                    .stack
                    .spx()
                    .info(stream.id)
                    .filter(|info| info.state != ipxstack::spx::State::Connecting);
                (None, info.map(|info| spx::address(info.remote)))
            }
            Body::Listener(_) => (None, None),
            Body::Datagram(datagram) => match datagram.peer {
                Peer::Anyone => (None, None),
                Peer::Stack(_, remote) | Peer::Kernel(remote) => {
                    (datagram.source(cx, entry.kernel.as_ref()), Some(remote))
                }
            },
        };
        Ok(Names { local, remote })
    }

    pub fn associate(
        &mut self,
        cx: &mut Context,
        key: SocketKey,
        user: u32,
        remote: Option<Address>,
    ) -> Result<(), Failure> {
        let Body::Datagram(datagram) = &mut self.find(key, user)?.body else {
            return Err(wrong_kind());
        };
        let (old, result, new) = (datagram.id, datagram.associate(cx, remote), datagram.id);
        let index = self.by_key[&key];
        self.by_handle.remove(&Handle::Datagram(old));
        self.by_handle.insert(Handle::Datagram(new), index);
        result.inspect(|()| self.entrust(cx, index))
    }

    pub fn set_option(
        &mut self,
        cx: &mut Context,
        key: SocketKey,
        user: u32,
        setting: Setting,
    ) -> Result<(), Failure> {
        match &mut self.find(key, user)?.body {
            Body::Stream(stream) => {
                stream.options.set(setting)?;
                cx.stack
                    .tcp()
                    .set_options(stream.id, stream.options.for_tcp());
            }
            Body::Listener(listener) => {
                listener.options.set(setting)?;
                if let ListenerId::Tcp(id) = listener.id {
                    cx.stack
                        .tcp()
                        .set_listener_options(id, listener.options.for_tcp());
                }
            }
            Body::Spx(stream) => stream.options.set(setting)?,
            Body::Datagram(_) => return Err(wrong_kind()),
        }
        self.entrust(cx, self.by_key[&key]);
        Ok(())
    }

    pub fn option(
        &mut self,
        key: SocketKey,
        user: u32,
        level: i32,
        name: i32,
    ) -> Result<Option<i32>, Failure> {
        match &self.find(key, user)?.body {
            Body::Stream(stream) => Ok(stream.options.get(level, name)),
            Body::Spx(stream) => Ok(stream.options.get(level, name)),
            Body::Listener(listener) => Ok(listener.options.get(level, name)),
            Body::Datagram(_) => Err(wrong_kind()),
        }
    }

    pub fn borrow_kernel(&mut self, key: SocketKey, user: u32) -> Result<Socket, Failure> {
        let kernel = self
            .find(key, user)?
            .kernel
            .as_ref()
            .ok_or_else(wrong_kind)?;
        Ok(kernel.socket.try_clone()?)
    }

    pub fn info(
        &mut self,
        cx: &mut Context,
        key: SocketKey,
        user: u32,
    ) -> Result<StreamInfo, Failure> {
        let Body::Stream(stream) = &self.find(key, user)?.body else {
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

/// The numbers of `netinet/tcp.h`.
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
