//! `LCS`: the longest common subsequence of two strings.

use super::prelude::*;
use crate::value::ValueRef;

pub(super) fn commands() -> Vec<Command> {
    vec![Command::new("lcs", -3, lcs).flags(READ).key(1, Access::Read).key(2, Access::Read).doc(
        "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings have in common.",
    )]
}

/// A stretch that both strings have, and where it starts in each.
struct Run {
    starts: [usize; 2],
    len: usize,
}

/// One bit for each pair of prefixes: whether shortening the first keeps more in common than
/// shortening the second.
fn directions(a: &[u8], b: &[u8]) -> Vec<u64> {
    let mut bits = vec![0u64; (a.len() * b.len()).div_ceil(64)];
    let mut row = vec![0u32; if a.is_empty() { 0 } else { b.len() }];
    for (i, ours) in a.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for (j, (theirs, above)) in b.iter().zip(&mut row).enumerate() {
            let cell = i * b.len() + j;
            bits[cell / 64] |= u64::from(*above > left) << (cell % 64);
            left = if ours == theirs { diagonal + 1 } else { left.max(*above) };
            diagonal = std::mem::replace(above, left);
        }
    }
    bits
}

/// The runs that make up the subsequence, last first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let (bits, mut runs) = (directions(a, b), Vec::<Run>::new());
    let (mut i, mut j) = (a.len(), b.len());
    while i > 0 && j > 0 {
        let cell = (i - 1) * b.len() + j - 1;
        if a[i - 1] == b[j - 1] {
            let len = 1 + runs.pop_if(|run| run.starts == [i, j]).map_or(0, |run| run.len);
            (i, j) = (i - 1, j - 1);
            runs.push(Run { starts: [i, j], len });
        } else if bits[cell / 64] >> (cell % 64) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

#[derive(Default)]
struct Request {
    only_len: bool,
    indexes: bool,
    min_run: i64,
    with_run_len: bool,
}

impl Request {
    fn parse(args: Args) -> Result<Self> {
        let (mut request, mut options) = (Self::default(), Options::new(args));
        while options.more() {
            if options.flag("len") {
                request.only_len = true;
            } else if options.flag("idx") {
                request.indexes = true;
            } else if options.flag("withmatchlen") {
                request.with_run_len = true;
            } else {
                request.min_run = options.value("minmatchlen").ok_or(Error::SYNTAX)?.integer()?;
            }
        }
        if request.only_len && request.indexes {
            return Err(Error::err(
                "If you want both the length and indexes, please just use IDX.",
            ));
        }
        Ok(request)
    }

    fn reply_runs(&self, runs: &[Run], reply: &mut Reply) {
        let shown = runs.iter().filter(|run| run.len as i64 >= self.min_run);
        reply.array(shown.clone().count());
        for run in shown {
            reply.array(2 + usize::from(self.with_run_len));
            for start in run.starts {
                reply.array(2);
                reply.count(start);
                reply.count(start + run.len - 1);
            }
            if self.with_run_len {
                reply.count(run.len);
            }
        }
    }
}

fn lcs(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let max_bytes = db.settings().proto_max_bulk_len;
    let values = db.values(&args[1..3]);
    let [Ok(a), Ok(b)] = [0, 1].map(|at| values[at].map_or(Ok(&[][..]), ValueRef::as_string))
    else {
        return Err(Error::fixed("ERR The specified keys must contain string values"));
    };
    let request = Request::parse(&args[3..])?;
    // Redis needs four bytes a cell. We need a bit, but its limit bounds the time as well.
    if (a.len() + 1).saturating_mul(b.len() + 1) > max_bytes / 4 {
        return Err(Error::fixed(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let runs = common_runs(a, b);
    let len: usize = runs.iter().map(|run| run.len).sum();
    if request.indexes {
        reply.map(2);
        reply.bulk("matches");
        request.reply_runs(&runs, reply);
        reply.bulk("len");
        reply.count(len);
    } else if request.only_len {
        reply.count(len);
    } else {
        let parts: Vec<_> = runs.iter().rev().map(|run| &a[run.starts[0]..][..run.len]).collect();
        reply.bulk(parts.concat());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::testing::Store;

    #[test]
    fn it_gives_the_text_the_length_or_the_runs() {
        Store::default().check(
            "mset a standfast b stuckfest => OK
             lcs a b => stfst
             lcs a none len => 0
             lcs a b idx minmatchlen 2 withmatchlen => [matches [[[7 8] [7 8] 2] [[0 1] [0 1] 2]] len 5]
             setrange a 20000 x => 20001
             lcs a a len => ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        );
    }
}
