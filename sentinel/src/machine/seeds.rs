//! `sentinel-seeds`: hellos also go to these addresses, so sentinels can meet without any node.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use standfast_core::address::Address;

use super::context::Task;
use super::link::Purpose;
use super::{GroupName, Sentinel};
use crate::config::Policy;

const MAX_SEEDS: usize = 64;
const PING_PERIOD: Duration = Duration::from_secs(1);

impl Sentinel {
    /// Takes the addresses that the seeds stand for at present.
    pub fn handle_seeds(&mut self, now: Instant, addresses: BTreeSet<Address>) {
        self.set_time(now);
        // No group can have this name, so the links stay when a group lets go of them.
        let (ctx, user) = (&mut self.ctx, GroupName::from(""));
        let acquire = |address| ctx.acquire(address, Purpose::Peer);
        let links: Vec<_> = addresses.into_iter().take(MAX_SEEDS).map(acquire).collect();
        links.iter().for_each(|&link| ctx.tune(link, &user, &Policy::new(1), PING_PERIOD));
        for link in std::mem::replace(&mut ctx.seeds, links) {
            if !ctx.seeds.contains(&link) {
                ctx.release(link, &user);
            }
        }
        self.groups.keys().for_each(|name| ctx.wake(Task::Group(name.clone())));
        self.run_due_tasks();
    }
}
