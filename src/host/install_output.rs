//! Chooses which lines of an on-delivery program's output are kept, in bounded memory.
//!
//! The end is always kept. After a failure, so are the first lines that name a cause, because a
//! package manager goes on for a long time after the step that failed.

use std::collections::{BTreeMap, VecDeque};

/// Both limits include the lines that mark omissions.
const KEPT_BYTES: usize = 2048;
const KEPT_LINES: usize = 20;
const LINE_BYTES: usize = 300;
/// So many last lines are chosen before any cause.
const LAST_LINES: usize = 3;
/// How many causes of each rank are remembered. Later ones mostly follow from the first.
const CAUSES_PER_RANK: usize = 2;
/// A script's own message comes just before the line in which dpkg reports its failure.
const LINES_BEFORE: usize = 4;
const LINES_AFTER: u64 = 2;

const PACKAGE_MANAGER_ERRORS: [&str; 3] =
    ["dpkg: error", "E: ", "The following packages have unmet dependencies"];
const FAILURE_WORDS: [&str; 7] =
    ["error", "fatal", "failed", "cannot", "denied", "traceback", "panicked"];

/// The lines of an output that may yet be kept.
#[derive(Default)]
pub struct InstallOutput {
    /// The start of the line that is being written.
    current: Vec<u8>,
    after_carriage_return: bool,
    /// How many lines have ended. Blank lines are neither counted nor kept.
    count: u64,
    tail: VecDeque<Line>,
    causes: Vec<Cause>,
}

#[derive(Clone)]
struct Line {
    number: u64,
    text: String,
}

/// A line that names a failure, and the lines around it.
struct Cause {
    rank: Rank,
    number: u64,
    lines: Vec<Line>,
}

/// How surely a line names the cause, with the surest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    PackageManager,
    FailureWord,
}

impl InstallOutput {
    pub fn push(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            match byte {
                b'\n' => self.end_line(),
                b'\r' => {}
                // A progress display writes its line again and again, and only the last one counts.
                _ if self.after_carriage_return => {
                    self.current.clear();
                    self.current.push(byte);
                }
                _ if self.current.len() <= LINE_BYTES => self.current.push(byte),
                _ => {}
            }
            self.after_carriage_return = byte == b'\r';
        }
    }

    /// The kept lines in their order, with a mark wherever some were left out.
    pub fn finish(mut self, has_failed: bool) -> String {
        self.end_line();
        self.causes.retain(|_| has_failed);
        self.causes.sort_by_key(|cause| cause.rank);
        for Cause { number, lines, .. } in &mut self.causes {
            lines.sort_by_key(|line| line.number.abs_diff(*number));
        }
        let mut chosen = BTreeMap::new();
        let mut choose = |line: &Line| {
            let mut with_line = chosen.clone();
            with_line.insert(line.number, line.text.clone());
            let text = render(&with_line);
            let fits = text.len() <= KEPT_BYTES && text.lines().count() <= KEPT_LINES;
            if fits {
                chosen = with_line;
            }
            fits
        };
        // An output that fits is kept whole, although a part of it with its mark might not fit.
        let whole = render(&self.tail.iter().map(|it| (it.number, it.text.clone())).collect());
        if self.count <= KEPT_LINES as u64 && whole.len() <= KEPT_BYTES {
            return whole;
        }
        let last = self.tail.iter().rev();
        let causes = self.causes.iter().flat_map(|cause| &cause.lines);
        for line in last.clone().take(LAST_LINES).chain(causes) {
            choose(line);
        }
        for line in last {
            if !choose(line) {
                break;
            }
        }
        render(&chosen)
    }

    fn end_line(&mut self) {
        let mut text = String::from_utf8_lossy(self.current.trim_ascii_end()).into_owned();
        self.current.clear();
        if text.is_empty() {
            return;
        }
        if text.len() > LINE_BYTES {
            text.truncate(text.floor_char_boundary(LINE_BYTES - "...".len()));
            text.push_str("...");
        }
        let line = Line { number: self.count, text };
        self.count += 1;
        for cause in self.causes.iter_mut().filter(|it| line.number <= it.number + LINES_AFTER) {
            cause.lines.push(line.clone());
        }
        if let Some(rank) = rank(&line.text)
            && self.causes.iter().filter(|cause| cause.rank == rank).count() < CAUSES_PER_RANK
        {
            let before = self.tail.iter().rev().take(LINES_BEFORE);
            let lines = [&line].into_iter().chain(before).cloned().collect();
            self.causes.push(Cause { rank, number: line.number, lines });
        }
        if self.tail.len() == KEPT_LINES {
            self.tail.pop_front();
        }
        self.tail.push_back(line);
    }
}

fn rank(line: &str) -> Option<Rank> {
    if PACKAGE_MANAGER_ERRORS.iter().any(|start| line.starts_with(start)) {
        return Some(Rank::PackageManager);
    }
    // Only whole words count, so that a package such as libgpg-error0 names no failure.
    let mut words = line.split(' ').map(|word| word.trim_matches(|it: char| !it.is_alphanumeric()));
    let is_failure = |word: &str| FAILURE_WORDS.iter().any(|it| word.eq_ignore_ascii_case(it));
    words.any(is_failure).then_some(Rank::FailureWord)
}

fn render(lines: &BTreeMap<u64, String>) -> String {
    let (mut shown, mut next) = (Vec::new(), 0);
    for (number, text) in lines {
        match number - next {
            0 => {}
            1 => shown.push("[1 line omitted]".to_owned()),
            omitted => shown.push(format!("[{omitted} lines omitted]")),
        }
        shown.push(text.clone());
        next = number + 1;
    }
    shown.join("\n")
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    const FAILED_SCRIPT: &str = "Setting up cad (7.2) ...\n\
        no licence server is set\n\
        dpkg: error processing package cad (--configure):\n \
        installed cad package post-installation script subprocess returned error exit status 3\n";
    const EPILOGUE: &str = "Errors were encountered while processing:\n cad\n\
        E: Sub-process /usr/bin/dpkg returned an error code (1)";

    #[test]
    fn an_early_failure_of_a_package_outlives_a_long_epilogue() {
        let harmless = repeated("debconf: cannot open a terminal", 30);
        let later = repeated("dpkg: error processing package plugin (--configure):", 30);
        let triggers = repeated("Processing triggers", 200);
        let kept = kept(&[&harmless, FAILED_SCRIPT, &triggers, &later, EPILOGUE].concat(), true);
        assert!(kept.contains(FAILED_SCRIPT) && kept.ends_with(EPILOGUE), "{kept}");
        assert!(kept.contains(" lines omitted]\n"), "{kept}");
    }

    #[test]
    fn another_program_keeps_its_first_error_only_if_it_fails() {
        let noise = repeated("Unpacking libgpg-error0", 50);
        let output = [&noise, "setup: [ERROR] no such user\n", &noise].concat();
        assert!(kept(&output, true).starts_with("[46 lines omitted]\n"));
        assert!(kept(&output, true).contains("no such user"));
        assert!(kept(&output, false).starts_with("[82 lines omitted]\n"));
    }

    #[test]
    fn an_output_that_fits_is_kept_whole() {
        let output = repeated("error", KEPT_LINES);
        assert_eq!(kept(&output, true), output.trim_end());
    }

    #[test]
    fn a_progress_display_leaves_its_last_state_and_a_long_line_its_start() {
        assert_eq!(kept("5%\r50%\rdone\r\n\r\nnext\r", true), "done\nnext");
        assert_eq!(kept(&"x".repeat(100_000), true), format!("{}...", "x".repeat(297)));
    }

    proptest! {
        #[test]
        fn the_limits_hold_and_every_line_is_kept_or_counted(
            lines in vec((prop_oneof![Just("E: "), Just("failed "), Just("x")], 0..400_usize), 0..60),
        ) {
            let output: String =
                lines.iter().map(|(start, size)| format!("{start}{}\n", "é".repeat(*size))).collect();
            let kept = kept(&output, true);
            prop_assert!(kept.len() <= KEPT_BYTES && kept.lines().count() <= KEPT_LINES);
            let stands_for = |line: &str| {
                line.strip_prefix('[').map_or(1, |it| it.split(' ').next().unwrap().parse().unwrap())
            };
            prop_assert_eq!(kept.lines().map(stands_for).sum::<usize>(), lines.len());
        }
    }

    fn repeated(line: &str, count: usize) -> String {
        (0..count).map(|index| format!("{line} {index}\n")).collect()
    }

    /// The output arrives in pieces that end in the middle of lines.
    fn kept(output: &str, has_failed: bool) -> String {
        let mut kept = InstallOutput::default();
        output.as_bytes().chunks(7).for_each(|piece| kept.push(piece));
        kept.finish(has_failed)
    }
}
