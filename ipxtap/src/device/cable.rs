//! A virtual Ethernet cable between two daemons that run in one process, as in `ipx demo`. It needs
//! no privilege and no device.

use std::collections::VecDeque;
use std::sync::Arc;
use std::{fmt, io};

use mio::{Registry, Token, Waker};
use parking_lot::Mutex;

use super::Device;

/// The most frames that can be queued in one direction.
const CAPACITY: usize = 256;

/// One end of an Ethernet cable between two nodes in this process.
#[derive(Clone)]
pub struct Cable {
    shared: Arc<Mutex<Shared>>,
    /// 0 or 1: this end's index in the arrays of [`Shared`].
    side: usize,
}

struct Shared {
    /// The frames queued for each side.
    frames: [VecDeque<Vec<u8>>; 2],
    wakers: [Option<Waker>; 2],
    observer: Observer,
}

type Observer = Box<dyn FnMut(&[u8]) + Send>;

impl Cable {
    /// Both ends of a new cable. `observer` sees each frame before its receiver does.
    pub fn pair(observer: impl FnMut(&[u8]) + Send + 'static) -> [Self; 2] {
        let shared = Arc::new(Mutex::new(Shared {
            frames: Default::default(),
            wakers: Default::default(),
            observer: Box::new(observer),
        }));
        [0, 1].map(|side| Self {
            shared: shared.clone(),
            side,
        })
    }

    fn wake_other_side(&self, shared: &Shared) -> io::Result<()> {
        shared.wakers[1 - self.side]
            .as_ref()
            .map_or(Ok(()), Waker::wake)
    }
}

impl fmt::Debug for Cable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Cable({})", self.side)
    }
}

impl Device for Cable {
    fn mtu(&self) -> usize {
        1500
    }

    fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        self.shared.lock().wakers[self.side] = Some(Waker::new(registry, token)?);
        Ok(())
    }

    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut shared = self.shared.lock();
        // The sender may be waiting for the room that this read makes.
        if shared.frames[self.side].len() == CAPACITY {
            self.wake_other_side(&shared)?;
        }
        let frame = shared.frames[self.side]
            .pop_front()
            .ok_or(io::ErrorKind::WouldBlock)?;
        buffer[..frame.len()].copy_from_slice(&frame);
        Ok(frame.len())
    }

    fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        let mut shared = self.shared.lock();
        if shared.frames[1 - self.side].len() == CAPACITY {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        (shared.observer)(frame);
        shared.frames[1 - self.side].push_back(frame.to_vec());
        self.wake_other_side(&shared)
    }
}
