//! The faults that the soak injects.

use nix::sys::signal::Signal;

use super::network::{NAMES, Network, ROUTER};
use crate::Run;

/// A kind of fault. Each round injects every kind once.
#[derive(Clone, Copy)]
pub enum Fault {
    /// Kills every client program that is running.
    KillClients,
    /// Kills one of beta's two nginx servers, and starts another.
    KillServer,
    /// Detaches a cable from its bridge. Frames are lost, but no node sees a link go down.
    PullCable,
    /// Takes a TAP device of a host or of the router down, and brings it up again.
    DownDevice,
    /// Deletes a TAP device of a host or of the router.
    DeleteDevice,
    /// Stops gamma's daemon with this signal, and starts another.
    Restart(Signal),
}

impl Fault {
    /// The faults of round `number`, in random order. The restart's signal alternates by round.
    pub fn round(number: u64, random: &mut fastrand::Rng) -> [Self; 6] {
        let signal = [Signal::SIGKILL, Signal::SIGTERM][number as usize % 2];
        let mut round = [
            Self::KillClients,
            Self::KillServer,
            Self::PullCable,
            Self::DownDevice,
            Self::DeleteDevice,
            Self::Restart(signal),
        ];
        random.shuffle(&mut round);
        round
    }

    /// Injects the fault, and then repairs it. `pause(n)` waits for `n` ticks of half a second.
    pub fn inject(
        self,
        network: &Network,
        random: &mut fastrand::Rng,
        pause: &mut impl FnMut(u32),
    ) {
        // The hosts have the indexes below the router's.
        let (host, ticks) = (random.usize(..ROUTER), random.u32(0..5));
        let (bridge, cable_device) = (NAMES[host], &network.cables[host].devices[0]);
        // The host's TAP device, such as `beta0`, or the router's device for it, `to-beta0`.
        let device = format!("{}{bridge}0", ["", "to-"][random.usize(..2)]);
        let ip = |rest: String| {
            drop(
                network
                    .lan
                    .host
                    .shell(&format!("ip link {rest}"))
                    .succeeds(),
            )
        };
        let counters = &network.fault_counters;
        counters.any.during(|| match self {
            // Each flow sees the counter change, and kills its own client.
            Self::KillClients => counters.clients.during(|| ()),
            Self::KillServer => counters.victim.during(|| network.replace_victim()),
            Self::PullCable => {
                ip(format!("set {cable_device} nomaster"));
                pause(ticks + 1);
                ip(format!("set {cable_device} master {bridge}"));
            }
            Self::DownDevice => {
                ip(format!("set {device} down"));
                pause(ticks);
                ip(format!("set {device} up"));
            }
            // The daemon recreates the device by itself.
            Self::DeleteDevice => ip(format!("delete {device}")),
            Self::Restart(signal) => {
                (counters.gamma).during(|| network.restart_gamma(signal, || pause(ticks)));
            }
        });
    }
}
