use super::rule::{Fault, RuleContext};
use super::*;
use crate::command::{Access, Command, Flags, Table};
use crate::settings::NewChannels;

fn table() -> Table<()> {
    let command = |name| Command::new(name, -1, ());
    Table::new([
        command("get").flags(Flags::READONLY).key(1, Access::Read),
        command("strlen").flags(Flags::READONLY).key(1, Access::Inspect),
        command("copy").flags(Flags::WRITE).key(1, Access::Read).key(2, Access::Overwrite),
        command("incr").flags(Flags::WRITE).key(1, Access::ReadUpdate),
        command("getdel").flags(Flags::WRITE).key(1, Access::ReadDelete),
        command("config|get").flags(Flags::ADMIN),
        command("config|set").flags(Flags::ADMIN),
        command("select"),
        command("subscribe"),
        command("psubscribe"),
    ])
}

fn user(rules: &[impl AsRef<[u8]>]) -> Result<User, Fault> {
    let rule_context = RuleContext { new_channels: NewChannels::None, commands: Some(&table()) };
    User::new(NewChannels::None).after(rules, rule_context).map_err(|bad| bad.fault)
}

fn words(line: &str) -> Vec<&[u8]> {
    rule::split(line.as_bytes()).collect()
}

#[test]
fn rules_allow_what_they_say_and_no_more() {
    let table = table();
    for (rules, allowed, denied) in [
        ("~* +get", "GET k", "getdel k"),
        ("~* +@all -@write +incr", "incr k", "copy a b"),
        ("~* +incr -@write +@read", "get k", "incr k"),
        ("+config -config|set", "config get", "config SET"),
        ("+@all -config +config|get", "config get", "config set"),
        ("+select|0", "select 0", "select 1"),
        ("+select|0 -@slow +select|1", "select 1", "select 0"),
        ("+@all ~a*", "strlen ab", "strlen b"),
        ("+@all %R~a %W~b", "copy a b", "copy b a"),
        ("+@all %W~a", "strlen a", "incr a"),
        ("+@all %R~a* %W~*b", "get ab", "incr ab"),
        ("+copy ~a (+copy ~b)", "copy b b", "copy a b"),
        ("+@all &a*", "subscribe ab ac", "subscribe ab b"),
        ("+@all &a*", "psubscribe a*", "psubscribe ab*"),
    ] {
        let user = user(&words(rules)).unwrap();
        let allows = |args: &[&[u8]]| user.check(&table.find(args).unwrap().spec, args).is_ok();
        assert!(allows(&words(allowed)) && !allows(&words(denied)), "{rules}");
        assert!(!user.is_unrestricted(), "{rules}");
    }
}

#[test]
fn a_bad_rule_is_named_for_its_fault() {
    for (rules, fault) in [
        ("+nope", Fault::UnknownCommand),
        ("+@nope", Fault::UnknownCommand),
        ("+config|nope", Fault::UnknownCommand),
        ("-select|0", Fault::UnknownCommand),
        ("+config|get|x", Fault::FirstArgumentOfSubcommand),
        ("%R~* %W~* ~a", Fault::AfterAllKeys),
        ("&* &a", Fault::AfterAllChannels),
        (">a <b", Fault::NoSuchPassword),
        ("#ab", Fault::BadHash),
        ("(+get", Fault::OpenSelector),
        ("(on)", Fault::Syntax),
        ("%~a", Fault::Syntax),
    ] {
        assert_eq!(user(&words(rules)), Err(fault), "{rules}");
    }
}

#[test]
fn only_a_user_who_is_on_accepts_its_passwords() {
    let accepts = |rules, password: &str| user(&words(rules)).unwrap().accepts(password.as_bytes());
    assert!(accepts("on >a >B", "a") && accepts("on >a >B", "B") && accepts("on nopass", "x"));
    assert!(!accepts("on >B", "b") && !accepts("on >a <a", "a") && !accepts("on", ""));
    assert!(!accepts("off >a", "a") && !accepts("off nopass", "") && !accepts("on nopass >a", "x"));
}

proptest::proptest! {
    #[test]
    fn whatever_is_accepted_reads_back_from_its_description(
        rules in proptest::collection::vec(
            "\\(?(on|nopass|reset|[>~&]|%[RW]~|[+-](get|@all|@read|config|select\\|))[a*)]?( ~b)?\\)?",
            0..4,
        ),
    ) {
        if let Ok(made) = user(&rules) {
            let line = made.rules().join(&b' ');
            assert_eq!(user(&rule::split(&line).collect::<Vec<_>>()), Ok(made));
        }
    }
}
