//! The `aclfile`: a line for each user, in words that are never quoted.

use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::{Users, rule};
use crate::command::{Argument, Table};
use crate::durable::Replacement;
use crate::rt;
use crate::settings::{Settings, Text};

/// The users in a file, or everything that is wrong with it.
pub(crate) fn read(
    path: &Path,
    settings: &Settings,
    commands: Option<&Table<()>>,
) -> Result<Users, String> {
    let file = path.display();
    let text = Text::open(path)
        .map_err(|error| format!("Error loading ACLs, opening file '{file}': {error}"))?;
    let (mut users, mut faults) = (Users::default(), Vec::new());
    for (line, number) in text.lines.iter().zip(1..) {
        match &rule::split(line).collect::<Vec<_>>()[..] {
            [] | [[b'#', ..], ..] => {}
            [b"user", name, ..] if users.contains(name) => {
                faults.push(format!("Duplicate user '{}' found on line {number}.", name.text()));
            }
            [b"user", words @ ..] if !words.is_empty() => {
                let fault = users.declare(words, settings.acl_pubsub_default, commands).err();
                faults.extend(fault.map(|fault| format!("{file}:{number}: {fault}.")));
            }
            _ => faults.push(format!(
                "{file}:{number} should start with user keyword followed by the username."
            )),
        }
    }
    if settings.is_external("requirepass") {
        users.require(settings.requirepass.as_ref());
    }
    if faults.is_empty() { Ok(users) } else { Err(faults.join(" ")) }
}

/// The lines of the file, and of `ACL LIST`.
pub(super) fn lines(users: &Users) -> Vec<Vec<u8>> {
    users.lines().iter().map(|words| [b"user ", &words.join(&b' ')[..]].concat()).collect()
}

pub(super) fn write(path: &Path, users: &Users) -> io::Result<()> {
    let mut file = Replacement::create(path)?;
    if rt::fs::metadata(path).is_err() {
        file.file().set_permissions(PermissionsExt::from_mode(0o600))?;
    }
    lines(users).iter().try_for_each(|line| file.write_all(&[line, &b"\n"[..]].concat()))?;
    file.commit()
}
