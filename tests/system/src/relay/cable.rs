//! A bad cable between two bridges.

use std::io::PipeWriter;
use std::thread::JoinHandle;

use super::{End, Impairment, LinkStats, carry};
use crate::Lan;

/// The thread that carries every frame, until this is dropped.
pub struct Cable {
    /// The device in each bridge.
    pub plugs: [String; 2],
    running: PipeWriter,
    thread: JoinHandle<[LinkStats; 2]>,
}

impl Cable {
    /// Joins two bridges of `lan`'s namespace.
    pub fn join(lan: &Lan, bridges: [&str; 2], impairment: Impairment) -> Self {
        let ends = bridges.map(|bridge| End {
            carries: |_| true,
            ..End::new(lan.add_tap_on(bridge), None)
        });
        let (stop, running) = std::io::pipe().unwrap();
        Self {
            plugs: ends.each_ref().map(|end| end.device.name().into()),
            running,
            thread: std::thread::spawn(move || carry(ends, impairment, &stop)),
        }
    }

    /// Stops, and tells what became of the frames from each bridge.
    pub fn finish(self) -> [LinkStats; 2] {
        drop(self.running);
        self.thread.join().unwrap()
    }
}
