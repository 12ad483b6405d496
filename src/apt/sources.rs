//! Lists of sources, in both formats of `sources.list(5)`.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use super::{AptError, stanzas};

/// The options that are kept, each with its name in the one-line format. Those that would weaken
/// the check of a signature, such as `Trusted`, are not among them.
const OPTIONS: [(&str, &str); 9] = [
    ("Architectures", "arch"),
    ("Architectures-Add", "arch+"),
    ("Architectures-Remove", "arch-"),
    ("Signed-By", "signed-by"),
    ("Check-Valid-Until", "check-valid-until"),
    ("Valid-Until-Min", "valid-until-min"),
    ("Valid-Until-Max", "valid-until-max"),
    ("Check-Date", "check-date"),
    ("Date-Max-Future", "date-max-future"),
];
const FORM: &str = "write `deb [signed-by=KEYRING] URI SUITE COMPONENT`, or the fields Types, URIs, \
    Suites and Components";

/// One suite of binary packages at one address.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Source {
    pub uri: String,
    pub suite: String,
    /// A flat repository has none.
    pub components: Vec<String>,
    pub options: BTreeMap<&'static str, String>,
}

/// Fails if one of these files cannot be read or names no source.
pub fn check_sources(files: &[PathBuf]) -> Result<(), AptError> {
    of_files(files).map(drop)
}

pub fn of_files(files: &[PathBuf]) -> Result<Vec<Source>, AptError> {
    let mut all = Vec::new();
    for file in files {
        let refusal = |cause| AptError(format!("{}: {cause}", file.display()));
        let text =
            stanzas::read(file)?.ok_or_else(|| refusal("no such file; check the path".into()))?;
        let sources = parse(&text).map_err(refusal)?;
        if sources.is_empty() {
            return Err(refusal(format!("it names no source of binary packages; {FORM}")));
        }
        all.extend(sources);
    }
    Ok(all)
}

/// The sources of the system under `root`.
pub fn of_system(root: &Path) -> Result<Vec<Source>, AptError> {
    let parts = stanzas::parts(&root.join("etc/apt/sources.list.d"), &["list", "sources"]);
    let mut all = Vec::new();
    for file in [root.join("etc/apt/sources.list")].into_iter().chain(parts) {
        let text = stanzas::read(&file)?.unwrap_or_default();
        all.extend(parse(&text).map_err(|it| AptError(format!("{}: {it}", file.display())))?);
    }
    Ok(all)
}

/// Reads either format. No message quotes a line, which may hold a password.
pub fn parse(text: &str) -> Result<Vec<Source>, String> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    let mut lines = (1..).zip(lines).filter(|(_, line)| !line.is_empty()).peekable();
    let is_field = |line: &str| {
        line.split_once(':').is_some_and(|(key, _)| !key.trim().contains(char::is_whitespace))
    };
    let parsed: Result<Vec<_>, usize> = match lines.peek().is_some_and(|(_, line)| is_field(line)) {
        true => stanzas::parse(&text).map(|it| of_stanza(&it)).collect(),
        false => lines.map(|(number, line)| of_line(line).ok_or(number)).collect(),
    };
    parsed.map(|lists| lists.concat()).map_err(|line| format!("line {line} is no source; {FORM}"))
}

fn of_line(line: &str) -> Option<Vec<Source>> {
    let (kind, rest) = line.split_once(char::is_whitespace)?;
    let (listed, rest) = match rest.trim_start().strip_prefix('[') {
        Some(rest) => rest.split_once(']')?,
        None => ("", rest),
    };
    if kind == "deb-src" || rest.trim_start().starts_with("cdrom:") {
        return Some(Vec::new());
    }
    let mut options = BTreeMap::new();
    for option in listed.split_whitespace() {
        let (key, value) = option.split_once('=')?;
        let known = OPTIONS.iter().find(|(_, short)| *short == key);
        options.extend(known.map(|(name, _)| (*name, value.replace('"', "").replace(',', " "))));
    }
    let mut words = rest.split_whitespace().map(|word| word.replace('"', ""));
    let source =
        Source { uri: words.next()?, suite: words.next()?, components: words.collect(), options };
    (kind == "deb" && source.is_whole()).then(|| vec![source])
}

fn of_stanza(stanza: &stanzas::Stanza) -> Result<Vec<Source>, usize> {
    let is_off = ["no", "false", "0", "off"].contains(&&*stanza.text("Enabled").to_lowercase());
    let [types, uris, suites] = ["Types", "URIs", "Suites"].map(|key| stanza.words(key));
    let is_known = types.iter().all(|it| ["deb", "deb-src"].contains(it));
    if let Some(line) = stanza.stray_line {
        return Err(line);
    } else if is_off || types == ["deb-src"] {
        return Ok(Vec::new());
    } else if !is_known || [&types, &uris, &suites].iter().any(|it| it.is_empty()) {
        return Err(stanza.line);
    }
    let value = |name| match stanza.get(name)? {
        key if key.contains("-----BEGIN") => {
            Some(Vec::from_iter(key.lines().map(str::trim)).join("\n"))
        }
        _ => Some(stanza.text(name).replace(',', " ")),
    };
    let options =
        BTreeMap::from_iter(OPTIONS.iter().filter_map(|(name, _)| Some((*name, value(name)?))));
    let components = Vec::from_iter(stanza.words("Components").into_iter().map(str::to_owned));
    let pairs = uris.iter().flat_map(|uri| suites.iter().map(move |suite| (*uri, *suite)));
    let sources = pairs.map(|(uri, suite)| Source {
        uri: uri.into(),
        suite: suite.into(),
        components: components.clone(),
        options: options.clone(),
    });
    sources.map(|it| if it.is_whole() { Ok(it) } else { Err(stanza.line) }).collect()
}

impl Source {
    /// Which of a machine's architectures it is asked for.
    pub fn architectures(&self, machine: &[String]) -> Vec<String> {
        let lists = |option, it: &String| {
            self.options.get(option).map(|value| value.split(' ').any(|listed| listed == it))
        };
        let is_asked = |it: &&String| {
            (lists("Architectures", it) != Some(false)
                || lists("Architectures-Add", it) == Some(true))
                && lists("Architectures-Remove", it) != Some(true)
        };
        machine.iter().filter(is_asked).cloned().collect()
    }

    /// The host's name, which is empty for a local repository.
    pub fn host(&self) -> &str {
        let authority = self.uri.split_once("://").map_or("", |(_, rest)| rest);
        let authority = authority.split('/').next().unwrap_or_default();
        authority.rsplit('@').next().and_then(|host| host.split(':').next()).unwrap_or_default()
    }

    /// The address without any password, and the suite.
    pub fn describe(&self) -> String {
        match self.uri.split_once("://").zip(self.uri.rsplit_once('@')) {
            Some(((scheme, _), (_, rest))) => format!("{scheme}://{rest} {}", self.suite),
            None => format!("{} {}", self.uri, self.suite),
        }
    }

    /// The source as a paragraph that asks for just the lists of packages of these architectures.
    pub fn stanza(&self, architectures: &[String]) -> String {
        let Self { uri, suite, components, options } = self;
        let (components, architectures) = (components.join(" "), architectures.join(" "));
        let mut text = format!(
            "Types: deb\nURIs: {uri}\nSuites: {suite}\nComponents: {components}\n\
             Architectures: {architectures}\nTargets: Packages\n"
        );
        for (name, value) in options.iter().filter(|(name, _)| !name.starts_with("Architectures")) {
            let lead = if value.contains('\n') { "\n " } else { " " };
            text += &format!("{name}:{lead}{}\n", value.replace('\n', "\n "));
        }
        text + "\n"
    }

    fn is_whole(&self) -> bool {
        let mut words = self.components.iter().chain([&self.suite]);
        self.uri.contains(':')
            && self.suite.ends_with('/') == self.components.is_empty()
            && words
                .all(|word| word.bytes().all(|it| it.is_ascii_graphic() && !b",;\"".contains(&it)))
    }
}
