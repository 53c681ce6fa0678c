//! What a large cluster costs, and how soon it forms and recovers.
//! `docs/reference/scaling.md` has results.

use std::time::Duration;

use standfast_bus::Bus;
use standfast_core::id::{Epoch, Id};
use standfast_core::slot::Slot;

use super::world::{World, slots};

/// How often a condition is looked at, which is the precision of each time.
const STEP: Duration = Duration::from_millis(50);

/// `SIM_NODES=1000 cargo test --release --test simulator scale -- --ignored --nocapture`
#[test]
#[ignore = "reads the CPU time from Linux's /proc, and is slow at its real size"]
fn a_large_cluster_forms_and_replaces_a_fifth_of_its_masters_at_once() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (size, timeout) = (setting("SIM_NODES", 30), setting("SIM_TIMEOUT_MS", 15_000));
    let (shards, timeout) = (size / 2, Duration::from_millis(timeout as u64));
    let mut run = Run { world: World::strangers_with(1, shards * 2, timeout), shards, timeout };
    println!("\n{size} nodes, with a timeout of {timeout:?}");
    println!(
        "phase           seconds  KB/node/s  messages/node/s  CPU ms/node/s  CPU us/message  KB/message"
    );
    run.measure("forming", Run::form);
    run.world.run_for(timeout / 2);
    run.measure("idle", |run| run.world.run_for(timeout / 2));
    for (phase, victims) in [("one master", 0..1), ("a fifth", 1..1 + shards / 5)] {
        let took = run.measure(phase, |run| run.fail(victims.collect()));
        assert!(took <= timeout + Duration::from_secs(2), "{phase} took {took:?}");
    }
}

struct Run {
    world: World,
    shards: usize,
    timeout: Duration,
}

impl Run {
    /// Every node is introduced to the first, and gossip does the rest.
    fn form(&mut self) {
        let (shards, world) = (self.shards, &mut self.world);
        let size = world.hosts.len();
        for host in 0..size {
            let epoch = Epoch(host as u64 + 1);
            world.operate(host, |bus, now| bus.set_config_epoch(now, epoch)).unwrap();
        }
        for shard in 0..shards {
            let share = slots(shard * Slot::COUNT / shards, (shard + 1) * Slot::COUNT / shards - 1);
            world.operate(shard, |bus, now| bus.add_slots(now, &share)).unwrap();
        }
        (1..size).for_each(|host| world.meet(host, 0));
        self.wait("all have met", |world| {
            world.buses().all(|bus| bus.is_up() && bus.nodes().len() == size)
        });
        for host in shards..size {
            let master = self.world.hosts[host - shards].id;
            self.wait("the master is known", |world| world.bus(host).node(master).is_some());
            self.world.operate(host, |bus, now| bus.replicate(now, master, false)).unwrap();
        }
        self.wait("all agree", World::is_settled);
    }

    /// The masters fall silent, without closing a connection, so that only the timeout tells.
    fn fail(&mut self, victims: Vec<usize>) {
        let (world, size) = (&mut self.world, self.shards * 2);
        world.network.isolate(&victims, size);
        victims.iter().for_each(|&host| world.inflict(&crate::faults::Fault::Crash(host)));
        let heirs: Vec<Id> =
            victims.iter().map(|host| world.hosts[host + self.shards].id).collect();
        let knows =
            |bus: &Bus| heirs.iter().all(|&id| bus.node(id).is_some_and(|it| it.is_voter()));
        self.wait("all serve again", |world| world.buses().all(|bus| bus.is_up() && knows(bus)));
    }

    fn wait(&mut self, what: &str, condition: impl Fn(&World) -> bool) {
        let limit = self.world.network.now() + self.timeout * 10;
        while !condition(&self.world) {
            assert!(self.world.network.now() < limit, "gave up waiting until {what}");
            self.world.run_for(STEP);
        }
    }

    fn measure(&mut self, phase: &str, work: impl FnOnce(&mut Self)) -> Duration {
        self.world.traffic = Some(Default::default());
        let (start, cpu_at_start) = (self.world.network.now(), cpu_seconds());
        work(self);
        let (took, cpu) = (self.world.network.now() - start, cpu_seconds() - cpu_at_start);
        let traffic = self.world.traffic.unwrap_or_default();
        let (messages, kilobytes) = (traffic.messages as f64, traffic.bytes as f64 / 1e3);
        let node_seconds = self.world.buses().count() as f64 * took.as_secs_f64();
        println!(
            "{phase:<14} {:>8.2} {:>10.1} {:>16.1} {:>14.3} {:>15.1} {:>11.1}",
            took.as_secs_f64(),
            kilobytes / node_seconds,
            messages / node_seconds,
            cpu * 1e3 / node_seconds,
            cpu * 1e6 / messages,
            kilobytes / messages,
        );
        took
    }
}

/// What this thread has used, for the buses and for the simulation around them.
fn cpu_seconds() -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>()
        / TICKS_PER_SECOND
}
