//! A watched master or replica.

use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::Id;

use super::GroupName;
use super::briefing::Briefing;
use super::context::Context;
use super::identity::Affiliation;
use super::link::{LinkId, Purpose, Request};
use super::report::{DEFAULT_PRIORITY, Report, Upstream};

const MIN_INFO_PERIOD: Duration = Duration::from_millis(25);
/// How long an order is given to show, before it is taken to be lost.
const ORDER_RETRY: Duration = Duration::from_secs(1);
/// An address may pass to another process, as those of containers do.
const ALIAS_LIFETIME: Duration = Duration::from_secs(60);
const MAX_ALIASES: usize = 8;

#[derive(Debug)]
pub(super) struct Node {
    pub(super) link: LinkId,
    pub(super) hello_link: LinkId,
    /// Other addresses at which the same process has been found, and when.
    pub(super) aliases: Vec<(Address, Instant)>,
    pub(super) affiliation: Affiliation,
    pub(super) down_since: Option<Instant>,
    pub(super) report: Option<Report>,
    /// The priority that it last gave as a replica.
    pub(super) priority: u32,
    /// Since when it has had the role, and the master, that it now reports.
    pub(super) role_since: Instant,
    /// Whether it was seen to take that role while running, under the present configuration.
    pub(super) turned: bool,
    pub(super) hello_sent: Option<Instant>,
    pub(super) briefing: Option<Briefing>,
    /// When it was last told whom to follow.
    pub(super) ordered: Option<Instant>,
    /// Whether that order only confirmed it as the master, so that its clients may stay.
    pub(super) keeps_clients: bool,
    /// Whether it has introduced itself at an address that was not known. It may have moved.
    pub(super) newcomer: bool,
    pub(super) script_kill_sent: bool,
    /// When its connection was opened. Another process may have been there before.
    pub(super) opened: Instant,
    info_asked: Option<Instant>,
    /// When something last happened to it. It is asked for `INFO` less often as this recedes.
    stirred: Instant,
}

impl Node {
    pub(super) fn new(ctx: &mut Context, address: Address) -> Self {
        Self {
            link: ctx.acquire(address.clone(), Purpose::Commands),
            hello_link: ctx.acquire(address, Purpose::Hellos),
            aliases: Vec::new(),
            affiliation: Affiliation::Accepted,
            down_since: None,
            report: None,
            priority: DEFAULT_PRIORITY,
            role_since: ctx.now(),
            turned: false,
            hello_sent: None,
            briefing: None,
            ordered: None,
            keeps_clients: false,
            newcomer: false,
            script_kill_sent: false,
            opened: ctx.now(),
            info_asked: None,
            stirred: ctx.now(),
        }
    }

    pub(super) fn release(&self, ctx: &mut Context, group: &GroupName) {
        ctx.release(self.link, group);
        ctx.release(self.hello_link, group);
    }

    pub(super) fn is_at(&self, ctx: &Context, address: &Address) -> bool {
        let is_alias = |(alias, found): &(Address, Instant)| {
            alias == address && ctx.clock.since(*found) < ALIAS_LIFETIME
        };
        ctx.link(self.link).leads_to(address) || self.aliases.iter().any(is_alias)
    }

    pub(super) fn add_alias(&mut self, alias: Address, now: Instant) {
        self.aliases.insert(0, (alias, now));
        self.aliases.truncate(MAX_ALIASES);
    }

    pub(super) fn is_reachable(&self, ctx: &Context) -> bool {
        self.down_since.is_none() && ctx.link(self.link).is_open() && !self.is_foreign()
    }

    pub(super) fn is_accepted(&self) -> bool {
        self.affiliation == Affiliation::Accepted
    }

    pub(super) fn is_foreign(&self) -> bool {
        self.affiliation == Affiliation::Foreign
    }

    pub(super) fn is_standfast(&self) -> bool {
        self.current_report().is_some_and(|report| report.standfast)
    }

    /// Its report, if that came over the latest connection.
    pub(super) fn current_report(&self) -> Option<&Report> {
        self.report_since(self.opened)
    }

    pub(super) fn run_id(&self) -> Option<Id> {
        self.report.as_ref()?.run_id
    }

    pub(super) fn upstream(&self) -> Option<&Upstream> {
        self.report.as_ref()?.upstream.as_ref()
    }

    /// Its report, if that was asked for no earlier than `moment`.
    pub(super) fn report_since(&self, moment: Instant) -> Option<&Report> {
        self.report.as_ref().filter(|report| report.asked >= moment)
    }

    /// Its report, if that was asked for after the last order.
    pub(super) fn report_after_order(&self) -> Option<&Report> {
        self.report.as_ref().filter(|report| self.ordered.is_none_or(|at| report.asked > at))
    }

    /// Expects a change: asks for `INFO` now, and often for a while.
    pub(super) fn stir(&mut self, ctx: &mut Context) {
        self.stirred = ctx.now();
        self.ask_for_info(ctx);
    }

    pub(super) fn ask_for_info(&mut self, ctx: &mut Context) {
        self.info_asked = Some(ctx.now());
        ctx.send(self.link, Request::Info, &["INFO"]);
    }

    /// Asks for `INFO` if that is due, which it is at least every `longest`.
    pub(super) fn refresh(&mut self, ctx: &mut Context, longest: Duration) {
        let link = ctx.link(self.link);
        if !link.is_open() || link.pending().any(|request| *request == Request::Info) {
            return;
        }
        let calm = self.info_asked.map_or(Duration::ZERO, |at| at - self.stirred);
        if ctx.clock.is_due(self.info_asked, (calm / 2).clamp(MIN_INFO_PERIOD, longest)) {
            self.ask_for_info(ctx);
        }
    }

    /// Whether the last order, if any, has had its time.
    pub(super) fn may_be_ordered(&self, ctx: &mut Context) -> bool {
        ctx.clock.is_due(self.ordered, ORDER_RETRY)
    }

    /// Tells it to follow `master`, or to be one. Says whether it was sent.
    pub(super) fn order(&mut self, ctx: &mut Context, master: Option<&Address>) -> bool {
        if !self.is_accepted() {
            return false;
        }
        let port = master.map(|master| master.port.to_string());
        let host = master.map_or("NO", |master| &master.host);
        let stuck = |it: &Report| it.swapping && it.follows().is_some() && it.follows() != master;
        if self.report_after_order().is_some_and(stuck) && self.ordered.is_some() {
            // It refuses orders while it tries to hand over to a replica that does not answer.
            ctx.send(self.link, Request::Notice, &["FAILOVER", "ABORT"]);
        }
        let sent = ctx.send(
            self.link,
            Request::Order,
            &["SLAVEOF", host, port.as_deref().unwrap_or("ONE")],
        );
        if sent {
            self.ordered = Some(ctx.now());
            self.keeps_clients =
                master.is_none() && self.current_report().is_some_and(Report::serves);
        }
        sent
    }

    /// Has it remember its role. That waits for its disk, and so does whatever is sent afterwards.
    pub(super) fn save_role(&self, ctx: &mut Context) {
        ctx.send(self.link, Request::Notice, &["CONFIG", "REWRITE"]);
    }

    /// Disconnects its clients, so that they ask a sentinel where the master is.
    pub(super) fn dismiss_clients(&self, ctx: &mut Context) {
        for kind in ["normal", "pubsub"] {
            ctx.send(self.link, Request::Notice, &["CLIENT", "KILL", "TYPE", kind]);
        }
    }
}
