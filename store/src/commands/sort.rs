//! `SORT`: the elements of a list, a set or a sorted set, ordered by themselves or by other keys.

use std::cmp::Ordering;
use std::ops::Range;

use standfast_core::command::Categories;
use standfast_core::number::parse_float;

use super::prelude::*;
use crate::Layout;
use crate::value::list::End;
use crate::value::{List, ValueRef};

/// How many stored elements one `RPUSH` carries to replicas.
const ELEMENTS_PER_PUSH: usize = 1024;

/// What an element of the result counts as, besides its bytes.
const ELEMENT_OVERHEAD: usize = 8;

const TOO_LARGE: Error =
    Error::fixed("ERR the result of SORT with GET exceeds proto-max-bulk-len; use LIMIT");

/// The keys that `BY` and `GET` read depend on the data, so none can be named beforehand.
const NAMED_BY_PATTERNS: Keys = Keys::Found(|_| 0..0);

pub(super) fn commands() -> Vec<Command> {
    let sorter = |name, handler| {
        Command::new(name, -2, handler)
            .flags(Flags::DANGEROUS | Flags::EXCLUSIVE)
            .key(1, Access::Read)
            .categories(Categories::LIST | Categories::SET | Categories::SORTEDSET)
    };
    vec![
        sorter("sort", |db, args, reply| sort(db, args, true, reply)).flags(GROW).keys(Keys::Found(destination), Access::Overwrite).doc("key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA] [STORE destination]", "Sorts the elements of a list, a set or a sorted set."),
        sorter("sort_ro", |db, args, reply| sort(db, args, false, reply)).flags(READ).keys(NAMED_BY_PATTERNS, Access::Read).doc("key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA]", "Is SORT without STORE, so it runs on replicas."),
    ]
}

/// Where the key after the last `STORE` is.
fn destination(args: Args) -> Range<usize> {
    let (mut at, mut found) = (2, 0..0);
    while let Some([option, _, ..]) = args.get(at..) {
        if option.is("store") {
            found = at + 1..at + 2;
        }
        let takes_one = ["by", "get", "store"].iter().any(|name| option.is(name));
        at += if option.is("limit") { 3 } else { 1 + usize::from(takes_one) };
    }
    found
}

#[derive(Default)]
struct Request<'a> {
    by: Option<&'a [u8]>,
    /// Set by a `BY` pattern that is the same for all elements.
    unsorted: bool,
    offset: usize,
    count: Option<usize>,
    gets: Vec<&'a [u8]>,
    descending: bool,
    alpha: bool,
    destination: Option<&'a [u8]>,
}

impl<'a> Request<'a> {
    fn parse(db: &Db, args: Args<'a>, may_store: bool) -> Result<Self> {
        let (mut request, mut options) = (Self::default(), Options::new(args));
        let allow_other_keys = |option| match db.layout() {
            Layout::Slots => {
                Err(Error::err(format!("{option} option of SORT denied in Cluster mode.")))
            }
            _ if db.journal.confined => Err(Error::err(format!(
                "{option} option of SORT denied due to insufficient ACL permissions."
            ))),
            Layout::Databases(_) => Ok(()),
        };
        while options.more() {
            if options.flag("asc") {
                request.descending = false;
            } else if options.flag("desc") {
                request.descending = true;
            } else if options.flag("alpha") {
                request.alpha = true;
            } else if options.flag("limit") {
                let (offset, count) = (options.take()?, options.take()?);
                request.offset = offset.integer()?.max(0) as usize;
                request.count = count.integer()?.try_into().ok();
            } else if let Some(pattern) = options.value("by") {
                request.by = Some(pattern);
                if pattern.contains(&b'*') {
                    allow_other_keys("BY")?;
                } else {
                    request.unsorted = true;
                }
            } else if let Some(pattern) = options.value("get") {
                allow_other_keys("GET")?;
                request.gets.push(pattern);
            } else {
                let key = options.value("store").filter(|_| may_store);
                request.destination = Some(key.ok_or(Error::SYNTAX)?);
            }
        }
        Ok(request)
    }

    /// The elements in the order asked for.
    fn arrange(&mut self, db: &mut Db, key: &[u8]) -> Result<Vec<Vec<u8>>> {
        let (mut elements, has_order): (Vec<_>, _) = match db.value(key) {
            None => (Vec::new(), true),
            Some(ValueRef::List(list)) => (list.iter().map(<[u8]>::to_vec).collect(), true),
            Some(ValueRef::Set(set)) => (set.iter().map(|member| member.to_vec()).collect(), false),
            Some(ValueRef::SortedSet(set)) => {
                (set.iter().map(|(member, _)| member.to_vec()).collect(), true)
            }
            Some(_) => return Err(Error::WRONG_TYPE),
        };
        if self.unsorted && !has_order && (self.destination.is_some() || db.journal.scripted) {
            // What is stored, or a script sees, must not depend on how the set is laid out.
            (self.unsorted, self.alpha, self.by) = (false, true, None);
        }
        if self.unsorted {
            if self.descending && has_order {
                elements.reverse();
            }
            return Ok(elements);
        }
        let weigh = |element: Vec<u8>| Ok((self.weight(db, &element)?, element));
        let mut weighed = elements.into_iter().map(weigh).collect::<Result<Vec<_>>>()?;
        weighed.sort_by(|a, b| if self.descending { compare(b, a) } else { compare(a, b) });
        Ok(weighed.into_iter().map(|(_, element)| element).collect())
    }

    fn weight(&self, db: &mut Db, element: &[u8]) -> Result<Weight> {
        let text = self.by.map_or(Some(element), |pattern| look_up(db, pattern, element));
        // Redis reads a number only as far as the first zero byte.
        let text = if self.alpha {
            text
        } else {
            text.and_then(|text| text.split(|&byte| byte == 0).next())
        };
        Ok(match text {
            _ if self.alpha && self.by.is_some() => Weight::Text(text.map(<[u8]>::to_vec)),
            Some(text) if !self.alpha && !text.is_empty() => Weight::Number(
                parse_float(text.trim_ascii_start())
                    .ok_or(Error::fixed("ERR One or more scores can't be converted into double"))?,
            ),
            _ => Weight::Number(0.0),
        })
    }
}

#[derive(PartialEq, PartialOrd)]
enum Weight {
    /// Never NaN. Elements with equal numbers are ordered by their own bytes.
    Number(f64),
    /// Elements with equal texts keep their order.
    Text(Option<Vec<u8>>),
}

fn compare(a: &(Weight, Vec<u8>), b: &(Weight, Vec<u8>)) -> Ordering {
    match a.0 {
        Weight::Number(_) => a.partial_cmp(b),
        Weight::Text(_) => a.0.partial_cmp(&b.0),
    }
    .unwrap_or(Ordering::Equal)
}

/// What a pattern gives for an element. `#` is the element itself. Otherwise the element replaces
/// the first `*` to name a string, or with `->field` at the end, a field of a hash.
fn look_up<'a>(db: &'a mut Db, pattern: &[u8], element: &'a [u8]) -> Option<&'a [u8]> {
    if pattern == b"#" {
        return Some(element);
    }
    let star = pattern.iter().position(|&byte| byte == b'*')?;
    let (prefix, rest) = (&pattern[..star], &pattern[star + 1..]);
    let arrow = rest.windows(3).position(|window| window.starts_with(b"->"));
    let key = [prefix, element, &rest[..arrow.unwrap_or(rest.len())]].concat();
    let horizon = db.field_horizon();
    match (db.value(&key)?, arrow) {
        (ValueRef::String(string), None) => Some(string),
        (ValueRef::Hash(hash), Some(arrow)) => {
            Some(hash.get(&rest[arrow + 2..]).filter(|field| field.is_alive(horizon))?.value)
        }
        _ => None,
    }
}

fn sort(db: &mut Db, args: Args, may_store: bool, reply: &mut Reply) -> Result {
    let (mut request, settings) = (Request::parse(db, &args[2..], may_store)?, db.settings());
    let elements = request.arrange(db, args[1])?;
    let page = elements.iter().skip(request.offset).take(request.count.unwrap_or(usize::MAX));
    let patterns: Args = if request.gets.is_empty() { &[b"#"] } else { &request.gets };
    let len = page.len() * patterns.len();
    let cells = page.flat_map(|element| patterns.iter().map(move |pattern| (pattern, element)));
    // Only `GET` can make the result larger than the data.
    let is_limited = !request.gets.is_empty() && !db.obeys_master();
    let mut room = if is_limited { settings.proto_max_bulk_len } else { usize::MAX };
    let mut fit = |value: Option<&[u8]>| {
        let size = ELEMENT_OVERHEAD + value.map_or(0, <[u8]>::len);
        room.checked_sub(size).map(|left| room = left).ok_or(TOO_LARGE)
    };
    let Some(key) = request.destination else {
        reply.array(len);
        for (pattern, element) in cells {
            let value = look_up(db, pattern, element);
            fit(value)?;
            reply.bulk_or_null(value);
        }
        return Ok(());
    };
    let mut list = List::default();
    for (pattern, element) in cells {
        let value = look_up(db, pattern, element);
        fit(value)?;
        list.push(End::Back, value.unwrap_or_default(), settings);
    }
    store(db, key, list);
    reply.count(len);
    Ok(())
}

/// Replicas get the result, because they might break ties another way.
fn store(db: &mut Db, key: &[u8], list: List) {
    if list.len() == 0 {
        db.drop_key(key);
        return;
    }
    db.replicate_as(&[b"DEL", key]);
    for elements in list.iter().collect::<Vec<_>>().chunks(ELEMENTS_PER_PUSH) {
        db.replicate_as(&[&[b"RPUSH", key], elements].concat());
    }
    db.store(key, list);
    db.changed(key, Class::LIST, "sortstore");
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::super::testing::Store;
    use crate::{Keyspace, Layout};

    #[test]
    fn elements_are_ordered_by_themselves_or_by_other_keys() {
        Store::default().check(
            "rpush l 10 9 2 => 3
             sort l => [2 9 10]
             sort l alpha desc limit 1 5 => [2 10]
             sort l by nosort desc => [2 9 10]
             mset w2 5 w9 -1 => OK
             hset h9 name nine => 1
             sort_ro l by w* get # get h*->name => [9 nine 10 nil 2 nil]
             sort l by h*->name => ERR One or more scores can't be converted into double
             sort_ro l store d => ERR syntax error",
        );
    }

    #[test]
    fn gets_cannot_multiply_the_result_without_limit() {
        let mut store = Store::default();
        store.settings.proto_max_bulk_len = 20;
        store.check(
            "rpush l 1 2 3 => 3
             set d kept => OK
             sort l => [1 2 3]
             sort l limit 0 1 get # get # => [1 1]
             sort l get # get # => ERR the result of SORT with GET exceeds proto-max-bulk-len; use LIMIT
             sort l get x* store d => ERR the result of SORT with GET exceeds proto-max-bulk-len; use LIMIT
             get d => kept",
        );
    }

    #[test]
    fn replicas_get_what_was_stored() {
        let mut store = Store::default();
        store.check("sadd s b a => 2 \n sort s by nosort store d => 2 \n sort none store d => 0");
        assert_eq!(store.effects(), "[sadd s b a] [DEL d] [RPUSH d a b] [DEL d]");
    }

    #[test]
    fn a_cluster_refuses_patterns_that_reach_other_keys() {
        Store { keyspace: Arc::new(Keyspace::new(Layout::Slots)), ..Store::default() }.check(
            "sort l by nosort => []
             sort l by w* => ERR BY option of SORT denied in Cluster mode.
             sort l get # => ERR GET option of SORT denied in Cluster mode.",
        );
    }
}
