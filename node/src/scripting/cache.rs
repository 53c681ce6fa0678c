//! The scripts that `EVALSHA` can name.

use hashbrown::HashMap;

use super::digest::Digest;
use super::header::ScriptFlags;
use super::lua::Compiled;

/// Clients that put their arguments in the script's text would otherwise fill the memory.
const MAX_SCRIPTS: usize = 10_000;
const MAX_SOURCE_BYTES: usize = 64 << 20;

pub(super) struct Script<C = Compiled> {
    pub(super) code: C,
    pub(super) flags: Option<ScriptFlags>,
    /// Whether `SCRIPT LOAD` asked for it. Such clients may be unable to send it again.
    pub(super) pinned: bool,
    size: usize,
    last_used: u64,
}

pub(super) struct Cache<C = Compiled> {
    scripts: HashMap<Digest, Script<C>>,
    source_bytes: usize,
    clock: u64,
}

impl<C> Default for Cache<C> {
    fn default() -> Self {
        Self { scripts: HashMap::new(), source_bytes: 0, clock: 0 }
    }
}

impl<C> Cache<C> {
    pub(super) fn len(&self) -> usize {
        self.scripts.len()
    }

    /// Finds a script, which counts as a use.
    pub(super) fn get(&mut self, digest: &Digest) -> Option<&mut Script<C>> {
        self.clock += 1;
        let script = self.scripts.get_mut(digest)?;
        script.last_used = self.clock;
        Some(script)
    }

    /// Adds a script that is not there, whose source has `size` bytes.
    pub(super) fn insert(
        &mut self,
        digest: Digest,
        code: C,
        flags: Option<ScriptFlags>,
        size: usize,
    ) -> &mut Script<C> {
        if self.len() >= MAX_SCRIPTS || self.source_bytes + size > MAX_SOURCE_BYTES {
            self.evict();
        }
        self.source_bytes += size;
        let script = Script { code, flags, pinned: false, size, last_used: self.clock };
        self.scripts.entry(digest).or_insert(script)
    }

    /// Frees a quarter at once, so that the sorting is rare.
    fn evict(&mut self) {
        let rank =
            |(&digest, script): (&Digest, &Script<C>)| ((script.pinned, script.last_used), digest);
        let mut ranked: Vec<_> = self.scripts.iter().map(rank).collect();
        ranked.sort_unstable_by_key(|&(rank, _)| rank);
        for (_, digest) in ranked {
            if self.len() <= MAX_SCRIPTS / 4 * 3 && self.source_bytes <= MAX_SOURCE_BYTES / 4 * 3 {
                break;
            }
            self.source_bytes -= self.scripts.remove(&digest).map_or(0, |script| script.size);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_scripts_spares_those_that_were_loaded_or_are_in_use() {
        let (mut cache, name) = (Cache::default(), |n: usize| Digest::of(&n.to_le_bytes()));
        cache.insert(name(0), (), None, 1).pinned = true;
        let busy = name(1);
        for n in 1..=2 * MAX_SCRIPTS {
            cache.insert(name(n), (), None, 1);
            assert!(cache.get(&busy).is_some() && cache.len() <= MAX_SCRIPTS);
        }
        assert!(cache.get(&name(0)).is_some() && cache.get(&name(2)).is_none());
    }
}
