//! The commands that take elements off the ends of lists, and those that wait for one.
//!
//! A replica must never wait, so it gets the plain pop or move that took place.

use super::push;
use crate::commands::prelude::*;
use crate::commands::{multi_pop_arguments, timeout_in_seconds};
use crate::value::List;
use crate::value::list::End;

pub(super) fn commands() -> Vec<Command> {
    let popper = |name, arity, handler| Command::new(name, arity, handler).flags(WRITE);
    let mover = |name, arity, handler| {
        Command::new(name, arity, handler)
            .flags(GROW)
            .key(1, Access::ReadDelete)
            .key(2, Access::Insert)
    };
    let (blocking, access) = (Flags::BLOCKING, Access::ReadDelete);
    vec![
        popper("lpop", -2, |db, args, reply| pop(db, args, End::Front, reply))
            .flags(FAST)
            .key(1, access)
            .doc("key [count]", "Removes elements from the head of a list, and returns them."),
        popper("rpop", -2, |db, args, reply| pop(db, args, End::Back, reply))
            .flags(FAST)
            .key(1, access)
            .doc("key [count]", "Removes elements from the tail of a list, and returns them."),
        popper("blpop", -3, |db, args, reply| blocking_pop(db, args, End::Front, reply))
            .flags(blocking)
            .keys(Keys::FromUntilLast(1), access)
            .doc(
                "key [key ...] timeout",
                "Pops the head of the first list that has one, or waits for one.",
            ),
        popper("brpop", -3, |db, args, reply| blocking_pop(db, args, End::Back, reply))
            .flags(blocking)
            .keys(Keys::FromUntilLast(1), access)
            .doc(
                "key [key ...] timeout",
                "Pops the tail of the first list that has one, or waits for one.",
            ),
        popper("lmpop", -4, lmpop).keys(Keys::CountedBy(1), access).doc(
            "numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
            "Pops elements from the first list that has any.",
        ),
        popper("blmpop", -5, blmpop).flags(blocking).keys(Keys::CountedBy(2), access).doc(
            "timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
            "Pops elements from the first list that has any, or waits for some.",
        ),
        mover("lmove", 5, |db, args, reply| lmove(db, args, parse_ends(args)?, reply)).doc(
            "source destination <LEFT | RIGHT> <LEFT | RIGHT>",
            "Moves an element from an end of one list to an end of another.",
        ),
        mover("rpoplpush", 3, |db, args, reply| lmove(db, args, TAIL_TO_HEAD, reply))
            .doc("source destination", "Moves the tail of one list to the head of another."),
        mover("blmove", 6, |db, args, reply| {
            blocking_move(db, args, parse_ends(args)?, b"LMOVE", reply)
        })
        .flags(blocking)
        .doc(
            "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout",
            "Is LMOVE, but waits for an element.",
        ),
        mover("brpoplpush", 4, |db, args, reply| {
            blocking_move(db, args, TAIL_TO_HEAD, b"RPOPLPUSH", reply)
        })
        .flags(blocking)
        .doc("source destination timeout", "Is RPOPLPUSH, but waits for an element."),
    ]
}

const TAIL_TO_HEAD: [End; 2] = [End::Back, End::Front];

fn parse_end(arg: &[u8]) -> Result<End> {
    match arg {
        _ if arg.is("left") => Ok(End::Front),
        _ if arg.is("right") => Ok(End::Back),
        _ => Err(Error::SYNTAX),
    }
}

fn parse_ends(args: Args) -> Result<[End; 2]> {
    Ok([parse_end(args[3])?, parse_end(args[4])?])
}

/// The name of the command that pops from an end, and of its event.
fn pop_name(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

/// Pops from a list if it exists, and returns how many elements. The reply is what `introduce`
/// writes, and then an array if there is a `count`, or else the one element.
#[inline]
fn pop_into(
    db: &mut Db,
    key: &[u8],
    (end, count): (End, Option<usize>),
    reply: &mut Reply,
    introduce: impl FnOnce(&mut Reply),
) -> Result<Option<usize>> {
    let Some(list) = db.write::<List>(key)? else { return Ok(None) };
    let popped = count.unwrap_or(1).min(list.len());
    introduce(reply);
    if count.is_some() {
        reply.array(popped);
    }
    end.walk(list.iter()).take(popped).for_each(|element| reply.bulk(element));
    list.discard(end, popped);
    match (popped, list.len()) {
        (0, _) => {}
        (_, 0) => db.shrunk(key, Class::LIST, pop_name(end)),
        _ => db.changed(key, Class::LIST, pop_name(end)),
    }
    Ok(Some(popped))
}

fn pop(db: &mut Db, args: Args, end: End, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::arity(pop_name(end)));
    }
    let count = args.get(2).map(|&count| count.count()).transpose()?;
    match (pop_into(db, args[1], (end, count), reply, |_| {})?, count) {
        (Some(_), _) => {}
        (None, Some(_)) => reply.null_array(),
        (None, None) => reply.null(),
    }
    Ok(())
}

/// A pop from the first of several lists that exists.
struct FirstPop<'a> {
    keys: Args<'a>,
    end: End,
    count: Option<usize>,
}

impl<'a> FirstPop<'a> {
    /// Reads the arguments of `LMPOP`, from `numkeys` on.
    fn parse(args: Args<'a>) -> Result<Self> {
        let (keys, end, count) = multi_pop_arguments(args, parse_end)?;
        Ok(Self { keys, end, count: Some(count) })
    }

    /// Replies with the key and what was popped, and says whether there was anything.
    fn run(&self, db: &mut Db, reply: &mut Reply) -> Result<bool> {
        for &key in self.keys {
            let introduce = |reply: &mut Reply| {
                reply.array(2);
                reply.bulk(key);
            };
            if let Some(popped) = pop_into(db, key, (self.end, self.count), reply, introduce)? {
                let mut count = itoa::Buffer::new();
                let words = [pop_name(self.end).as_bytes(), key, count.format(popped).as_bytes()];
                db.replicate_as(&words[..2 + usize::from(self.count.is_some())]);
                return Ok(true);
            }
        }
        reply.null_array();
        Ok(false)
    }

    fn run_or_wait(&self, db: &mut Db, timeout: &[u8], reply: &mut Reply) -> Result {
        let timeout = timeout_in_seconds(timeout, db)?;
        if !self.run(db, reply)? {
            db.block(self.keys, timeout, None);
        }
        Ok(())
    }
}

fn lmpop(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    FirstPop::parse(&args[1..])?.run(db, reply).map(drop)
}

fn blmpop(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    FirstPop::parse(&args[2..])?.run_or_wait(db, args[1], reply)
}

fn blocking_pop(db: &mut Db, args: Args, end: End, reply: &mut Reply) -> Result {
    let last = args.len() - 1;
    FirstPop { keys: &args[1..last], end, count: None }.run_or_wait(db, args[last], reply)
}

/// Moves an element from the first key to the second, and returns it.
fn move_element(db: &mut Db, args: Args, [from, to]: [End; 2]) -> Result<Option<Vec<u8>>> {
    let (source, destination) = (args[1], args[2]);
    let element = db.write::<List>(source)?.and_then(|list| from.next_of(&mut list.iter()));
    let Some(element) = element.map(<[u8]>::to_vec) else { return Ok(None) };
    // The push comes first because it may fail. If both are the same end of one list, the pop
    // takes what was just pushed, which comes to the same.
    push(db, destination, to, &[&element])?;
    if let Some(list) = db.write::<List>(source)? {
        list.discard(from, 1);
    }
    db.shrunk(source, Class::LIST, pop_name(from));
    Ok(Some(element))
}

fn lmove(db: &mut Db, args: Args, ends: [End; 2], reply: &mut Reply) -> Result {
    reply.bulk_or_null(move_element(db, args, ends)?);
    Ok(())
}

/// `plain` is the command that takes the same arguments, but for the timeout.
fn blocking_move(
    db: &mut Db,
    args: Args,
    ends: [End; 2],
    plain: &[u8],
    reply: &mut Reply,
) -> Result {
    let last = args.len() - 1;
    let timeout = timeout_in_seconds(args[last], db)?;
    if let Some(element) = move_element(db, args, ends)? {
        db.replicate_as(&[&[plain], &args[1..last]].concat());
        reply.bulk(element);
    } else if db.block(&args[1..2], timeout, None) {
        reply.null_array();
    } else {
        reply.null();
    }
    Ok(())
}
