use std::time::Duration;

use standfast_core::id::{Epoch, Id, ReplicationOffset};
use standfast_core::info::Info;
use standfast_core::rt;
use standfast_core::server::ClientId;

use super::restart_protection::Judgement;
use super::*;
use crate::exec::Succession;
use crate::log::History;

const SECOND: Duration = Duration::from_secs(1);
const GRACE: Duration = Duration::from_secs(10);
const ACCEPT: Judgement = Judgement { has_less: false, refuses: false };
const REFUSE: Judgement = Judgement { has_less: true, refuses: true };

fn address(port: u16) -> Address {
    Address::new("127.0.0.1", port)
}

/// A machine, and the node around it.
struct Rig {
    machine: Machine,
    facts: Facts,
}

impl Rig {
    fn new(in_cluster: bool) -> Self {
        let settings = Settings { restart_grace: GRACE, ..Settings::default() };
        let facts = Facts {
            now: rt::now(),
            settings: settings.into(),
            own_address: address(0),
            is_loading: false,
            has_replicas: false,
        };
        Self { machine: Machine::new(facts.now, in_cluster), facts }
    }

    fn master() -> Self {
        Self::new(false)
    }

    /// A master that had so many replicas before its restart.
    fn restarted(replicas: usize) -> Self {
        let mut rig = Self::master();
        rig.machine.start(&rig.facts, Some(replicas));
        rig
    }

    /// A replica of port 1 by its configuration, which was watched before its restart.
    fn replica() -> Self {
        let mut rig = Self::master();
        (rig.facts.is_loading, rig.machine.has_role_file) = (true, true);
        rig.set_master(Some(1));
        rig.facts.is_loading = false;
        rig
    }

    /// A former master whose successor, on port 1, has yet to take over.
    fn stepped_down() -> Self {
        let mut rig = Self::master();
        rig.machine.begin_handover();
        rig.machine.step_down(&rig.facts, address(1));
        rig
    }

    fn configure(&mut self, change: impl FnOnce(&mut Settings)) {
        change(Arc::make_mut(&mut self.facts.settings));
    }

    fn set_master(&mut self, port: Option<u16>) -> bool {
        self.machine.set_master(&self.facts, port.map(address))
    }

    fn upstream(&mut self) -> &mut Upstream {
        self.machine.upstream(self.machine.latest_link).unwrap()
    }

    fn start_stream(&mut self) {
        self.machine.stream_started(self.facts.now, self.machine.latest_link, false);
    }

    fn fail_link(&mut self, is_gone: bool) -> bool {
        let now = self.facts.now;
        self.upstream().link_failed(now, is_gone)
    }

    /// A replica at `offset` asks this node, which has keys and the stream up to `ours`.
    fn sync_request(&mut self, port: u16, offset: u64, ours: u64) {
        let offsets = (ReplicationOffset(offset), ReplicationOffset(ours));
        self.machine.note_sync_request(&self.facts, address(port), offsets, true);
    }

    fn is_overdue_after(&mut self, time: Duration, sentinels_can_elect: bool) -> bool {
        self.facts.now += time;
        self.machine.is_wait_overdue(&self.facts, sentinels_can_elect)
    }

    fn judge(&self, fields: &str) -> Judgement {
        let info = Info::parse(&format!("role:master {fields}").replace(' ', "\r\n"));
        self.machine.judge_master(&self.facts, &info, stream(), true)
    }

    fn is_unfit(&self) -> bool {
        self.machine.fitness.unfit().is_some()
    }

    fn history(&self) -> String {
        format!("{:?}", self.machine.failovers.events())
    }
}

/// What a replica has in these tests.
fn stream() -> History {
    let (start, end) = (ReplicationOffset(0), ReplicationOffset(100));
    History { id: Id::parse(&[b'a'; 40]).unwrap(), previous: None, start, end }
}

#[test]
fn only_another_master_is_a_change() {
    let mut rig = Rig::master();
    let changes = [None, Some(1), Some(1), Some(2), None].map(|port| rig.set_master(port));
    assert_eq!(changes, [false, true, false, true, true]);
    assert!(matches!(rig.machine.role, Role::Master));
}

#[test]
fn a_replaced_link_has_no_say_even_if_its_master_returns() {
    let mut rig = Rig::replica();
    let old = rig.upstream().link;
    rig.set_master(None);
    assert!(rig.machine.upstream(old).is_none());
    rig.set_master(Some(1));
    assert!(rig.machine.upstream(old).is_none());
}

#[test]
fn a_replica_is_adrift_and_counts_downtime_without_the_stream() {
    let mut rig = Rig::replica();
    let later = rig.facts.now + SECOND;
    assert!(rig.machine.role.is_adrift() && rig.machine.has_just_restarted());
    assert!(!rig.fail_link(false));
    assert_eq!(rig.upstream().downtime(later), None);
    rig.start_stream();
    assert!(!rig.machine.role.is_adrift() && !rig.machine.has_just_restarted());
    assert_eq!(rig.upstream().downtime(later), Some(Duration::ZERO));
    assert!(rig.fail_link(false));
    assert_eq!(rig.upstream().downtime(later), Some(SECOND));
}

#[test]
fn only_a_master_with_a_past_or_with_seeds_waits_at_its_start() {
    let waits = |mut rig: Rig, replicas| {
        rig.machine.start(&rig.facts, replicas);
        rig.machine.role.awaits_role()
    };
    let mut with_seeds = Rig::master();
    with_seeds.configure(|settings| settings.sentinel_seeds = vec![address(9)]);
    assert!(waits(with_seeds, None) && waits(Rig::master(), Some(0)));
    assert!(!waits(Rig::master(), None) && !waits(Rig::replica(), Some(1)));
}

#[test]
fn any_role_that_is_given_ends_the_wait() {
    for master in [None, Some(address(1))] {
        let mut rig = Rig::restarted(2);
        assert!(rig.is_unfit());
        rig.machine.obey_replicaof(&rig.facts, master.clone());
        assert!(!rig.machine.role.awaits_role() && !rig.is_unfit());
        assert_eq!(rig.machine.has_current_data, master.is_none());
    }
}

#[test]
fn the_wait_ends_when_every_replica_is_back_with_no_more() {
    let mut rig = Rig::restarted(2);
    rig.sync_request(1, 100, 100);
    rig.sync_request(1, 100, 100);
    assert!(rig.machine.role.awaits_role());
    rig.sync_request(2, 50, 100);
    assert!(matches!(rig.machine.role, Role::Master) && !rig.is_unfit());
}

#[test]
fn a_replica_with_more_prolongs_the_wait() {
    let mut rig = Rig::restarted(1);
    rig.sync_request(1, 101, 100);
    assert!(rig.machine.role.awaits_role());
    assert!(!rig.is_overdue_after(3 * GRACE, false));
    assert!(rig.is_overdue_after(GRACE, false));
}

#[test]
fn a_replayed_append_only_file_is_not_outrun_for_lacking_an_offset() {
    let mut rig = Rig::restarted(1);
    rig.configure(|settings| settings.appendonly = true);
    rig.sync_request(1, 100, 0);
    assert!(!rig.machine.role.awaits_role());
}

#[test]
fn the_grace_runs_only_while_nobody_can_decide() {
    let mut rig = Rig::restarted(1);
    assert!(!rig.is_overdue_after(GRACE, true));
    rig.facts.is_loading = true;
    assert!(!rig.is_overdue_after(GRACE, false));
    rig.facts.is_loading = false;
    assert!(!rig.is_overdue_after(GRACE - SECOND, false));
    assert!(rig.is_overdue_after(SECOND, false));
}

#[test]
fn a_master_that_nobody_watches_stops_waiting_and_drops_its_role_file() {
    let mut rig = Rig::restarted(1);
    rig.machine.has_role_file = true;
    assert!(rig.machine.stop_waiting(&rig.facts));
    assert!(matches!(rig.machine.role, Role::Master) && !rig.machine.has_role_file);
    let mut demoted = Rig::replica();
    assert!(!demoted.machine.stop_waiting(&demoted.facts) && demoted.machine.has_role_file);
}

#[test]
fn some_waits_have_no_limit() {
    let mut new_with_seeds = Rig::master();
    new_with_seeds.configure(|settings| settings.sentinel_seeds = vec![address(9)]);
    new_with_seeds.machine.start(&new_with_seeds.facts, None);
    let mut outrun = Rig::restarted(1);
    outrun.configure(|settings| settings.restart_protection = true);
    outrun.sync_request(1, 101, 100);
    assert!(!new_with_seeds.is_overdue_after(1000 * GRACE, false));
    assert!(!outrun.is_overdue_after(1000 * GRACE, false));
}

#[test]
fn a_cluster_master_is_unfit_only_once_the_best_replica_is_known() {
    let mut rig = Rig::new(true);
    rig.machine.start(&rig.facts, Some(2));
    assert!(rig.machine.note_outrun(&rig.facts, address(1), Lead::Restarted));
    assert!(!rig.is_unfit());
    rig.sync_request(2, 0, 0);
    assert!(rig.is_unfit());
}

#[test]
fn only_a_new_and_unconfirmed_master_gives_way() {
    let gives_way = |mut rig: Rig| rig.machine.note_outrun(&rig.facts, address(1), Lead::Current);
    let (mut old, mut confirmed) = (Rig::master(), Rig::master());
    old.facts.now += 4 * GRACE;
    confirmed.machine.confirm_master();
    assert!(gives_way(Rig::master()));
    assert!(!gives_way(old) && !gives_way(confirmed) && !gives_way(Rig::replica()));
}

#[test]
fn a_handover_ends_when_the_successor_has_taken_over() {
    for answer in ["+CONTINUE", "-ERR PSYNC FAILOVER can't be sent to a master."] {
        let mut rig = Rig::stepped_down();
        assert!(rig.machine.role.is_handing_over() && rig.upstream().request_takeover());
        rig.upstream().note_takeover_answer(answer);
        assert!(!rig.machine.role.is_handing_over() && !rig.upstream().request_takeover());
        assert!(!rig.machine.abort_handover(&rig.facts, "") && !rig.machine.role.is_master());
    }
}

#[test]
fn the_role_is_taken_back_only_if_the_successor_cannot_have_it() {
    let mut rig = Rig::stepped_down();
    rig.fail_link(false);
    assert!(rig.upstream().has_takeover_failed(), "it was never asked");
    rig.upstream().request_takeover();
    rig.fail_link(false);
    assert!(!rig.upstream().has_takeover_failed(), "its answer was lost");
    rig.fail_link(true);
    assert!(rig.upstream().has_takeover_failed(), "its process is gone");
    rig.upstream().note_takeover_answer("-ERR no");
    rig.fail_link(false);
    assert!(rig.upstream().has_takeover_failed(), "it refused");
    assert!(rig.machine.abort_handover(&rig.facts, ""));
    assert!(matches!(rig.machine.role, Role::Master));
}

#[test]
fn a_handover_does_not_cut_a_restart_wait_short() {
    let mut rig = Rig::master();
    rig.machine.begin_handover();
    assert!(rig.machine.note_outrun(&rig.facts, address(1), Lead::Current));
    assert!(rig.machine.abort_handover(&rig.facts, ""));
    assert!(matches!(rig.machine.role, Role::Restarted(_)) && rig.is_unfit());
    rig.machine.begin_handover();
    rig.machine.confirm_master();
    assert!(matches!(rig.machine.role, Role::HandingOver(None)) && !rig.is_unfit());
}

#[test]
fn replicaof_is_trusted_until_the_stream_starts() {
    let mut rig = Rig::replica();
    let must_check = |rig: &Rig| rig.machine.must_check_master(&rig.facts.settings);
    assert!(must_check(&rig));
    rig.upstream().lacks_data = true;
    assert!(!rig.machine.obey_replicaof(&rig.facts, Some(address(1))));
    assert!(!must_check(&rig) && !rig.upstream().lacks_data);
    rig.start_stream();
    assert!(must_check(&rig));
    rig.machine.has_role_file = false;
    assert!(!must_check(&rig), "nobody would promote this replica");
}

#[test]
fn a_restarted_replica_compares_offsets_with_its_master() {
    let (rig, ours) = (Rig::replica(), stream().id);
    assert_eq!(rig.judge("master_repl_offset:99"), REFUSE);
    assert_eq!(rig.judge("master_repl_offset:100"), REFUSE, "it has no keys");
    assert_eq!(rig.judge("uptime_in_seconds:40"), Judgement { has_less: true, refuses: false });
    for fields in [
        "master_repl_offset:101",
        "aof_enabled:1 db0:keys=1",
        "role:slave",
        &format!("master_replid:{ours} master_repl_offset:100"),
        &format!("master_replid2:{ours} second_repl_offset:101"),
    ] {
        assert_eq!(rig.judge(fields), ACCEPT, "{fields}");
    }
}

#[test]
fn a_running_replica_refuses_a_master_that_has_started_since_the_link_broke() {
    let mut rig = Rig::replica();
    rig.start_stream();
    rig.fail_link(true);
    rig.facts.now += 5 * SECOND;
    assert_eq!(rig.judge("uptime_in_seconds:6 master_repl_offset:500"), REFUSE);
    assert_eq!(rig.judge("uptime_in_seconds:7"), ACCEPT);
}

#[test]
fn a_shorter_snapshot_of_another_stream_is_refused_for_a_while() {
    let refuses = |rig: &Rig, id, offset| {
        rig.machine.refuses_snapshot(&rig.facts, (id, ReplicationOffset(offset)), stream())
    };
    let mut rig = Rig::replica();
    assert!(refuses(&rig, Id::ZERO, 99));
    assert!(!refuses(&rig, Id::ZERO, 100) && !refuses(&rig, stream().id, 99));
    rig.facts.now += 4 * GRACE;
    assert!(!refuses(&rig, Id::ZERO, 99));
}

#[test]
fn the_history_has_failovers_but_not_first_roles() {
    let mut rig = Rig::replica();
    rig.start_stream();
    assert!(!rig.history().contains("Switched"));
    rig.fail_link(true);
    rig.facts.now += SECOND;
    rig.set_master(Some(2));
    rig.start_stream();
    let history = rig.history();
    assert!(["Crash", "Silent", "Switched", "Repointed"].iter().all(|it| history.contains(it)));
}

#[test]
fn a_statement_stands_until_each_of_its_authors_withdraws_it() {
    let mut fitness = Fitness::default();
    fitness.add(Statement::Leaving);
    fitness.add(Statement::Leaving);
    fitness.withdraw(Statement::Leaving);
    assert_eq!((fitness.unfit(), fitness.unpromotable()), (None, Some("it is shutting down")));
    fitness.withdraw(Statement::Leaving);
    assert_eq!(fitness.unpromotable(), None);
}

fn briefing(client: u64, heard: Instant, group: &str) -> Briefing {
    let sentinels = [address(client as u16)].into();
    let watchers = Watchers { group: group.into(), sentinels, quorum: 2, down_after: SECOND };
    Briefing { client: ClientId(client), heard, watchers, can_elect: true, has_successor: true }
}

fn hello(port: u16, master: u16, epoch: u64) -> Vec<u8> {
    format!("127.0.0.1,{port},{port:040},0,group,127.0.0.1,{master},{epoch}").into()
}

#[test]
fn our_sentinels_count_while_they_are_connected_and_speak() {
    let (mut sentinels, now) = (Sentinels::default(), rt::now());
    for (client, group) in [(1, "b"), (2, "a"), (3, "a")] {
        sentinels.note_briefing(briefing(client, now, group), Epoch(client));
    }
    let watchers = sentinels.watchers.as_ref().unwrap();
    assert_eq!((&watchers.group[..], &watchers.sentinels), ("b", &[address(1)].into()));
    let (electorate, names) = sentinels.electorate(watchers);
    assert_eq!((electorate.voters.len(), names), (3, vec!["a".to_owned(), "b".to_owned()]));
    let contact = sentinels.contact(now, |_| true);
    assert_eq!((contact.succession, contact.epoch), (Succession::OnRequest, Epoch(3)));
    assert!(!sentinels.contact(now, |_| false).any);
    assert!(!sentinels.contact(now + 5 * SECOND, |_| true).any);
}

#[test]
fn hellos_name_the_master_until_one_of_our_sentinels_speaks() {
    let (mut sentinels, now) = (Sentinels::default(), rt::now());
    for message in [hello(1, 7, 2), hello(2, 8, 1), b"malformed".into()] {
        sentinels.note_hello(now, &message);
    }
    assert_eq!(sentinels.watchers.as_ref().unwrap().quorum, 2);
    let contact = sentinels.contact(now, |_| true);
    assert_eq!(contact.succession, Succession::Forced);
    assert_eq!(contact.master_in_hellos, Some(address(7)));
    sentinels.note_briefing(briefing(1, now, "group"), Epoch(2));
    sentinels.note_hello(now, &hello(2, 8, 3));
    assert_eq!(sentinels.contact(now, |_| true).master_in_hellos, None);
}
