//! The things that go wrong, drawn at random.

use std::time::Duration;

use fastrand::Rng;

use crate::network::{Host, Network, Quality};

/// One step of a fault schedule.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// The process dies, and keeps only what it had on disk.
    Crash(Host),
    /// The process starts again, after a crash if it was running.
    Restart(Host),
    /// These hosts reach only each other.
    Partition(Vec<Host>),
    /// The host hears the others, but they do not hear it.
    Mute(Host),
    /// Packets from the first host do not reach the second.
    Cut(Host, Host),
    /// The connections between two hosts break.
    Reset(Host, Host),
    Degrade(Quality),
    Heal,
}

impl Fault {
    pub(crate) fn random(rng: &mut Rng, hosts: usize) -> Self {
        let (a, b) = (rng.usize(..hosts), rng.usize(..hosts));
        match rng.u8(..12) {
            0 | 1 => Self::Crash(a),
            2 | 3 => Self::Restart(a),
            4 => Self::Partition(vec![a]),
            5 => Self::Partition((0..hosts).filter(|_| rng.bool()).collect()),
            6 => Self::Mute(a),
            7 => Self::Cut(a, b),
            8 => Self::Reset(a, b),
            9 => Self::Degrade(Quality {
                max_delay: Duration::from_millis(rng.u64(1..300)),
                loss: rng.f64() * 0.3,
            }),
            _ => Self::Heal,
        }
    }

    /// Does the network's part. For a crash or a restart, the caller sees to the process.
    pub(crate) fn apply<M>(&self, network: &mut Network<M>, hosts: usize) {
        match *self {
            Self::Crash(host) => network.stop(host),
            Self::Restart(host) => {
                network.stop(host);
                network.start(host);
            }
            Self::Partition(ref side) => network.isolate(side, hosts),
            Self::Mute(host) => (0..hosts).for_each(|other| network.cut(host, other)),
            Self::Cut(from, to) => network.cut(from, to),
            Self::Reset(a, b) => network.reset(a, b),
            Self::Degrade(quality) => network.quality = quality,
            Self::Heal => network.heal(),
        }
    }
}
