//! Sends seeded random commands to us and to real Redis, and compares the replies, the keyspace
//! events, the final data, and the data of replicas in both directions.
//!
//! `DIFFERENTIAL_SEEDS=1..5000` runs more seeds than usual, and `7..8` replays one.

mod data;
mod grammar;
mod judge;
mod rig;
mod table;
mod wire;

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use grammar::{Family, GRAMMAR, spell};
use rig::{Rig, Script};
use wire::Reply;

use crate::harness::Product;

const REQUESTS: usize = 250;

#[test]
#[ignore = "needs Redis 7.0, 7.2 and 8"]
fn the_commands_of_redis_7_behave_as_there() {
    use Product::{Redis7, Redis8, Redis72};
    let families = Vec::from_iter(GRAMMAR.families.iter().filter(|family| !family.needs_redis_8()));
    compare(Rig::start(Redis72, &[Redis72, Redis8]), &families, seeds(0..96));
    compare(Rig::start(Redis72, &[Redis7]), &families, seeds(96..144));
}

#[test]
#[ignore = "needs Redis 8"]
fn later_commands_behave_as_in_redis_8() {
    let families = GRAMMAR.families.iter().filter(|family| family.needs_redis_8());
    compare(
        Rig::start(Product::Redis8, &[Product::Redis8]),
        &Vec::from_iter(families),
        seeds(0..24),
    );
}

/// How a script went wrong.
struct Difference {
    /// The command, or the part of the final data.
    topic: String,
    report: String,
}

impl Difference {
    fn new<'a>(
        topic: &str,
        what: &str,
        replies: impl Iterator<Item = (String, &'a Reply)>,
    ) -> Self {
        let lines = replies.map(|(name, reply)| format!("\n  {name:>18}: {reply:?}"));
        Self { topic: topic.to_owned(), report: format!("{what}{}", String::from_iter(lines)) }
    }
}

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("DIFFERENTIAL_SEEDS") else { return default };
    let range = text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    range.expect("DIFFERENTIAL_SEEDS is a range such as 1..100")
}

/// Runs every seed, and reports the first difference on each topic.
fn compare(mut rig: Rig, families: &[&Family], seeds: Range<u64>) {
    let (mut reports, mut compared) = (BTreeMap::new(), 0);
    for seed in seeds.clone() {
        let script = script(seed, families);
        match rig.run(&script) {
            Ok(requests) => compared += requests,
            Err(difference) if reports.contains_key(&difference.topic) => {}
            Err(difference) => {
                let (Script { protocol, packing, requests }, Difference { topic, report }) =
                    shrink(&mut rig, script, difference);
                let lines = String::from_iter(requests.iter().map(|r| format!("  {}\n", spell(r))));
                let heading = format!("DIFFERENTIAL_SEEDS={seed}..{}", seed + 1);
                reports.insert(topic, format!("{heading}, RESP{protocol}, packing {packing}:\n{lines}differs: {report}\n\n"));
            }
        }
    }
    assert!(reports.is_empty(), "\n{}", String::from_iter(reports.into_values()));
    println!("compared {compared} requests");
    let seeds = seeds.count();
    assert!(seeds < 20 || compared > seeds * REQUESTS / 2, "most requests were left out");
}

/// Mostly commands of one family, so that they meet values of their type, and some of any other.
fn script(seed: u64, families: &[&Family]) -> Script {
    let mut random = Rng::with_seed(seed);
    let main = families[seed as usize % families.len()];
    let others = Vec::from_iter(families.iter().filter(|family| family.name != "databases"));
    let stray_percent = if main.name == "keys" { 60 } else { 10 };
    let mut request = |_| {
        let strays = random.u8(..100) < stray_percent;
        if strays { random.choice(&others).unwrap() } else { main }.request(&mut random)
    };
    let requests = (0..REQUESTS).map(&mut request).collect();
    let (protocol, packing) = (random.choice(["2", "3"]), random.choice(["3", "128"]));
    Script { protocol: protocol.unwrap(), packing: packing.unwrap(), requests }
}

/// Leaves out ever smaller runs of requests, as long as the difference remains.
fn shrink(rig: &mut Rig, mut script: Script, mut difference: Difference) -> (Script, Difference) {
    for run in (0..REQUESTS.ilog2() + 1).rev().map(|power| 1 << power) {
        for start in (0..script.requests.len()).step_by(run).rev() {
            let mut shorter = script.clone();
            shorter.requests.drain(start..script.requests.len().min(start + run));
            if let Err(again) = rig.run(&shorter)
                && again.topic == difference.topic
            {
                (script, difference) = (shorter, again);
            }
        }
    }
    (script, difference)
}
