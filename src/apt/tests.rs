//! The files that administrators write, and those that dpkg leaves behind.

use std::fs;

use fdist_proto::OsPolicy;
use proptest::{collection::vec, prelude::*};

use super::{System, inventory, keys, pins, sources, stanzas};
use crate::model::os::PinRule;

const ONE_LINE: &str = "# Debian\n\
    deb [ arch=amd64,i386 signed-by=/k.gpg trusted=yes ] http://me:pw@deb.example.com/debian one main contrib # x\n\
    deb-src http://deb.example.com/debian one main\n";
const DEB822: &str = "Types: deb deb-src\nURIs: http://me:pw@deb.example.com/debian\n# A comment\nsuites: one\n\
    Components: main\n contrib\nArchitectures: amd64 i386\nSigned-By: /k.gpg\nTrusted: yes\n\n\
    Enabled: no\nTypes: deb\nURIs: http://off.example.com\nSuites: one\nComponents: main\n";

#[test]
fn both_formats_of_sources_mean_the_same_however_they_were_saved() {
    let expected = "Types: deb\nURIs: http://me:pw@deb.example.com/debian\nSuites: one\n\
        Components: main contrib\nArchitectures: amd64\nTargets: Packages\nSigned-By: /k.gpg\n\n";
    let file = tempfile::NamedTempFile::new().unwrap();
    for text in [ONE_LINE, DEB822] {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
        for bytes in [text.as_bytes(), windows.as_bytes(), &utf16] {
            fs::write(&file, bytes).unwrap();
            let [source] = &sources::of_files(&[file.path().into()]).unwrap()[..] else {
                panic!("{text}")
            };
            assert_eq!(
                source.stanza(&source.architectures(&["amd64".into(), "arm64".into()])),
                expected
            );
            assert_eq!(
                (source.host(), &*source.describe()),
                ("deb.example.com", "http://deb.example.com/debian one")
            );
        }
    }
}

#[test]
fn a_line_that_is_no_source_is_named_and_not_quoted() {
    for (text, line) in [
        ("deb http://me:secret@example.com one", 1),
        ("\n\ndbe http://example.com one main", 3),
        ("deb [arch=amd64 http://example.com one main", 1),
        ("deb http://example.com one main,contrib", 1),
        ("Types: deb\nURIs: http://example.com\nComponents: main", 1),
        ("Types: deb\nURIs: http://example.com\nSuites one\nComponents: main", 3),
    ] {
        let error = sources::parse(text).unwrap_err();
        assert!(
            error.starts_with(&format!("line {line} is no source")) && !error.contains("secret"),
            "{error}"
        );
    }
}

#[test]
fn dpkgs_journal_overrides_its_status_and_removed_packages_count_only_if_held() {
    let root = tempfile::tempdir().unwrap();
    let stanza = |name: &str, status: &str, version: &str| {
        format!(
            "Package: {name}\nStatus: {status}\nArchitecture: all\nVersion: {version}\nDescription: caf\u{e9}\n more\n\n"
        )
    };
    let status = [
        stanza("tool", "install ok installed", "1"),
        stanza("gone", "deinstall ok config-files", "1"),
        stanza("never", "hold ok not-installed", ""),
    ];
    let folder = root.path().join("var/lib/dpkg");
    fs::create_dir_all(folder.join("updates")).unwrap();
    fs::write(folder.join("status"), Vec::from_iter(status.concat().chars().map(|it| it as u8)))
        .unwrap();
    fs::write(folder.join("updates/0000"), stanza("tool", "install reinstreq half-installed", "2"))
        .unwrap();
    fs::write(folder.join("updates/tmp.i"), "#padding\n").unwrap();
    let system = System { root: root.path().into() };
    let read = system.inventory(OsPolicy::All).unwrap();
    let packages = read.packages.iter().map(|it| (&*it.name, &*it.version, it.is_unfinished()));
    assert_eq!(Vec::from_iter(packages), [("never", "", false), ("tool", "2", true)]);
    assert_eq!(inventory::decode(&inventory::encode(&read).unwrap().0), Ok(read));
}

#[test]
fn a_pin_on_a_host_becomes_one_on_its_sources_and_the_default_release_comes_first() {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join("etc/apt/preferences.d");
    fs::create_dir_all(&folder).unwrap();
    fs::write(
        folder.join("vendor"),
        "Explanation: x\nPackage: a b\nPin: origin *.example.com\nPin-Priority: 600\n",
    )
    .unwrap();
    fs::write(folder.join("vendor.disabled"), "nonsense").unwrap();
    let sources =
        sources::parse("deb file:/srv one main\ndeb https://apt.example.com:8443/x one main")
            .unwrap();
    let read = pins::read(root.path(), &sources, "one").unwrap();
    let rules = Vec::from_iter(read.into_iter().map(|it| (it.rule, it.priority)));
    assert_eq!(rules, [(PinRule::Release("one".into()), 990), (PinRule::Sources(vec![1]), 600)]);
}

#[test]
fn an_inventory_that_unpacks_without_end_is_refused() {
    let bomb = zstd::bulk::compress(&vec![b' '; 64 << 20], 1).unwrap();
    assert!(inventory::decode(&bomb).unwrap_err().0.contains("malformed"));
}

proptest! {
    #[test]
    fn no_file_causes_a_panic(bytes in vec(any::<u8>(), 0..200), text in "(deb|Types|[ a:\\[\\]=#/é\t\r\n]){0,40}") {
        drop((keys::of_keyring(&bytes), keys::of_signatures(&bytes), inventory::decode(&bytes)));
        drop((sources::parse(&text), stanzas::parse(&text).map(|it| it.text("a")).collect::<Vec<_>>()));
    }
}
