//! An impaired link between two bridges.

use std::io::PipeWriter;
use std::thread::JoinHandle;

use super::{Impairment, LinkStats, Port, forward};
use crate::Lan;

/// A thread that forwards every frame between two bridges, until this value is dropped.
pub struct Cable {
    /// The name of the TAP device on each bridge.
    pub devices: [String; 2],
    /// Closing this pipe stops the thread.
    running: PipeWriter,
    thread: JoinHandle<[LinkStats; 2]>,
}

impl Cable {
    /// Joins two bridges of `lan`'s namespace.
    pub fn join(lan: &Lan, bridges: [&str; 2], impairment: Impairment) -> Self {
        let ports = bridges.map(|bridge| Port {
            // Forward every frame. By default a port forwards only TCP.
            filter: |_| true,
            ..Port::new(lan.add_tap_on(bridge), None)
        });
        let (stop, running) = std::io::pipe().unwrap();
        Self {
            devices: ports.each_ref().map(|end| end.device.name().into()),
            running,
            thread: std::thread::spawn(move || forward(ports, impairment, &stop)),
        }
    }

    /// Stops forwarding, and returns the statistics for the frames from each bridge.
    pub fn finish(self) -> [LinkStats; 2] {
        drop(self.running);
        self.thread.join().unwrap()
    }
}
