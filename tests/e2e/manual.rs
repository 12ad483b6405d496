//! Every command, flag, key and link in the manual exists, and every key is in the manual.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use crate::support::{fdist, fdistd, files_under, finish};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// The folders in which the names that the manual quotes must occur.
const SOURCES: [&str; 7] = ["src", "proto/src", "deploy", "systemd", "tests", "benches", ".ci"];
/// The beginnings of names from other software.
const FOREIGN: [&str; 8] = [
    "CLOCK_",
    "allowed_signers",
    "http_proxy",
    "ssh-agent",
    "systemd-analyze",
    "light-locker",
    "__pycache__",
    "ssh-keygen",
];

/// The flags and subcommands of each command, by its words, as `--help` lists them.
struct Commands(BTreeMap<String, Help>);

struct Help {
    flags: BTreeSet<String>,
    subcommands: BTreeSet<String>,
    takes_arguments: bool,
}

struct Page {
    path: PathBuf,
    /// The text outside code blocks.
    prose: String,
    /// The lines of code blocks, each with its block's language.
    code: Vec<(String, String)>,
}

#[test]
fn every_command_flag_and_key_in_the_manual_exists() {
    let commands = Commands::read();
    // The protocol's page quotes signed texts that look like commands.
    let pages = pages().into_iter().filter(|page| !page.path.ends_with("proto/README.md"));
    let faults = pages.flat_map(|page| commands.faults(&page));
    assert_eq!(faults.collect::<Vec<_>>(), [""; 0]);

    let wrong = "`fdist peers shwo` `fdist push x --soon` `--sooner` `http_public = true`\n\
                 ```sh\nsudo fdist pusj x\n```\n```toml\nwats = 3\n```";
    assert_eq!(commands.faults(&Page::parse(PathBuf::new(), wrong)).len(), 6);
}

#[test]
fn the_configuration_page_has_exactly_the_keys_of_the_daemons() {
    let (commands, page) = (Commands::read(), read(&Path::new(ROOT).join("docs/configuration.md")));
    let keys = |heading: &str| {
        let section = page.split_once(&format!("\n## {heading}\n")).unwrap().1;
        let rows = section.split("\n#").next().unwrap().lines().filter(|it| it.starts_with('|'));
        let spans = rows.flat_map(|row| spans(row.split('|').nth(1).unwrap()));
        Vec::from_iter(spans.map(|key| format!("--{}", key.trim_start_matches('-'))))
    };
    for (daemon, heading) in [("fdistd coordinator", "Coordinator"), ("fdistd peer", "Peer")] {
        let others = ["--config", "--help"].map(str::to_owned);
        let listed = keys(heading).into_iter().chain(keys("Both daemons")).chain(others);
        let listed = BTreeSet::from_iter(listed);
        assert_eq!(Vec::from_iter(listed.symmetric_difference(&commands.0[daemon].flags)), [""; 0]);
    }
}

#[test]
fn every_link_and_path_in_the_manual_leads_somewhere() {
    let mut faults = Vec::new();
    for page in pages() {
        let links = page.prose.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target =
                if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
            if !target.exists() || !anchor.is_empty() && !Page::read(target).has_anchor(anchor) {
                faults.push(format!("{:?}: {link}", page.path));
            }
        }
        let paths = spans(&page.prose).filter(|span| !span.contains([' ', '*']));
        let paths =
            paths.filter(|span| SOURCES.iter().any(|it| span.starts_with(&format!("{it}/"))));
        let missing = paths.filter(|it| {
            !Path::new(ROOT).join(it).exists() && !page.path.with_file_name(it).exists()
        });
        faults.extend(missing.map(|path| format!("{:?}: {path}", page.path)));
    }
    assert_eq!(faults, [""; 0]);
}

/// This covers the keys of JSON, the names of metrics, states, features and environment variables.
#[test]
fn every_compound_name_that_the_manual_quotes_occurs_in_the_sources() {
    let files = SOURCES.iter().flat_map(|folder| files_under(&Path::new(ROOT).join(folder)));
    let plain = |text: &str| text.to_lowercase().replace(['_', '-'], "");
    let sources = plain(&String::from_iter(files.filter_map(|it| fs::read_to_string(it).ok())));
    let mut faults = BTreeSet::new();
    for page in pages() {
        let is_name = |span: &&str| {
            span.contains(['_', '-'])
                && span.chars().all(|it| it.is_ascii_alphanumeric() || "_-".contains(it))
        };
        let names = spans(&page.prose)
            .filter(is_name)
            .filter(|name| !FOREIGN.iter().any(|it| name.starts_with(it)));
        // The names of metrics get their prefix when they are encoded.
        let missing = names.filter(|it| {
            !sources
                .contains(&plain(it.trim_start_matches("fdist_").trim_start_matches("machine_")))
        });
        faults.extend(missing.map(|name| format!("{:?}: {name}", page.path)));
    }
    assert_eq!(faults, BTreeSet::new());
}

impl Commands {
    fn read() -> Self {
        let (mut all, mut unread) =
            (BTreeMap::new(), vec!["fdist".to_owned(), "fdistd".to_owned()]);
        while let Some(command) = unread.pop() {
            let help = Help::of(&command).unwrap();
            unread.extend(help.subcommands.iter().map(|it| format!("{command} {it}")));
            all.insert(command, help);
        }
        Self(all)
    }

    fn faults(&self, page: &Page) -> Vec<String> {
        let has = |command: &str, flag: &str| self.0[command].flags.contains(flag);
        let is_key = |key: &str| {
            ["fdistd coordinator", "fdistd peer"].iter().any(|it| has(it, &format!("--{key}")))
        };
        let mut faults = Vec::new();
        for span in spans(&page.prose) {
            let first = span.split([' ', '=']).next().unwrap_or_default();
            let is_known_flag = self.0.keys().any(|command| has(command, first));
            let is_wrong = first.starts_with("--") && !is_known_flag && !page.is_for_developers()
                || span.split(' ').nth(1) == Some("=") && !is_key(first);
            faults.extend(is_wrong.then(|| span.to_owned()).or_else(|| self.fault_in(span)));
        }
        let mut table = false;
        for (language, line) in &page.code {
            table = language == "toml" && (table && !line.is_empty() || line.starts_with('['));
            let key =
                line.trim_start_matches('[').split([' ', '.', ']']).next().unwrap_or_default();
            let is_top_level = !line.is_empty() && key != "#" && (!table || line.starts_with('['));
            faults.extend(match language.as_str() {
                "toml" => (is_top_level && !is_key(key)).then(|| line.clone()),
                "console" => line.split_once("$ ").and_then(|(_, command)| self.fault_in(command)),
                "text" => None,
                _ => self.fault_in(line),
            });
        }
        faults.into_iter().map(|fault| format!("{:?}: {fault}", page.path)).collect()
    }

    /// Returns the line if it runs one of our programs with a subcommand or a flag that does not exist.
    fn fault_in(&self, line: &str) -> Option<String> {
        let words = line.split_whitespace().map(|it| it.rsplit("$(").next().unwrap_or(it));
        let mut words = words
            .skip_while(|word| *word == "sudo")
            .take_while(|it| !["#", "|", "&&"].contains(it));
        let mut command = words.next().filter(|it| self.0.contains_key(*it))?.to_owned();
        let mut has_arguments = false;
        for word in words.map(|word| word.trim_matches(['[', ']', ')'])) {
            let help = &self.0[&command];
            let is_wrong = if word.starts_with("--") {
                !help.flags.contains(word.split('=').next()?)
            } else if !has_arguments && help.subcommands.contains(word) {
                command = format!("{command} {word}");
                continue;
            } else if has_arguments || help.takes_arguments || word.starts_with('>') {
                false
            } else {
                // Some subcommands are hidden from their parent's help.
                return Help::of(&format!("{command} {word}")).is_none().then(|| line.to_owned());
            };
            if is_wrong {
                return Some(line.to_owned());
            }
            has_arguments = true;
        }
        None
    }
}

impl Help {
    fn of(command: &str) -> Option<Self> {
        let mut words = command.split(' ');
        let mut program = if words.next()? == "fdist" { fdist() } else { fdistd() };
        let output =
            Some(finish(program.args(words).arg("--help"))).filter(|it| it.status.success())?;
        let text = String::from_utf8(output.stdout).ok()?;
        let section = text.split_once("Commands:\n").map_or("", |(_, rest)| rest);
        let names =
            section.lines().take_while(|line| !line.is_empty()).filter(|it| !it.starts_with("   "));
        let options = text.lines().map(str::trim_start).filter(|line| line.starts_with('-'));
        let flags =
            options.filter_map(|line| line.split([' ', '[']).find(|it| it.starts_with("--")));
        Some(Self {
            flags: flags.map(str::to_owned).collect(),
            subcommands: (names.filter_map(|line| line.split_whitespace().next()))
                .filter(|name| *name != "help")
                .map(str::to_owned)
                .collect(),
            takes_arguments: text.contains("\nArguments:"),
        })
    }
}

impl Page {
    fn read(path: PathBuf) -> Self {
        let text = read(&path);
        Self::parse(path, &text)
    }

    fn parse(path: PathBuf, text: &str) -> Self {
        let (mut prose, mut code, mut language) = (String::new(), Vec::new(), None);
        for line in text.replace("\\\n", " ").lines() {
            match (line.strip_prefix("```"), &language) {
                (Some(name), None) => {
                    language = Some(if name.is_empty() { "text" } else { name }.to_owned())
                }
                (Some(_), Some(_)) => language = None,
                (None, Some(name)) => code.push((name.clone(), line.to_owned())),
                (None, None) if line.starts_with("    ") => {
                    code.push((String::new(), line.to_owned()))
                }
                (None, None) => prose += &format!("{line}\n"),
            }
        }
        Self { path, prose, code }
    }

    fn has_anchor(&self, anchor: &str) -> bool {
        let headings = self.prose.lines().filter(|line| line.starts_with('#'));
        headings.map(|line| line.trim_start_matches('#').trim().to_lowercase()).any(|heading| {
            let kept = heading.chars().filter(|it| it.is_alphanumeric() || " -_".contains(*it));
            String::from_iter(kept).replace(' ', "-") == anchor
        })
    }

    /// These pages also name the flags of benchmarks and of cargo.
    fn is_for_developers(&self) -> bool {
        ["performance.md", "architecture.md"].iter().any(|name| self.path.ends_with(name))
    }
}

fn pages() -> Vec<Page> {
    let root = Path::new(ROOT);
    let docs = files_under(&root.join("docs"))
        .into_iter()
        .filter(|it| it.extension() == Some("md".as_ref()));
    docs.chain([root.join("README.md"), root.join("proto/README.md")]).map(Page::read).collect()
}

/// The text between backticks.
fn spans(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap()
}
