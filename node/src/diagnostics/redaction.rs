//! Keeps secrets out of what `MONITOR` and `SLOWLOG` show.

use standfast_core::command::{Args, Argument, Spec};

const REDACTED: &[u8] = b"(redacted)";

/// A setting whose name has one of these in it is a secret. That covers misspelt names too.
const SECRET_NAMES: [&str; 6] = ["pass", "auth", "secret", "token", "masteruser", "primaryuser"];

/// A request, with a placeholder for each user name and password.
pub(super) fn redacted<'a>(spec: &Spec, args: Args<'a>) -> Vec<&'a [u8]> {
    let follows = |at: usize, keyword: &str, words: usize| {
        args[at.saturating_sub(words)..at].iter().any(|arg| arg.is(keyword))
    };
    let is_secret = |at: usize| match spec.name {
        "auth" => at >= 1,
        "acl|setuser" | "acl|getuser" | "acl|deluser" | "acl|dryrun" => at >= 2,
        "hello" => follows(at, "auth", 2),
        "migrate" => at > 4 && (follows(at, "auth", 1) || follows(at, "auth2", 2)),
        "config|set" if at >= 3 => {
            let name = args[at - 1].text().to_lowercase();
            at % 2 == 1 && SECRET_NAMES.iter().any(|part| name.contains(part))
        }
        _ => false,
    };
    args.iter().enumerate().map(|(at, &arg)| if is_secret(at) { REDACTED } else { arg }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_hidden_and_nothing_else() {
        for (name, request) in [
            ("auth", "auth S S"),
            ("hello", "hello 3 AUTH S S setname me"),
            ("migrate", "migrate h 1 k 0 9 auth S copy auth2 S S replace"),
            ("migrate", "migrate h 1 k 0 auth S"),
            ("config|set", "config set maxmemory 1 RequirePass S masterauth S"),
            ("acl|setuser", "acl setuser S S"),
            ("set", "set auth value"),
        ] {
            let args: Vec<_> = request.split(' ').map(str::as_bytes).collect();
            let shown = redacted(&Spec { name, ..Spec::default() }, &args).join(&b' ');
            assert_eq!(shown.text(), request.replace('S', "(redacted)"));
        }
    }
}
