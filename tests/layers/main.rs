//! Checks that `src` has the layers that `docs/architecture.md` describes.
//!
//! The order of the modules is read from that page's table, so the two cannot drift apart. The code
//! is read as text, without expanding macros. Code under `#[cfg(test)]` is exempt.

mod dependencies;
mod modules;
mod rules;
mod self_tests;
mod table;
mod tokens;

use std::{fs, path::Path, sync::LazyLock};

use modules::Sources;
use rules::Codebase;

static FDIST: LazyLock<Codebase> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let document = fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    Codebase::new(&document, &read_sources(&root.join("src")))
});

#[test]
fn the_table_lists_exactly_the_modules_of_src() {
    assert_none(FDIST.differences_from_the_table());
}

#[test]
fn imports_point_down_the_table() {
    assert_none(FDIST.upward_imports());
}

#[test]
fn adapters_know_neither_each_other_nor_the_state_machines() {
    assert_none(FDIST.forbidden_adapter_imports());
}

#[test]
fn the_audit_never_imports_the_planner() {
    assert_none(FDIST.planner_imports_in_the_audit());
}

#[test]
fn the_core_has_no_async_clock_file_socket_or_unseeded_randomness() {
    assert_none(FDIST.impurities_in_the_core());
}

#[test]
fn sibling_modules_do_not_import_each_other_in_a_circle() {
    assert_none(FDIST.circular_imports());
}

#[track_caller]
fn assert_none(violations: Vec<String>) {
    assert!(violations.is_empty(), "see docs/architecture.md:\n{}", violations.join("\n"));
}

fn read_sources(src: &Path) -> Sources {
    let (mut sources, mut pending) = (Sources::new(), vec![src.to_owned()]);
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let name = path.strip_prefix(src).unwrap().to_str().unwrap().to_owned();
            sources.insert(name, fs::read_to_string(&path).unwrap());
        }
    }
    sources
}
