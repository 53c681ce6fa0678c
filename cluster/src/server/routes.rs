//! Decides whether a command runs here, or where its client is sent.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use standfast_bus::{Bus, Coverage, Endpoint, Node, SlotMap, SlotSet, Transfer};
use standfast_core::command::{Error, Flags, Result};
use standfast_core::id::Id;
use standfast_core::settings::{Config, EndpointType, Settings};
use standfast_core::slot::Slot;
use standfast_node::Route;

const DOWN: Error = Error::fixed("CLUSTERDOWN The cluster is down");
const DOWN_FOR_WRITES: Error =
    Error::fixed("CLUSTERDOWN The cluster is down and only accepts read commands");
const UNSERVED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");
const TRY_AGAIN: Error = Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot");

/// The routing table that commands read. It changes only while no command is running.
pub(super) struct Router {
    /// The fast path: a bit for each slot that this node owns, that is not moving key by key, and
    /// whose cluster is up.
    served_here: [AtomicU8; SlotSet::BITMAP_LEN],
    routes: ArcSwap<Routes>,
}

/// The bus's view of the slots at one moment.
pub(super) struct Routes {
    pub(super) up: bool,
    pub(super) coverage: Coverage,
    /// The first slot that the records of two shards list.
    pub(super) disputed: Option<Slot>,
    me: Id,
    /// This node, or its master.
    shard_master: Id,
    /// The slots that this node claims, as far as its record allows.
    mine: SlotSet,
    owners: SlotMap<Id>,
    transfers: BTreeMap<Slot, Transfer>,
    /// Where each master listens, and its hostname.
    masters: HashMap<Id, (Endpoint, String)>,
}

impl Router {
    pub(super) fn new(routes: Routes) -> Self {
        Self {
            served_here: routes.served_here().map(AtomicU8::new),
            routes: ArcSwap::from_pointee(routes),
        }
    }

    pub(super) fn install(&self, routes: Arc<Routes>) {
        self.served_here
            .iter()
            .zip(routes.served_here())
            .for_each(|(cell, bits)| cell.store(bits, Relaxed));
        self.routes.store(routes);
    }

    pub(super) fn routes(&self) -> Guard<Arc<Routes>> {
        self.routes.load()
    }

    #[inline]
    pub(super) fn route(&self, request: Route<'_>, config: &Config) -> Result {
        let slot = request.slot.index();
        if self.served_here[slot / 8].load(Relaxed) & (1 << (slot % 8)) != 0 {
            return Ok(());
        }
        self.routes().decide(request, &config.load())
    }
}

impl Routes {
    pub(super) fn of(bus: &Bus) -> Self {
        let named = |node: &Node| (node.id, (node.endpoint, node.hostname.clone()));
        let claimed = &bus.myself().slots;
        Self {
            up: bus.is_up(),
            coverage: bus.coverage(),
            disputed: bus.disputed_slots().and_then(|slots| slots.slots().next()),
            me: bus.myself().id,
            shard_master: bus.my_head().id,
            mine: bus
                .allowed_slots()
                .map_or_else(|| claimed.clone(), |it| claimed.shared_with(&it)),
            owners: bus.owners().clone(),
            transfers: bus.transfers().clone(),
            masters: bus.nodes().iter().filter(|node| node.is_master()).map(named).collect(),
        }
    }

    fn served_here(&self) -> [u8; SlotSet::BITMAP_LEN] {
        let moving = self.transfers.keys().map(|&slot| slot.into()).collect();
        if self.up { self.mine.without(&moving) } else { SlotSet::default() }.to_bitmap()
    }

    /// Whether this node or its master owns a slot.
    pub(super) fn is_in_shard(&self, slot: Slot) -> bool {
        self.owners.get(slot) == Some(self.shard_master)
    }

    fn decide(&self, request: Route<'_>, settings: &Settings) -> Result {
        let Route { slot, flags, is_channel, encrypted, .. } = request;
        let writes = flags.contains(Flags::WRITE);
        let owner = self.owners.get(slot).ok_or(UNSERVED)?;
        match (self.up, is_channel) {
            (true, _) => {}
            (false, true) if settings.cluster_allow_pubsubshard_when_down => {}
            (false, false) if settings.cluster_allow_reads_when_down && writes => {
                return Err(DOWN_FOR_WRITES);
            }
            (false, false) if settings.cluster_allow_reads_when_down => {}
            (false, _) => return Err(DOWN),
        }
        if owner == self.me && !self.mine.contains(slot) {
            return Err(UNSERVED);
        }
        let mut missing = || if is_channel { 0 } else { (request.missing)() };
        match self.transfers.get(&slot) {
            // `MIGRATE` is never redirected while its slot is moving, wherever its keys are.
            Some(_) if flags.contains(Flags::MOVES_KEYS) => Ok(()),
            Some(&Transfer::MigratingTo(target)) if owner == self.me => match missing() {
                0 => Ok(()),
                missing if missing < request.keys => Err(TRY_AGAIN),
                _ => Err(self.redirect("ASK", slot, target, encrypted, settings)),
            },
            Some(Transfer::ImportingFrom(_)) if request.asking => {
                if request.keys > 1 && missing() > 0 { Err(TRY_AGAIN) } else { Ok(()) }
            }
            _ if owner == self.me => Ok(()),
            _ if owner == self.shard_master && !writes && (request.readonly || is_channel) => {
                Ok(())
            }
            _ => Err(self.redirect("MOVED", slot, owner, encrypted, settings)),
        }
    }

    /// The error that wakes a client blocked on `key`, if the key is no longer served here.
    pub(super) fn redirect_blocked(
        &self,
        key: &[u8],
        writes: bool,
        encrypted: bool,
        settings: &Settings,
    ) -> Option<Error> {
        // The command was routed here before it blocked, so any `ASKING` or `READONLY` was sent.
        let request = Route {
            slot: Slot::of(key),
            flags: if writes { Flags::WRITE } else { Flags::empty() },
            asking: true,
            readonly: true,
            encrypted,
            is_channel: false,
            keys: 1,
            missing: &mut || 0,
        };
        self.decide(request, settings).err()
    }

    fn redirect(
        &self,
        kind: &str,
        slot: Slot,
        to: Id,
        encrypted: bool,
        settings: &Settings,
    ) -> Error {
        // The target of a migration may have become a replica since.
        let Some((endpoint, hostname)) = self.masters.get(&to) else { return TRY_AGAIN };
        let host = preferred_host(endpoint, hostname, settings.cluster_preferred_endpoint_type);
        let port = endpoint.for_client(encrypted != settings.tls_cluster).port;
        Error::new(format!("{kind} {slot} {}:{port}", host.unwrap_or_default()))
    }
}

/// The name that clients are to use for a node. With none, they use the one they reached us by.
pub(super) fn preferred_host<'a>(
    endpoint: &'a Endpoint,
    hostname: &'a str,
    preference: EndpointType,
) -> Option<&'a str> {
    match preference {
        EndpointType::Ip => Some(endpoint.host.as_str()),
        EndpointType::Hostname => Some(if hostname.is_empty() { "?" } else { hostname }),
        EndpointType::Unknown => None,
    }
}
