//! Reads the commands of an append-only file.
//!
//! Unlike the parser for clients it is strict, knows its offset, and tells a file that a crash cut
//! short from one that is damaged.

use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::path::Path;

use standfast_core::command::{Args, Argument};
use standfast_core::number::parse_integer;

use crate::persistence::fault::{Fault, Remedy};

/// How many commands are handed over together.
const BATCH: usize = 64;
const BATCH_BYTES: usize = 1 << 20;
/// The longest line: a count, or an annotation.
const MAX_LINE: u64 = 1024;

/// A command, and the offset at which it starts.
pub(in crate::persistence) type Located<'a> = (u64, Args<'a>);

/// Why a command cannot be applied, and its offset.
pub(in crate::persistence) type Refusal = (u64, String);

enum Stop {
    Io(io::Error),
    CutShort,
    Damaged(&'static str),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Gives `apply` the commands from `offset` on, some at a time, without `MULTI` and `EXEC`. It sees
/// no part of a transaction that is unfinished, and everything that comes before a fault.
///
/// If the file ends with an annotation, that is returned.
pub(in crate::persistence) fn read(
    path: &Path,
    input: impl BufRead,
    offset: u64,
    mut apply: impl FnMut(&[Located<'_>]) -> Result<(), Refusal>,
) -> Result<Option<Vec<u8>>, Fault> {
    let mut reader = Reader { input, offset, line: Vec::new(), batch: Batch::default() };
    let mut apply = |batch: &mut Batch| {
        let refused = |(offset, why)| Fault::new(path, format_args!("at offset {offset}: {why}"));
        batch.drain(&mut apply).map_err(refused)
    };
    loop {
        let (start, whole) = (reader.offset, reader.batch.commands.len());
        let outcome = reader.unit();
        if outcome.is_err() {
            reader.batch.commands.truncate(whole);
        }
        if !matches!(outcome, Ok(true)) || reader.batch.is_full() {
            apply(&mut reader.batch)?;
        }
        let (remedy, problem) = match outcome {
            Ok(true) => continue,
            Ok(false) => return Ok(Some(reader.line).filter(|line| line.starts_with(b"#"))),
            Err(Stop::Io(error)) => return Err(Fault::new(path, error)),
            Err(Stop::CutShort) => (Remedy::DropUnfinished(start), "is cut short"),
            Err(Stop::Damaged(damage)) => (Remedy::CutCommands(start), damage),
        };
        let problem = format_args!("at offset {start}: a command or transaction {problem}");
        return Err(Fault { remedy, ..Fault::new(path, problem) });
    }
}

#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    words: Vec<Range<usize>>,
    commands: Vec<(u64, Range<usize>)>,
}

impl Batch {
    fn is_full(&self) -> bool {
        self.commands.len() >= BATCH || self.bytes.len() >= BATCH_BYTES
    }

    fn drain<T>(&mut self, apply: impl FnOnce(&[Located<'_>]) -> T) -> T {
        let words: Vec<_> = self.words.drain(..).map(|word| &self.bytes[word]).collect();
        let commands: Vec<_> = self.commands.drain(..).map(|(at, c)| (at, &words[c])).collect();
        let outcome = apply(&commands);
        self.bytes.clear();
        outcome
    }
}

struct Reader<R> {
    input: R,
    offset: u64,
    line: Vec<u8>,
    batch: Batch,
}

impl<R: BufRead> Reader<R> {
    /// Reads a command, an annotation or a whole transaction, unless the file has ended.
    fn unit(&mut self) -> Result<bool, Stop> {
        let mut in_transaction = false;
        loop {
            let start = self.offset;
            match self.input.fill_buf()?.first() {
                None if in_transaction => return Err(Stop::CutShort),
                None => return Ok(false),
                Some(b'#') => self.read_line()?,
                Some(_) => {
                    let words = self.command()?;
                    match &self.batch.bytes[self.batch.words[words.start].clone()] {
                        name if name.is("multi") && in_transaction => {
                            return Err(Stop::Damaged("has a second MULTI"));
                        }
                        name if name.is("multi") => in_transaction = true,
                        name if name.is("exec") => in_transaction = false,
                        _ => self.batch.commands.push((start, words)),
                    }
                }
            }
            if !in_transaction {
                return Ok(true);
            }
        }
    }

    fn read_line(&mut self) -> Result<(), Stop> {
        self.line.clear();
        let len = (&mut self.input).take(MAX_LINE).read_until(b'\n', &mut self.line)? as u64;
        self.offset += len;
        match self.line.last() {
            Some(b'\n') => Ok(()),
            _ if len == MAX_LINE => Err(Stop::Damaged("has a line without an end")),
            _ => Err(Stop::CutShort),
        }
    }

    /// A line of `marker` and a number.
    fn count(&mut self, marker: u8) -> Result<u64, Stop> {
        const MALFORMED: Stop = Stop::Damaged("is malformed");
        if self.input.fill_buf()?.first().is_some_and(|&first| first != marker) {
            return Err(MALFORMED);
        }
        self.read_line()?;
        let number = self.line[1..].strip_suffix(b"\r\n").and_then(parse_integer);
        number.and_then(|number| number.try_into().ok()).ok_or(MALFORMED)
    }

    fn command(&mut self) -> Result<Range<usize>, Stop> {
        let first = self.batch.words.len();
        for _ in 0..self.count(b'*')? {
            let (len, start) = (self.count(b'$')? + 2, self.batch.bytes.len());
            let found = self.append(len)?;
            let word = &self.batch.bytes[start..];
            if found < len && !ends_in_commands(word) {
                return Err(Stop::CutShort);
            }
            if found < len || !word.ends_with(b"\r\n") {
                return Err(Stop::Damaged("has a word of the wrong length"));
            }
            self.batch.words.push(start..self.batch.bytes.len() - 2);
        }
        Some(first..self.batch.words.len())
            .filter(|words| !words.is_empty())
            .ok_or(Stop::Damaged("is empty"))
    }

    /// Adds up to `len` bytes to the batch, and says how many there were.
    fn append(&mut self, len: u64) -> io::Result<u64> {
        let mut found = 0;
        while found < len
            && let ready @ [_, ..] = self.input.fill_buf()?
        {
            let piece = (ready.len() as u64).min(len - found);
            self.batch.bytes.extend_from_slice(&ready[..piece as usize]);
            self.input.consume(piece as usize);
            found += piece;
        }
        self.offset += found;
        Ok(found)
    }
}

/// Whether a word that runs past the end of the file ends in whole commands. Then its length is
/// damaged, and to drop it as unfinished would drop those with it.
fn ends_in_commands(word: &[u8]) -> bool {
    const ATTEMPTS: usize = 16;
    let skip_command = |rest: &mut &[u8]| {
        let count = |rest: &mut &[u8], marker: u8| {
            let line = rest.split_off(..=rest.iter().take(32).position(|&byte| byte == b'\n')?)?;
            let digits = line.strip_prefix(&[marker])?.strip_suffix(b"\r\n")?;
            usize::try_from(parse_integer(digits)?).ok()
        };
        (0..count(rest, b'*')?).try_for_each(|_| {
            let len = count(rest, b'$')?;
            rest.split_off(..len + 2).map(drop)
        })
    };
    let starts = word.windows(3).enumerate().rev().filter(|(_, bytes)| bytes == b"\r\n*");
    starts.take(ATTEMPTS).any(|(at, _)| {
        let mut rest = &word[at + 2..];
        skip_command(&mut rest).is_some() && rest.is_empty()
    })
}

#[cfg(test)]
mod tests {
    use standfast_core::resp::encode_request;

    use super::*;

    fn file(lines: &[&str]) -> Vec<u8> {
        let mut file = Vec::new();
        lines.iter().for_each(|l| encode_request(&mut file, &l.split(' ').collect::<Vec<_>>()));
        file
    }

    /// The keys of the commands that are applied, and what a fault would take to mend.
    fn replay(file: &[u8]) -> (String, Option<Remedy>) {
        let mut keys = String::new();
        let input = io::BufReader::with_capacity(5, file);
        let outcome = read(Path::new("file"), input, 0, |commands| {
            keys.extend(commands.iter().filter_map(|(_, args)| Some(args.get(1)?.text())));
            Ok(())
        });
        (keys, outcome.err().map(|fault| fault.remedy))
    }

    #[test]
    fn a_cut_anywhere_in_a_transaction_drops_all_of_it() {
        let head = [b"#TS:1700000000\r\n", &file(&["SET a 1"])[..]].concat();
        let whole = [head.clone(), file(&["MULTI", "SET b 2", "SET c 3", "EXEC"])].concat();
        assert_eq!(replay(&whole), ("abc".into(), None));
        for len in head.len() + 1..whole.len() {
            let remedy = Remedy::DropUnfinished(head.len() as u64);
            assert_eq!(replay(&whole[..len]), ("a".into(), Some(remedy)), "{len}");
        }
    }

    #[test]
    fn damage_is_not_taken_for_a_cut() {
        let (head, tail) = (file(&["SET a 1"]), file(&["SET z 9"]));
        for middle in [
            &b"\0\0\0\0"[..],
            b"*0\r\n",
            b"*-1\r\n",
            b"*2\r\n$1\r\nx\r\n",
            b"*1\r\n$1\r\nxy\r\n",
            b"*1\r\n$9223372036854775807\r\nx\r\n",
            &file(&["MULTI", "SET b 2", "MULTI"]),
        ] {
            let remedy = Remedy::CutCommands(head.len() as u64);
            let damaged = [&head, middle, &tail].concat();
            assert_eq!(replay(&damaged), ("a".into(), Some(remedy)), "{}", middle.escape_ascii());
        }
    }

    #[test]
    fn what_a_repair_keeps_of_a_mutated_file_is_sound() {
        let sound = file(&["SET a 1", "MULTI", "DEL b", "DEL c", "EXEC", "SET d *1"]);
        for seed in 0..5_000 {
            let (mut random, mut mutated) = (fastrand::Rng::with_seed(seed), sound.clone());
            for _ in 0..random.u8(1..4) {
                mutated[random.usize(..sound.len())] = random.choice(*b"*$#-09\r\nx").unwrap();
            }
            if let (keys, Some(Remedy::CutCommands(len) | Remedy::DropUnfinished(len))) =
                replay(&mutated)
            {
                assert_eq!(replay(&mutated[..len as usize]), (keys, None), "seed {seed}");
            }
        }
    }
}
