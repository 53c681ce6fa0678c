//! Each decision, on a bus that is read from a `nodes.conf`.

use standfast_bus::{NodesConf, Settings, SlotRecord};
use standfast_core::time::UnixMillis;

use super::Action::*;
use super::*;
use crate::server::migration::jobs::{JobState, Operation};
use crate::server::migration::ledger::parse_slots;

const ME: u8 = 1;
const PEER: u8 = 2;
const THIRD: u8 = 3;
const NAME: u8 = 9;

fn id(number: u8) -> Id {
    Id::from_bits([number; 20])
}

fn slots(ranges: &str) -> SlotSet {
    parse_slots(ranges).unwrap()
}

/// Masters and their slots. Each is alone in its shard, and has its number as its config epoch.
fn bus(masters: &[(u8, &str)]) -> Bus {
    let line = |&(number, slots): &(u8, &str)| {
        let (id, flags) = (id(number), if number == ME { "myself,master" } else { "master" });
        format!(
            "{id} 127.0.0.1:700{number}@1700{number} {flags} - 0 0 {number} connected {slots}\n"
        )
    };
    let text = masters.iter().map(line).collect::<String>() + "vars currentEpoch 3 lastVoteEpoch 0";
    let conf = NodesConf::parse(text.as_bytes(), false).unwrap();
    Bus::new(standfast_core::rt::now(), UnixMillis(0), 0, Settings::default(), conf)
}

/// The move of slots 0 to 9 between this node and `PEER`.
fn moving(stage: Stage) -> Move {
    Move { name: id(NAME), slots: slots("0-9"), peer: id(PEER), peer_shard: id(PEER), stage }
}

fn request() -> Request {
    Request { name: id(NAME), sender: id(PEER), slots: slots("0-9"), number: 0 }
}

fn machine(stage: Stage) -> Machine {
    let mut machine = Machine::default();
    machine.restore(format!("v1\n{}", moving(stage)).as_bytes()).unwrap();
    machine
}

/// The actions of one attempt, without those that only operators see. `PEER` gives `answer`, if it
/// is in the cluster.
fn settle(stage: Stage, mut bus: Bus, answer: u64) -> Result<Vec<Action>> {
    let (machine, seen) = (machine(stage), moving(stage));
    let (mut settlement, mut actions) = (Settlement::new(seen.clone()), Vec::new());
    while let Some(action) = settlement.poll_action(machine.ledger(), &bus)? {
        match action {
            ListJob(_) | SetJobState(_) | FailJob(_) | DebugHold(_) | SaveKeys(_) => continue,
            Ask(_) => settlement.handle_answer(
                counterpart(&bus, &seen).map(|it| Answer { from: it.id, number: answer }),
            ),
            LearnOwner(owner, epoch) => {
                bus.learn_owner(standfast_core::rt::now(), owner, epoch, &seen.slots);
            }
            _ => {}
        }
        actions.push(action);
    }
    Ok(actions)
}

#[test]
fn a_target_hides_an_import_then_pins_it_and_takes_a_snapshot_at_its_end() {
    let (mut machine, bus) = (Machine::default(), bus(&[(ME, ""), (PEER, "0-99")]));
    let (name, all) = (id(NAME), || slots("0-9"));
    let receiving = machine.accept(&bus, &request(), false).unwrap();
    let effects = machine.record(name, Some(receiving.clone()));
    assert_eq!(effects, Effects { hidden: all(), migrating: all(), ..Effects::default() });

    let effects = machine.record(name, Some(machine.commit(&receiving).unwrap()));
    assert_eq!(effects, Effects { pinned: all(), migrating: all(), ..Effects::default() });
    assert!(machine.has_unclaimed_import(&bus));
    assert_eq!(machine.record(name, None), Effects { needs_snapshot: true, ..Effects::default() });
}

#[test]
fn a_source_seals_its_slots_until_it_releases_them() {
    let (mut machine, all) = (Machine::default(), || slots("0-9"));
    let offered = || Effects { offered: all(), migrating: all(), ..Effects::default() };
    assert_eq!(machine.record(id(NAME), Some(moving(Stage::Sealed))), offered());
    assert_eq!(machine.sealed(), all());

    let effects = machine.record(id(NAME), Some(moving(Stage::Released(Epoch(7)))));
    let new_owners = vec![(id(PEER), Epoch(7), all())];
    assert_eq!(effects, Effects { new_owners, hidden: all(), ..offered() });
    assert!(machine.sealed().is_empty());
}

#[test]
fn a_note_that_cannot_be_read_leaves_the_ledger_as_it_was() {
    let mut machine = machine(Stage::Sealed);
    assert!(machine.restore(b"v2").is_err());
    assert_eq!(machine.sealed(), slots("0-9"));
}

#[test]
fn an_import_is_refused_unless_the_slots_are_free_and_the_source_is_known() {
    let (idle, free) = (Machine::default(), bus(&[(ME, ""), (PEER, "0-99")]));
    assert!(idle.accept(&free, &request(), true).is_err());
    assert!(idle.accept(&bus(&[(ME, "")]), &request(), false).is_err());
    assert!(idle.accept(&bus(&[(ME, "9"), (PEER, "0-8")]), &request(), false).is_err());
    let busy = machine(Stage::Discarding);
    assert!(busy.accept(&free, &Request { name: id(8), ..request() }, false).is_err());
    assert!(busy.accept(&free, &Request { slots: slots("50-50"), ..request() }, false).is_err());
}

#[test]
fn an_export_stops_when_it_loses_a_slot_or_its_target() {
    let check = |masters| check_export(&bus(masters), &moving(Stage::Sealed));
    assert!(check(&[(ME, "0-9"), (PEER, "")]).is_ok());
    assert!(check(&[(ME, "0-8"), (PEER, "9")]).is_err());
    assert!(check(&[(ME, "0-9")]).is_err());
}

#[test]
fn a_target_that_has_said_no_never_commits() {
    let (mut machine, bus) = (machine(Stage::Receiving), bus(&[(ME, ""), (PEER, "0-99")]));
    let Outcome { is_committed, aborted } = machine.outcome(&bus, &request()).unwrap();
    assert!(!is_committed && aborted.is_some());
    machine.record(id(NAME), aborted);
    assert!(machine.commit(&moving(Stage::Receiving)).is_err());
}

#[test]
fn a_target_that_has_committed_says_yes_even_after_it_has_forgotten_the_move() {
    let yes = Ok(Outcome { is_committed: true, aborted: None });
    let unclaimed = bus(&[(ME, ""), (PEER, "0-99")]);
    assert_eq!(machine(Stage::Committed).outcome(&unclaimed, &request()), yes);
    assert_eq!(Machine::default().outcome(&bus(&[(ME, "0-9"), (PEER, "")]), &request()), yes);
    assert_ne!(Machine::default().outcome(&unclaimed, &request()), yes);
}

#[test]
fn a_master_that_may_have_been_replaced_gives_no_answer() {
    let rejoining = bus(&[(ME, "10-99"), (PEER, "0-9"), (THIRD, "100")]);
    assert_eq!(machine(Stage::Committed).outcome(&rejoining, &request()), Err(UNSURE));
    assert_eq!(machine(Stage::Sealed).is_pending(&rejoining, id(NAME)), Err(UNSURE));
}

#[test]
fn a_move_is_pending_on_its_source_until_it_is_closed() {
    let is_pending = |stage| machine(stage).is_pending(&bus(&[(ME, "0-9")]), id(NAME)).unwrap();
    assert!(is_pending(Stage::Sealed) && is_pending(Stage::Released(Epoch(7))));
    assert!(!is_pending(Stage::Discarding));
}

#[test]
fn an_import_that_has_lost_its_stream_is_discarded() {
    let actions = settle(Stage::Receiving, bus(&[(ME, ""), (PEER, "0-9")]), 0);
    assert_eq!(actions.unwrap(), [Record(Some(moving(Stage::Discarding)))]);
}

#[test]
fn a_committed_target_leaves_the_move_to_a_source_that_knows_of_it() {
    let bus = || bus(&[(ME, ""), (PEER, "0-9")]);
    assert_eq!(settle(Stage::Committed, bus(), 1).unwrap(), [AwaitClose, Ask(Question::Pending)]);

    let (mut settlement, closed) = (Settlement::new(moving(Stage::Committed)), Ledger::default());
    let actions = std::iter::from_fn(|| settlement.poll_action(&closed, &bus()).unwrap());
    let expected = [ListJob(Operation::Import), SetJobState(JobState::Committing), AwaitClose];
    assert_eq!(actions.collect::<Vec<_>>(), expected);
}

#[test]
fn a_committed_target_without_a_source_keeps_the_slots_that_no_other_shard_owns() {
    let discard = |ranges| Record(moving(Stage::Committed).discarding(slots(ranges)));
    let actions = settle(Stage::Committed, bus(&[(ME, ""), (THIRD, "5-9")]), 0).unwrap();
    assert_eq!(actions[2..], [SecureLog, Claim(slots("0-4")), discard("5-9")]);
    let actions = settle(Stage::Committed, bus(&[(ME, ""), (PEER, "0-9")]), 0).unwrap();
    assert_eq!(actions[2..], [discard("0-9")]);
}

#[test]
fn a_sealed_source_releases_the_slots_once_the_target_owns_them() {
    let release = |epoch| Record(Some(moving(Stage::Released(Epoch(epoch)))));
    assert_eq!(
        settle(Stage::Sealed, bus(&[(ME, "0-99"), (PEER, "")]), 7).unwrap(),
        [Ask(Question::Outcome), LearnOwner(id(PEER), Epoch(7)), release(7), TrySaveConf]
    );
    let heard_by_gossip = bus(&[(ME, "10-99"), (PEER, "0-9")]);
    assert_eq!(settle(Stage::Sealed, heard_by_gossip, 0).unwrap(), [release(2), TrySaveConf]);
}

#[test]
fn with_a_record_gossip_neither_ends_a_move_nor_takes_its_keys() {
    let recorded = |masters| {
        let (mut bus, record) = (bus(masters), Some(slots("0-99")));
        let record = SlotRecord { slots: record, ..SlotRecord::default() };
        bus.set_slot_record(standfast_core::rt::now(), Some(record));
        bus
    };
    let claimed_by_peer = &[(ME, "10-99"), (PEER, "0-9")];
    let actions = settle(Stage::Sealed, recorded(claimed_by_peer), 0).unwrap();
    assert_eq!(actions, [Ask(Question::Outcome), Record(None)]);
    let actions = settle(Stage::Committed, recorded(claimed_by_peer), 0).unwrap();
    assert_eq!(actions[2..], [SecureLog, Claim(slots("0-9")), Record(None)]);
    assert_eq!(settle(Stage::Discarding, recorded(claimed_by_peer), 0).unwrap(), [Record(None)]);
}

#[test]
fn a_source_stays_sealed_if_the_targets_claim_is_too_old_to_win() {
    assert_eq!(settle(Stage::Sealed, bus(&[(ME, "0-99"), (PEER, "")]), 1), Err(CHANGED));
}

#[test]
fn a_source_unseals_if_the_target_says_no_or_has_left() {
    for masters in [&[(ME, "0-99"), (PEER, "")][..], &[(ME, "0-99")]] {
        let actions = settle(Stage::Sealed, bus(masters), 0).unwrap();
        assert_eq!(actions, [Ask(Question::Outcome), Record(None)]);
    }
    let actions = settle(Stage::Sealed, bus(&[(ME, "0-4"), (THIRD, "5-9")]), 0).unwrap();
    assert_eq!(actions[1], Record(moving(Stage::Sealed).discarding(slots("5-9"))));
}

#[test]
fn a_source_closes_only_once_its_release_would_survive_a_crash_and_a_failover() {
    let actions = settle(Stage::Released(Epoch(2)), bus(&[(ME, "10-99"), (PEER, "0-9")]), 2);
    let (learn, discard) =
        (LearnOwner(id(PEER), Epoch(2)), Record(Some(moving(Stage::Discarding))));
    assert_eq!(
        actions.unwrap(),
        [SaveConf, SecureLog, AwaitRecord, Ask(Question::Close), learn, discard]
    );
}

#[test]
fn the_keys_of_a_slot_that_this_node_owns_are_never_deleted() {
    let (seen, machine) = (moving(Stage::Discarding), machine(Stage::Discarding));
    let (gone, back) = (bus(&[(ME, ""), (PEER, "0-9")]), bus(&[(ME, "0-4"), (PEER, "5-9")]));
    let settlement = Settlement::new(seen.clone());
    assert_eq!(settlement.check_deletion(machine.ledger(), &gone), Ok(()));
    assert_eq!(settlement.check_deletion(machine.ledger(), &back), Err(CHANGED));
    assert_eq!(settlement.check_deletion(&Ledger::default(), &gone), Err(CHANGED));

    assert_eq!(settle(Stage::Discarding, gone, 0).unwrap(), [DeleteKeys, Record(None)]);
    assert_eq!(
        settle(Stage::Discarding, back, 0).unwrap(),
        [Record(seen.discarding(slots("5-9")))]
    );
}
