use std::{fs, os::unix::net::UnixListener};

use super::*;
use crate::store::fixture::{Fixture, files, name, noise, read_tree, set_mode, write_tree};

#[test]
fn a_missing_or_special_source_is_refused() {
    let fixture = Fixture::new();
    let path = fixture.new_path();
    assert!(matches!(Source::open(&path), Err(SourceError::Missing(_))));
    rustix::fs::mkfifoat(rustix::fs::CWD, &path, rustix::fs::Mode::RWXU).unwrap();
    let error = Source::open(&path).err().unwrap().to_string();
    assert!(error.contains("neither a regular file nor a folder"), "{error}");
}

#[test]
fn special_files_and_mode_bits_stay_behind_and_the_sender_is_told() {
    let fixture = Fixture::new();
    let path = fixture.new_path();
    write_tree(&path, &files([("su", b"")]));
    set_mode(&path.join("su"), 0o4755);
    UnixListener::bind(path.join("\x1b[2J")).unwrap();
    let warnings = Source::open(&path).unwrap().send(&mut io::sink(), |_| ()).unwrap().warnings;
    assert!(warnings[0].contains(r#"\u{1b}[2J" is a device, socket or pipe"#), "{warnings:?}");
    assert!(warnings[1].contains(r#"su" is sent without its set-uid"#), "{warnings:?}");

    fixture.deliver(&fixture.push(&path)).unwrap();
    fs::remove_file(path.join("\x1b[2J")).unwrap();
    set_mode(&path.join("su"), 0o755);
    assert_eq!(read_tree(&fixture.published()), read_tree(&path));
}

#[test]
fn an_acl_and_capabilities_draw_a_warning() {
    let fixture = Fixture::new();
    let path = fixture.new_path();
    write_tree(&path, &files([("ping", b""), ("plain", b""), ("shared", b"")]));
    let set = |file, name, words: &[u32]| {
        let value = Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
        rustix::fs::setxattr(path.join(file), name, &value, rustix::fs::XattrFlags::empty())
    };
    // After its version come the owner, user 1000, the group, the mask and the others.
    let acl = [2, 0x6_0001, !0, 0x4_0002, 1000, 0x4_0004, !0, 0x4_0010, !0, 0x4_0020, !0];
    set("shared", "system.posix_acl_access", &acl).unwrap();
    // Only root can give a file a capability, here that for raw sockets.
    let has_capability =
        set("ping", "security.capability", &[0x200_0001, 1 << 13, 0, 0, 0]).is_ok();

    let warnings = Source::open(&path).unwrap().send(&mut io::sink(), |_| ()).unwrap().warnings;
    let expected =
        [r#"ping" is sent without its capabilities"#, r#"shared" is sent without its ACL"#];
    let expected = &expected[usize::from(!has_capability)..];
    assert_eq!(warnings.len(), expected.len(), "{warnings:?}");
    assert!(warnings.iter().zip(expected).all(|(it, part)| it.contains(part)), "{warnings:?}");
}

#[test]
fn what_others_cannot_read_or_enter_draws_one_warning() {
    let fixture = Fixture::new();
    let path = fixture.new_path();
    write_tree(&path, &files([("a", b""), ("sub/b", b"")]));
    let warnings = |path: &Path| Source::open(path).unwrap().warnings(&[]);
    let assert_warns = |path: &Path, what: String| {
        let (warnings, start) = (warnings(path), format!("others cannot read {what}, so"));
        assert!(matches!(&warnings[..], [only] if only.starts_with(&start)), "{warnings:?}");
    };
    let (file, folder) = (path.join("a"), path.join("sub"));
    set_mode(&path, 0o755);
    set_mode(&folder, 0o755);
    assert!(warnings(&path).is_empty() && warnings(&file).is_empty());
    set_mode(&folder, 0o754);
    assert_warns(&path, format!("{folder:?}"));
    set_mode(&file, 0o640);
    assert_warns(&file, format!("{file:?}"));
    set_mode(&path, 0o700);
    assert_warns(&path, format!("{path:?} and 2 more"));
}

#[test]
fn a_source_that_changes_while_it_is_sent_is_never_taken() {
    let changes: [fn(&Path) -> io::Result<()>; 7] = [
        |root| fs::write(root.join("a"), b"ONE"),
        |root| fs::write(root.join("z"), b"TWO"),
        |root| fs::write(root.join("z"), b"t"),
        |root| fs::write(root.join("z"), b"two and more"),
        |root| fs::write(root.join("new"), b""),
        |root| fs::remove_file(root.join("z")),
        |root| fs::remove_dir_all(root),
    ];
    let fixture = Fixture::new();
    for change in changes {
        let (path, mut stream) = (fixture.new_path(), Vec::new());
        write_tree(&path, &files([("a", b"one"), ("m", &noise(1, 600_000)), ("z", b"two")]));
        let mut change = Some(change);
        let sent = Source::open(&path).unwrap().send(&mut stream, |_| {
            if let Some(change) = change.take() {
                change(&path).unwrap();
            }
        });
        assert!(matches!(sent, Err(SourceError::Changed(_))), "{sent:?}");
        assert!(fixture.release_store.ingest(name(), &mut stream.as_slice()).is_err());
    }
}
