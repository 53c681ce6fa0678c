//! `GEOSEARCH`, and the `GEORADIUS` commands that came before it.

use super::grid::{Area, Point, Shape};
use super::{parse_point, parse_unit, reply_distance, reply_point};
use crate::commands::prelude::*;
use crate::commands::sorted_set::store_result;
use crate::value::SortedSet;

/// How a command spells its search.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    Radius { by_member: bool, may_store: bool },
    Search,
    SearchStore,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Clone, Copy)]
enum Centre {
    Member(Point),
    Given(Point),
}

#[derive(Default)]
struct Search<'a> {
    centre: Option<Centre>,
    /// With the metres in the unit that it was given in.
    shape: Option<(Shape, f64)>,
    order: Option<Order>,
    count: Option<usize>,
    /// Whether the first `count` matches will do, instead of the nearest.
    any: bool,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

struct Match<'a> {
    member: &'a [u8],
    score: f64,
    distance: f64,
}

fn parse_length(arg: &[u8], name: &str) -> Result<f64> {
    arg.float().map_err(|_| Error::err(format_args!("need numeric {name}")))
}

fn parse_circle(radius: &[u8], unit: &[u8]) -> Result<(Shape, f64)> {
    let radius = parse_length(radius, "radius")?;
    if radius < 0.0 {
        return Err(Error::fixed("ERR radius cannot be negative"));
    }
    parse_unit(unit).map(|unit| (Shape::Circle { radius: radius * unit }, unit))
}

fn parse_box(width: &[u8], height: &[u8], unit: &[u8]) -> Result<(Shape, f64)> {
    let (width, height) = (parse_length(width, "width")?, parse_length(height, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(Error::fixed("ERR height or width cannot be negative"));
    }
    parse_unit(unit).map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit))
}

/// Without a key any member will do, as there is nothing to find around it.
fn locate(set: Option<&SortedSet>, member: &[u8]) -> Result<Centre> {
    let point = set.map_or(Some(Point::default()), |set| set.score(member).map(Point::of_score));
    point.map(Centre::Member).ok_or(Error::fixed("ERR could not decode requested zset member"))
}

impl<'a> Search<'a> {
    fn parse(args: Args<'a>, syntax: Syntax, set: Option<&SortedSet>) -> Result<Self> {
        let mut search = Self::default();
        let mut rest = match syntax {
            Syntax::Search => &args[2..],
            Syntax::SearchStore => {
                search.destination = Some(args[1]);
                &args[3..]
            }
            Syntax::Radius { by_member: true, .. } => {
                search.centre = Some(locate(set, args[2])?);
                search.shape = set.map(|_| parse_circle(args[3], args[4])).transpose()?;
                &args[5..]
            }
            Syntax::Radius { by_member: false, .. } => {
                search.centre = Some(Centre::Given(parse_point(args[2], args[3])?));
                search.shape = Some(parse_circle(args[4], args[5])?);
                &args[6..]
            }
        };
        while !rest.is_empty() {
            rest = &rest[search.parse_option(rest, syntax, set)?..];
        }
        search.check(args[0], syntax)?;
        Ok(search)
    }

    /// Reads the first option of `args`, and returns how many words it has.
    fn parse_option(
        &mut self,
        args: Args<'a>,
        syntax: Syntax,
        set: Option<&SortedSet>,
    ) -> Result<usize> {
        let may_store = matches!(syntax, Syntax::Radius { may_store: true, .. });
        let mut words = 1;
        match (&*args[0].to_ascii_lowercase(), &args[1..]) {
            (b"withdist", _) => self.with_distance = true,
            (b"withhash", _) => self.with_hash = true,
            (b"withcoord", _) => self.with_point = true,
            (b"any", _) => self.any = true,
            (b"asc", _) => self.order = Some(Order::NearestFirst),
            (b"desc", _) => self.order = Some(Order::FarthestFirst),
            (b"count", [count, ..]) => {
                let count = usize::try_from(count.integer()?).ok().filter(|&count| count > 0);
                (self.count, words) =
                    (Some(count.ok_or(Error::fixed("ERR COUNT must be > 0"))?), 2);
            }
            (b"storedist", _) if syntax == Syntax::SearchStore => self.stores_distance = true,
            (name @ (b"store" | b"storedist"), [key, ..]) if may_store => {
                (self.destination, self.stores_distance, words) = (Some(*key), name != b"store", 2);
            }
            _ if matches!(syntax, Syntax::Radius { .. }) => return Err(Error::SYNTAX),
            (name, values) => words += self.parse_area(name, values, set)?,
        }
        Ok(words)
    }

    /// Reads a centre or a shape, which may be repeated but not mixed with the other kind. Returns
    /// how many values it has.
    fn parse_area(&mut self, name: &[u8], values: Args, set: Option<&SortedSet>) -> Result<usize> {
        match (name, values, self.centre, self.shape) {
            (b"frommember", [member, ..], None | Some(Centre::Member(_)), _) => {
                self.centre = Some(locate(set, member)?);
                Ok(1)
            }
            (b"fromlonlat", [longitude, latitude, ..], None | Some(Centre::Given(_)), _) => {
                self.centre = Some(Centre::Given(parse_point(longitude, latitude)?));
                Ok(2)
            }
            (b"byradius", [radius, unit, ..], _, None | Some((Shape::Circle { .. }, _))) => {
                self.shape = Some(parse_circle(radius, unit)?);
                Ok(2)
            }
            (b"bybox", [width, height, unit, ..], _, None | Some((Shape::Box { .. }, _))) => {
                self.shape = Some(parse_box(width, height, unit)?);
                Ok(3)
            }
            _ => Err(Error::SYNTAX),
        }
    }

    fn check(&self, command: &[u8], syntax: Syntax) -> Result {
        let is_radius = matches!(syntax, Syntax::Radius { .. });
        let one_of = |these| {
            Error::err(format_args!(
                "exactly one of {these} can be specified for {}",
                command.text()
            ))
        };
        if self.destination.is_some() && self.details() > 0 {
            let what = if is_radius { "STORE option in GEORADIUS" } else { "GEOSEARCHSTORE" };
            Err(Error::err(format_args!(
                "{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if self.centre.is_none() {
            Err(one_of("FROMMEMBER or FROMLONLAT"))
        } else if self.shape.is_none() && !is_radius {
            Err(one_of("BYRADIUS and BYBOX"))
        } else if self.any && self.count.is_none() {
            Err(Error::fixed("ERR the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    fn details(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point].into_iter().map(usize::from).sum()
    }

    fn run<'s>(&self, set: &'s SortedSet) -> Vec<Match<'s>> {
        let (Some(Centre::Member(centre) | Centre::Given(centre)), Some((shape, unit))) =
            (self.centre, self.shape)
        else {
            return Vec::new();
        };
        let (area, count) = (Area { centre, shape }, self.count.unwrap_or(usize::MAX));
        let rank = |bound| set.partition_point(|(_, score)| score < bound);
        let near = area.scores().flat_map(|scores| set.range(rank(scores.start)..rank(scores.end)));
        let inside = near.filter_map(|(member, score)| {
            Some(Match {
                member,
                score,
                distance: area.distance_to(Point::of_score(score))? / unit,
            })
        });
        let mut matches: Vec<_> = inside.take(if self.any { count } else { usize::MAX }).collect();
        let implied = (self.count.is_some() && !self.any).then_some(Order::NearestFirst);
        match self.order.or(implied) {
            Some(Order::NearestFirst) => matches.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(Order::FarthestFirst) => matches.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        matches.truncate(count);
        matches
    }

    fn reply(&self, found: &Match, reply: &mut Reply) {
        if self.details() > 0 {
            reply.array(1 + self.details());
        }
        reply.bulk(found.member);
        if self.with_distance {
            reply_distance(reply, found.distance);
        }
        if self.with_hash {
            reply.integer(found.score as i64);
        }
        if self.with_point {
            reply_point(reply, Point::of_score(found.score));
        }
    }
}

pub(super) fn search(db: &mut Db, args: Args, syntax: Syntax, reply: &mut Reply) -> Result {
    let (source, event) = match syntax {
        Syntax::SearchStore => (args[2], "geosearchstore"),
        _ => (args[1], "georadiusstore"),
    };
    let (settings, set) = (db.settings(), db.read::<SortedSet>(source)?);
    let search = Search::parse(args, syntax, set)?;
    let matches = set.map(|set| search.run(set)).unwrap_or_default();
    if let Some(destination) = search.destination {
        let members = matches.into_iter().map(|Match { member, score, distance }| {
            (member, if search.stores_distance { distance } else { score })
        });
        let result = SortedSet::of(members, settings);
        store_result(db, destination, result, event, reply);
    } else {
        reply.array(matches.len());
        matches.iter().for_each(|found| search.reply(found, reply));
    }
    Ok(())
}

/// Where a `GEORADIUS` command stores its result: the key after the last such option.
pub(super) fn destination(args: Args) -> std::ops::Range<usize> {
    let (mut at, mut found) = (5, 0..0);
    while at + 1 < args.len() {
        if args[at].is("store") || args[at].is("storedist") {
            at += 1;
            found = at..at + 1;
        }
        at += 1;
    }
    found
}
