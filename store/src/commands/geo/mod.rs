//! Commands on places, which are the members of a sorted set whose scores encode coordinates.

mod grid;
mod search;

use grid::Point;
use search::{Syntax, search};

use super::prelude::*;
use super::sorted_set::zadd;
use crate::value::SortedSet;

pub(super) fn commands() -> Vec<Command> {
    let reader =
        |name, arity, handler| Command::new(name, arity, handler).flags(READ).key(1, Access::Read);
    let storer = |name, arity, handler| {
        Command::new(name, arity, handler)
            .flags(GROW)
            .key(1, Access::Read)
            .keys(Keys::Found(search::destination), Access::Overwrite)
            .keywords(&[Keyword::One("STORE", 5), Keyword::One("STOREDIST", 5)])
    };
    vec![
        Command::new("geoadd", -5, geoadd).flags(GROW).key(1, Access::Update).doc("key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]", "Adds places, or moves them."),
        reader("geodist", -4, geodist).doc("key member1 member2 [M | KM | FT | MI]", "Returns the distance between two places."),
        reader("geohash", -2, geohash).doc("key [member ...]", "Returns the geohashes of places."),
        reader("geopos", -2, geopos).doc("key [member ...]", "Returns the coordinates of places."),
        storer("georadius", -6, georadius::<false, true>).doc("key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", "Returns or stores the places around a point."),
        reader("georadius_ro", -6, georadius::<false, false>).doc("key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", "Returns the places around a point."),
        storer("georadiusbymember", -5, georadius::<true, true>).doc("key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", "Returns or stores the places around a member."),
        reader("georadiusbymember_ro", -5, georadius::<true, false>).doc("key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", "Returns the places around a member."),
        reader("geosearch", -7, |db, args, reply| search(db, args, Syntax::Search, reply)).doc("key <FROMMEMBER member | FROMLONLAT longitude latitude> <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]", "Returns the places in a circle or a box."),
        Command::new("geosearchstore", -8, |db, args, reply| search(db, args, Syntax::SearchStore, reply)).flags(GROW).key(1, Access::Overwrite).key(2, Access::Read).doc("destination source <FROMMEMBER member | FROMLONLAT longitude latitude> <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> [ASC | DESC] [COUNT count [ANY]] [STOREDIST]", "Stores the places in a circle or a box."),
    ]
}

fn georadius<const BY_MEMBER: bool, const MAY_STORE: bool>(
    db: &mut Db,
    args: Args,
    reply: &mut Reply,
) -> Result {
    search(db, args, Syntax::Radius { by_member: BY_MEMBER, may_store: MAY_STORE }, reply)
}

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let (longitude, latitude) = (longitude.float()?, latitude.float()?);
    Some(Point { longitude, latitude }).filter(|point| point.is_on_grid()).ok_or_else(|| {
        Error::err(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// The metres in a unit.
fn parse_unit(arg: &[u8]) -> Result<f64> {
    let units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];
    let metres = units.into_iter().find_map(|(name, metres)| arg.is(name).then_some(metres));
    metres.ok_or(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

fn reply_distance(reply: &mut Reply, distance: f64) {
    reply.bulk(format!("{distance:.4}"));
}

/// Coordinates have up to 17 decimals, unlike other floats.
fn reply_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        let text = text.trim_end_matches('0').trim_end_matches('.');
        if reply.is_resp3() {
            reply.raw(format!(",{text}\r\n").as_bytes())
        } else {
            reply.bulk(text)
        }
    }
}

/// Runs and replicates as the `ZADD` that it amounts to.
fn geoadd(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let is_option = |arg: &[u8]| ["nx", "xx", "ch"].iter().any(|name| arg.is(name));
    let (options, places) =
        args[2..].split_at(args[2..].iter().take_while(|arg| is_option(arg)).count());
    let has = |name| options.iter().any(|option| option.is(name));
    let ((places, []), false) = (places.as_chunks(), has("nx") && has("xx")) else {
        return Err(Error::SYNTAX);
    };
    let scores = places.iter().map(|[longitude, latitude, _]| {
        parse_point(longitude, latitude).map(|point| point.score().to_string())
    });
    let scores = scores.collect::<Result<Vec<_>>>()?;
    let mut words = [&[b"ZADD", args[1]], options].concat();
    words.extend(scores.iter().zip(places).flat_map(|(score, place)| [score.as_bytes(), place[2]]));
    let changes = db.journal.tally.changes;
    zadd(db, &words, reply)?;
    if db.journal.tally.changes != changes {
        db.replicate_as(&words);
    }
    Ok(())
}

fn points(db: &mut Db, key: &[u8], members: Args) -> Result<Vec<Option<Point>>> {
    let set = db.read::<SortedSet>(key)?;
    Ok(members.iter().map(|member| set?.score(member).map(Point::of_score)).collect())
}

fn geodist(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let unit = match args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    match points(db, args[1], &args[2..4])?[..] {
        [Some(from), Some(to)] => reply_distance(reply, from.distance(to) / unit),
        _ => reply.null(),
    }
    Ok(())
}

fn geohash(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    for point in points(db, args[1], &args[2..])? {
        reply.bulk_or_null(point.map(Point::geohash));
    }
    Ok(())
}

fn geopos(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    for point in points(db, args[1], &args[2..])? {
        match point {
            Some(point) => reply_point(reply, point),
            None => reply.null_array(),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::testing::Store;

    fn cities() -> Store {
        let mut store = Store::default();
        store.check("geoadd g 4.9 52.37 Amsterdam 2.35 48.86 Paris -0.13 51.51 London => 3");
        store
    }

    #[test]
    fn places_read_back_as_in_redis() {
        cities().check(
            "geopos g Paris Rome => [[2.34999865293502808 48.86000112614513569] nil]
             geohash g London Rome => [gcpvj1176z0 nil]
             geodist g Paris London km => 343.5707
             geodist g Paris Rome => nil
             geoadd g 1 1 Sea 0 86 Pole => ERR invalid longitude,latitude pair 0.000000,86.000000
             zcard g => 3",
        );
    }

    #[test]
    fn searches_keep_to_their_shape_order_and_count() {
        cities().check(
            "geosearch g frommember Paris byradius 400 km desc => [London Paris]
             geosearch g frommember Paris bybox 360 900 km asc => [Paris London Amsterdam]
             geosearch g frommember Paris bybox 900 600 km asc => [Paris London]
             georadius g 5 52 inf m count 1 withdist withhash => [[Amsterdam 41714.8157 3665667513714505]]
             georadiusbymember g Rome 1 km => ERR could not decode requested zset member
             georadius g 5 52 1 km any => ERR the ANY argument requires COUNT argument",
        );
    }

    #[test]
    fn a_stored_search_replaces_or_deletes_its_destination() {
        let mut store = cities();
        store.events();
        store.check(
            "georadiusbymember g Paris 1 km store unused storedist d => 1
             zrange d 0 -1 withscores => [Paris 0]
             geosearchstore d g fromlonlat 0 0 byradius 1 km => 0",
        );
        assert_eq!(store.events(), "new georadiusstore del");
    }

    #[test]
    fn replicas_get_scores_rather_than_coordinates() {
        let mut store = Store::default();
        store.check("geoadd g ch 0 0 a => 1 \n geoadd g 0 0 a => 0");
        assert_eq!(store.effects(), "[ZADD g ch 3377699720527872 a]");
    }
}
