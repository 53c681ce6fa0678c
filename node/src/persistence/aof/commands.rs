//! Reads the commands of an append-only file.
//!
//! Unlike the parser for clients it is strict, knows its offset, and tells a file that a crash cut
//! short from one that is damaged. It verifies frames, and follows their position in the stream.

use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::path::Path;

use standfast_core::command::{Args, Argument};
use standfast_core::number::parse_integer;
use standfast_store::DbIndex;
use standfast_store::rdb::ReplicationMark;

use super::annotation::{Annotation, Digest, Header};
use crate::persistence::fault::{Fault, Remedy};

/// How many commands are handed over together.
const BATCH: usize = 64;
const BATCH_BYTES: usize = 1 << 20;
/// The longest line: a count, or an annotation.
const MAX_LINE: u64 = 1024;
/// No `SELECT` that opens a file is longer.
const MAX_OPENING: u64 = 32;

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
/// no part of a transaction or frame that is unfinished or damaged, and everything before that.
///
/// `position` is where in the replication stream the commands so far end, if that is known.
/// Returns the offset of the input's end.
pub(in crate::persistence) fn read(
    path: &Path,
    input: impl BufRead,
    offset: u64,
    position: &mut Option<ReplicationMark>,
    mut apply: impl FnMut(&[Located<'_>]) -> Result<(), Refusal>,
) -> Result<u64, Fault> {
    let (line, batch, db) = Default::default();
    let mut reader =
        Reader { input, offset, line, batch, position, db, is_opened: false, frame: None };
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
            Ok(false) => return Ok(reader.offset),
            Err(Stop::Io(error)) => return Err(Fault::new(path, error)),
            Err(Stop::CutShort) => (Remedy::DropUnfinished(start), "is cut short"),
            Err(Stop::Damaged(damage)) => (Remedy::CutCommands(start), damage),
        };
        let subject = if reader.frame.is_some() { "a frame" } else { "a command or transaction" };
        let problem = format_args!("at offset {start}: {subject} {problem}");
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

struct Reader<'a, R> {
    input: R,
    offset: u64,
    line: Vec<u8>,
    batch: Batch,
    position: &'a mut Option<ReplicationMark>,
    /// What the last `SELECT` chose.
    db: DbIndex,
    /// Whether there has been an opening frame, and no command outside a frame since.
    is_opened: bool,
    frame: Option<Frame>,
}

/// The frame that is being read.
struct Frame {
    /// The offset in the file at which it ends.
    end: u64,
    digest: Digest,
}

impl<R: BufRead> Reader<'_, R> {
    /// Reads a command, an annotation, a whole transaction or a whole frame, unless the file has
    /// ended.
    fn unit(&mut self) -> Result<bool, Stop> {
        match self.input.fill_buf()?.first() {
            None => return Ok(false),
            Some(b'#') => self.annotation()?,
            Some(_) => {
                self.transaction()?;
                (*self.position, self.is_opened) = (None, false);
            }
        }
        Ok(true)
    }

    fn annotation(&mut self) -> Result<(), Stop> {
        self.read_line()?;
        match Annotation::parse(&self.line) {
            Annotation::Frame { header, checksum, digest } => {
                self.frame = Some(Frame { end: self.offset.saturating_add(header.len), digest });
                return self.framed(header, checksum);
            }
            // After frames a mark says nothing new, and unlike them it has no checksum.
            Annotation::Mark(mark) if !self.is_opened => *self.position = Some(mark),
            Annotation::Mark(_) | Annotation::Timestamp => {}
            Annotation::Unknown if self.position.is_none() => {}
            // Where a frame is due, this is a header with a wrong byte in its first word.
            Annotation::Unknown | Annotation::BadFrame => {
                return Err(Stop::Damaged("has a damaged annotation"));
            }
        }
        Ok(())
    }

    /// Reads the commands of a frame. The offsets confirm its length first, so a damaged length
    /// neither fills the memory nor passes for an unfinished end.
    fn framed(&mut self, Header { len, offset, id }: Header, checksum: u32) -> Result<(), Stop> {
        let advance = if id.is_some() { 0 } else { len };
        if self.position.is_some_and(|last| last.offset.0.checked_add(advance) != Some(offset.0)) {
            return Err(Stop::Damaged("does not go on from the replication offset before it"));
        }
        let id = match (id, self.position.filter(|_| self.is_opened)) {
            (Some(_), _) if len > MAX_OPENING => return Err(Stop::Damaged("has a wrong length")),
            (Some(id), last) if len > 0 || last.is_some() => id,
            (None, Some(last)) => last.id,
            _ => return Err(Stop::Damaged("comes without an opening frame")),
        };
        while self.frame.as_ref().is_some_and(|frame| self.offset < frame.end) {
            self.transaction()?;
        }
        if self.frame.as_ref().is_some_and(|frame| frame.digest.clone().finalize() != checksum) {
            return Err(Stop::Damaged("has a wrong checksum"));
        }
        *self.position = Some(ReplicationMark { id, offset, db: self.db });
        (self.frame, self.is_opened) = (None, true);
        Ok(())
    }

    /// Refuses to read `len` more bytes if the frame ends before them.
    fn ensure_room(&self, len: u64) -> Result<(), Stop> {
        match &self.frame {
            Some(frame) if self.offset.saturating_add(len) > frame.end => {
                Err(Stop::Damaged("ends within a command or transaction"))
            }
            _ => Ok(()),
        }
    }

    /// Reads a command or a whole transaction.
    fn transaction(&mut self) -> Result<(), Stop> {
        let mut in_transaction = false;
        loop {
            let start = self.offset;
            self.ensure_room(1)?;
            match self.input.fill_buf()?.first() {
                None => return Err(Stop::CutShort),
                Some(b'#') if self.frame.is_none() => self.read_line()?,
                Some(_) => {
                    let words = self.command()?;
                    match &self.batch.bytes[self.batch.words[words.start].clone()] {
                        name if name.is("multi") && in_transaction => {
                            return Err(Stop::Damaged("has a second MULTI"));
                        }
                        name if name.is("multi") => in_transaction = true,
                        name if name.is("exec") => in_transaction = false,
                        name => {
                            if name.is("select") && words.len() == 2 {
                                self.note_selection(words.start + 1);
                            }
                            self.batch.commands.push((start, words));
                        }
                    }
                }
            }
            if !in_transaction {
                return Ok(());
            }
        }
    }

    fn note_selection(&mut self, word: usize) {
        let number = parse_integer(&self.batch.bytes[self.batch.words[word].clone()]);
        self.db = number.and_then(|number| number.try_into().ok()).map_or(self.db, DbIndex);
    }

    fn read_line(&mut self) -> Result<(), Stop> {
        self.line.clear();
        let len = (&mut self.input).take(MAX_LINE).read_until(b'\n', &mut self.line)? as u64;
        let has_ended = self.line.ends_with(b"\n");
        self.ensure_room(len + u64::from(!has_ended))?;
        self.frame.iter_mut().for_each(|frame| frame.digest.update(&self.line));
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
            self.ensure_room(len)?;
            let found = self.append(len)?;
            let word = &self.batch.bytes[start..];
            self.frame.iter_mut().for_each(|frame| frame.digest.update(word));
            if found < len && (self.frame.is_some() || !ends_in_commands(word)) {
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
    use standfast_core::id::{Id, ReplicationOffset};
    use standfast_core::resp::encode_request;

    use super::*;

    fn file(lines: &[&str]) -> Vec<u8> {
        let mut file = Vec::new();
        lines.iter().for_each(|l| encode_request(&mut file, &l.split(' ').collect::<Vec<_>>()));
        file
    }

    /// The keys of the commands that are applied, and what a fault would take to mend.
    fn replay(file: &[u8]) -> (String, Option<Remedy>) {
        replay_from(file, &mut None)
    }

    fn replay_from(
        file: &[u8],
        position: &mut Option<ReplicationMark>,
    ) -> (String, Option<Remedy>) {
        let mut keys = String::new();
        let input = io::BufReader::with_capacity(5, file);
        let outcome = read(Path::new("file"), input, 0, position, |commands| {
            keys.extend(commands.iter().filter_map(|(_, args)| Some(args.get(1)?.text())));
            Ok(())
        });
        (keys, outcome.err().map(|fault| fault.remedy))
    }

    fn mark(id: u8, offset: u64) -> ReplicationMark {
        let id = Id::parse(&[id; 40]).unwrap();
        ReplicationMark { id, offset: ReplicationOffset(offset), db: DbIndex(3) }
    }

    fn frame(end: ReplicationMark, gives_id: bool, lines: &[&str]) -> Vec<u8> {
        let header = Header::line(end.offset, gives_id.then_some(end.id), &file(lines));
        [header.into_bytes(), file(lines)].concat()
    }

    /// Frames that go on from offset 100, each with its keys and the position after it.
    fn frames() -> [(Vec<u8>, &'static str, ReplicationMark); 4] {
        let part = |end, gives_id, lines: &[&str], keys| (frame(end, gives_id, lines), keys, end);
        [
            part(mark(b'1', 100), true, &["SELECT 3"], "3"),
            part(mark(b'1', 154), false, &["SET a 1", "SET b 2"], "ab"),
            part(mark(b'2', 154), true, &[], ""),
            part(mark(b'2', 210), false, &["MULTI", "SET c 3", "EXEC"], "c"),
        ]
    }

    #[test]
    fn a_frame_that_is_cut_or_has_a_wrong_byte_is_not_applied() {
        let whole = frames().map(|(bytes, ..)| bytes).concat();
        let (mut start, mut keys, mut before) = (0, String::new(), Some(mark(b'0', 100)));
        for (bytes, more, after) in frames() {
            for at in start + 1..start + bytes.len() {
                let mut position = Some(mark(b'0', 100));
                let outcome = replay_from(&whole[..at], &mut position);
                assert_eq!(outcome, (keys.clone(), Some(Remedy::DropUnfinished(start as u64))));
                assert_eq!(position, before);
            }
            for (at, byte) in (start..start + bytes.len()).flat_map(|at| b"9#*\nx".map(|b| (at, b)))
            {
                let mut damaged = whole.clone();
                if std::mem::replace(&mut damaged[at], byte) != byte {
                    let outcome = replay_from(&damaged, &mut Some(mark(b'0', 100)));
                    let expected = (keys.clone(), Some(Remedy::CutCommands(start as u64)));
                    assert_eq!(outcome, expected, "{}", damaged.escape_ascii());
                }
            }
            (start, keys, before) = (start + bytes.len(), keys + more, Some(after));
        }
        let mut position = None;
        assert_eq!(replay_from(&whole, &mut position), (keys, None));
        assert_eq!(position, before);
    }

    #[test]
    fn a_gap_between_frames_is_damage() {
        let [opening, _, _, last] = frames().map(|(bytes, ..)| bytes);
        let remedy = Remedy::CutCommands(opening.len() as u64);
        assert_eq!(replay(&[&opening[..], &last].concat()), ("3".into(), Some(remedy)));
        let outcome = replay_from(&opening, &mut Some(mark(b'1', 99)));
        assert_eq!(outcome, (String::new(), Some(Remedy::CutCommands(0))));
    }

    #[test]
    fn a_command_outside_frames_hides_the_position_until_an_opening_frame() {
        let (mut bytes, mut position) = (frames().map(|(bytes, ..)| bytes).concat(), None);
        bytes.extend(file(&["SET d 4"]));
        assert_eq!((replay_from(&bytes, &mut position).1, position), (None, None));
        bytes.extend(frame(mark(b'3', 7), true, &["SELECT 3"]));
        assert_eq!((replay_from(&bytes, &mut position).1, position), (None, Some(mark(b'3', 7))));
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
