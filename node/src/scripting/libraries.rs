//! The libraries of functions. Unlike scripts they are data: replicated, and saved.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use standfast_core::command::{Args, Error, Result};
use standfast_core::resp::Reply;
use standfast_core::rt;

use super::header;
use super::lua::{Host, Interpreter, Kind, Registration};

pub(super) struct Library {
    pub(super) source: Vec<u8>,
    pub(super) functions: Vec<Arc<Registration>>,
}

/// A change is made to a copy, so that one that fails leaves no trace.
#[derive(Clone, Default)]
pub(super) struct Libraries {
    by_name: BTreeMap<String, Arc<Library>>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Arc<Registration>>,
}

/// How libraries are to be loaded.
#[derive(Clone, Copy)]
pub(super) struct LoadOptions {
    /// Whether one may take the place of another of its name.
    pub(super) replace: bool,
    /// How long its body may run.
    pub(super) patience: Duration,
}

impl LoadOptions {
    pub(super) const FOR_CLIENTS: Duration = Duration::from_millis(500);
    /// What a master or a file holds has loaded before, and must not fail on a slower machine.
    pub(super) const FOR_DATA: Duration = Duration::from_secs(30);
}

impl Libraries {
    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = (&String, &Arc<Library>)> {
        self.by_name.iter()
    }

    pub(super) fn sources(&self) -> Vec<Vec<u8>> {
        self.by_name.values().map(|library| library.source.clone()).collect()
    }

    pub(super) fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub(super) fn function(&self, name: &[u8]) -> Option<&Arc<Registration>> {
        self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase()))
    }

    /// Says whether there was such a library.
    pub(super) fn remove(&mut self, name: &str) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        library.functions.iter().for_each(|function| _ = self.functions.remove(&key(function)));
        true
    }

    /// Adds libraries, and returns their names.
    pub(super) fn load(
        &mut self,
        lua: &mut Interpreter,
        sources: &[impl AsRef<[u8]>],
        how: LoadOptions,
    ) -> Result<Vec<String>> {
        let parsed = sources.iter().map(|source| header::of_library(source.as_ref()));
        let parsed: Vec<_> = parsed.collect::<Result<_>>()?;
        // All the old ones go first, as a function may have moved from one library to another.
        parsed.iter().filter(|_| how.replace).for_each(|(name, _)| _ = self.remove(name));
        for ((name, body), source) in parsed.iter().zip(sources) {
            if self.by_name.contains_key(name) {
                return Err(Error::err(format_args!("Library '{name}' already exists")));
            }
            let functions = register(lua, body, how.patience)?;
            for function in &functions {
                if self.functions.insert(key(function), Arc::clone(function)).is_some() {
                    return Err(Error::err(format_args!(
                        "Function {} already exists",
                        function.name
                    )));
                }
            }
            self.by_name.insert(
                name.clone(),
                Arc::new(Library { source: source.as_ref().to_vec(), functions }),
            );
        }
        Ok(parsed.into_iter().map(|(name, _)| name).collect())
    }
}

fn key(function: &Registration) -> Vec<u8> {
    function.name.as_bytes().to_ascii_lowercase()
}

fn register(
    lua: &mut Interpreter,
    body: &[u8],
    patience: Duration,
) -> Result<Vec<Arc<Registration>>> {
    let body = lua.compile(Kind::Function, body);
    let body = body.map_err(|why| Error::err(format_args!("Error compiling function: {why}")))?;
    let functions = lua.run_library(&body, &mut Deadline(rt::now() + patience));
    let functions =
        functions.map_err(|why| Error::err(format_args!("Error registering functions: {why}")))?;
    if functions.is_empty() {
        return Err(Error::fixed("ERR No functions registered"));
    }
    Ok(functions.into_iter().map(Arc::new).collect())
}

/// The host of a library's body, which has no data to work on.
struct Deadline(Instant);

impl Host for Deadline {
    fn call(&mut self, _: Args, _: &mut Reply) -> Result {
        Err(Error::fixed("ERR commands cannot be called while a library loads"))
    }

    fn permits(&mut self, _: Args) -> Result<bool> {
        Ok(false)
    }

    fn set_replicating(&mut self, _: bool) -> Result {
        Ok(())
    }

    fn poll(&mut self) -> Result {
        if rt::now() < self.0 { Ok(()) } else { Err(Error::fixed("ERR FUNCTION LOAD timeout")) }
    }
}
