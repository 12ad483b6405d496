//! Checks the help texts of both programs, and the flags that depend on each other.

use clap::{Command, CommandFactory, error::ErrorKind};

use super::{Fdist, Fdistd};

#[test]
fn every_help_has_an_example_that_the_program_accepts() {
    for program in [Fdist::command(), Fdistd::command()] {
        program.clone().debug_assert();
        check_examples(&program, &program);
    }
}

#[test]
fn a_flag_that_would_have_no_effect_is_refused() {
    for line in [
        "fdist push app --soak 1h",
        "fdist rollback app --soak 1h",
        "fdist push app --require-install --detach",
        "fdist status --require-install",
        "fdist assign --to lab",
        "fdist assign --release 2",
        "fdist invite --replace pc --uses 2",
        "fdist invite --replace pc --group lab",
    ] {
        let kind = Fdist::command().try_get_matches_from(words(line)).unwrap_err().kind();
        let kinds = [ErrorKind::MissingRequiredArgument, ErrorKind::ArgumentConflict];
        assert!(kinds.contains(&kind), "{line}: {kind}");
    }
}

fn check_examples(program: &Command, command: &Command) {
    let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let help = help.replace("\\\n", " ");
    let lines = help.lines().filter(|line| line.starts_with(' ')).map(words);
    let examples: Vec<_> =
        lines.filter(|words| words.first() == Some(&program.get_name())).collect();
    assert!(!examples.is_empty(), "`{}` has no example", command.get_name());
    for example in examples {
        if let Err(error) = program.clone().try_get_matches_from(&example) {
            panic!("{example:?}: {error}");
        }
    }
    let shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    for command in shown {
        check_examples(program, command);
    }
}

/// The arguments that a shell would make of the line, after any `sudo` and up to a redirection.
fn words(line: &str) -> Vec<&str> {
    let pieces = line.split(['"', '\'']).enumerate().flat_map(|(index, piece)| match index % 2 {
        0 => piece.split_whitespace().collect(),
        _ => vec![piece],
    });
    let pieces = pieces.skip_while(|word| *word == "sudo");
    pieces.take_while(|word| !word.starts_with(['<', '>', '|', '#'])).collect()
}
