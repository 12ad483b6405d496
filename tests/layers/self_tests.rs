//! Shows on small made-up crates that each rule can fail, however the import is written.

use crate::{modules::Sources, rules::Codebase};

const TABLE: &str = "
| layer | module | job |
|---|---|---|
| front | `cli` | uses `model` |
| adapters | `net`, `host` | |
| core | `peer` | |
| | `power` | |
| | `audit` | |
| | `plan` | |
| | `model` | |
| protocol | `proto/` | |

| another | `table` | |
";
const MODULES: [&str; 8] = ["cli", "net", "host", "peer", "power", "audit", "plan", "model"];

#[test]
fn a_module_that_only_the_table_or_only_the_code_has_is_named() {
    assert!(codebase(&[]).differences_from_the_table().is_empty());
    let table = TABLE.replace("`power`", "`sleep`");
    let differences = Codebase::new(&table, &sources(&[])).differences_from_the_table();
    assert_eq!(differences, ["power is not in the table", "sleep is not in src"]);
}

#[test]
#[should_panic(expected = "the table lacks a layer")]
fn a_renamed_layer_does_not_switch_its_rule_off() {
    Codebase::new(&TABLE.replace("core", "kernel"), &sources(&[]));
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for code in [
        "use crate::peer::Peer;",
        "use crate::peer;",
        "pub use crate::peer::*;",
        "use crate::{model::Own, peer::{self as other, io::{Action, Event}}};",
        "use super::peer::Peer;",
        "use self::super::peer::Peer;",
        "mod inner { use super::super::peer::Peer; }",
        "fn f() { use crate::peer::Peer; }",
        "fn f() -> Vec<crate::peer::Peer> {}",
        "fn f() { super::peer::start::<u8>() }",
        "macro_rules! m { () => { $crate::peer::start() } }",
        "use crate::Exported;",
        "use crate::*; fn f(_: Exported) {}",
        "use crate as root; fn f() { root::peer::start() }",
        "fn f<'a>(_: &'a str) -> char { '\"' } use crate::peer::Peer;",
        "#[cfg(test)] mod tests; use crate::peer::Peer;",
        "#[cfg(test)] fn f<A, B>() {} use crate::peer::Peer;",
        "struct S { #[cfg(test)] a: u8, b: crate::peer::Peer }",
        "struct S { #[cfg(test)] a: u8 } use crate::peer::Peer;",
        "#[cfg(not(test))] use crate::peer::Peer;",
    ] {
        let found = codebase(&[("model.rs", &format!("\n{code}"))]).upward_imports();
        assert_eq!(found, ["src/model.rs:2: model imports peer"], "{code}");
    }
}

#[test]
fn downward_imports_text_and_tests_break_no_rule() {
    for code in [
        "use crate::model::Fleet;",
        "// use crate::peer::Peer;",
        "/// [`crate::peer::Peer`]\nstruct S;",
        "/* /* nested */ crate::peer::Peer */",
        r#"const S: &str = "\" crate::peer::Peer";"#,
        r##"const S: &str = r#"" crate::peer::Peer"#;"##,
        "#[cfg(test)] use crate::peer::Peer;",
        "#[cfg(test)] #[allow(unused)] mod tests { fn f() {} use crate::peer::Peer; }",
        "#[cfg(test)] fn f<A, B>(_: [u8; 1]) { crate::peer::start() }",
        "mod peer { pub struct Own; } use peer::Own;",
        "use crate::*; fn f(peer: u8) -> impl Sized + use<> { peer }",
    ] {
        assert_eq!(codebase(&[("plan.rs", code)]).upward_imports(), [""; 0], "{code}");
    }
}

#[test]
fn an_adapter_may_import_only_the_model_and_host_also_the_sleep_policy() {
    for (from, to, is_allowed) in [
        ("net", "model", true),
        ("host", "power", true),
        ("cli", "net", true),
        ("net", "host", false),
        ("net", "power", false),
        ("host", "peer", false),
    ] {
        let code = codebase(&[(&format!("{from}.rs"), &format!("use crate::{to}::Item;"))]);
        assert_eq!(code.forbidden_adapter_imports().is_empty(), is_allowed, "{from} to {to}");
    }
}

#[test]
fn the_audit_may_not_import_the_planner_even_if_the_table_allows_it() {
    let code = codebase(&[("audit.rs", "use crate::plan::Plan;")]);
    assert!(code.upward_imports().is_empty());
    assert_eq!(code.planner_imports_in_the_audit(), ["src/audit.rs:1: audit imports plan"]);
}

#[test]
fn each_kind_of_impurity_is_found_in_the_core_and_only_there() {
    for code in [
        "async fn f() {}",
        "fn f() { g().await }",
        "use tokio::sync::Notify;",
        "fn f() { jiff::Timestamp::now(); }",
        "use std::{fmt, time::{Duration, Instant}};",
        "use std::time as clock; fn f() { clock::SystemTime::now(); }",
        "use std::time::*;",
        "fn f() { ::std::fs::read(path); }",
        "use std::net::{SocketAddr, UdpSocket};",
        "fn f() { fastrand::u64(..); }",
        "use fastrand::Rng; fn f() { Rng::new(); }",
        "use std::collections::HashMap;",
        "use std::net; mod child { fn f(_: super::net::TcpStream) {} }",
    ] {
        assert_eq!(codebase(&[("peer.rs", code)]).impurities_in_the_core().len(), 1, "{code}");
        assert_eq!(codebase(&[("net.rs", code)]).impurities_in_the_core(), [""; 0], "{code}");
    }
}

#[test]
fn addresses_durations_and_seeded_randomness_are_pure() {
    let code = "use std::{net::SocketAddr, time::Duration};
        fn f() { fastrand::Rng::with_seed(u64::MAX); Vec::new(); }
        #[cfg(test)] mod tests { use std::fs; async fn f() {} }";
    assert_eq!(codebase(&[("peer.rs", code)]).impurities_in_the_core(), [""; 0]);
}

#[test]
fn a_circle_is_found_however_it_is_closed() {
    for code in [
        "use super::a::A;",
        "use crate::net::{a::{A}};",
        "fn f() { super::a::start() }",
        "use super::A;",
        "use crate::net::Renamed;",
        "use super::FromGlob;",
        "use super::*; fn f(_: A) {}",
        "mod deep { use super::super::A; }",
    ] {
        let found = siblings("use super::b::B;", code, "").circular_imports();
        let expected =
            ["src/net/a.rs:1: net::a imports net::b", "src/net/b.rs:1: net::b imports net::a"];
        assert_eq!(found, expected, "{code}");
    }
}

#[test]
fn long_deep_and_top_level_circles_are_found() {
    let long = siblings("use super::b::B;", "use super::c::C;", "use super::A;");
    assert_eq!(long.circular_imports().len(), 3);
    let deep = siblings("mod x { use super::y::Y; } mod y { use super::x::X; }", "", "");
    assert_eq!(deep.circular_imports()[0], "src/net/a.rs:1: net::a::x imports net::a::y");
    let top = codebase(&[("plan.rs", "use crate::model;"), ("model.rs", "use crate::plan;")]);
    assert_eq!(top.circular_imports().len(), 2);
}

#[test]
fn using_the_parents_own_items_or_a_shared_sibling_is_no_circle() {
    let code =
        siblings("use super::{Own, b::B, c::C};", "use super::{Own, c::C};", "use super::Own;");
    assert_eq!(code.circular_imports(), [""; 0]);
}

/// A crate whose module `net` has three children with this code, and re-exports from the first.
fn siblings(a: &str, b: &str, c: &str) -> Codebase {
    let parent =
        "mod a; mod b; mod c; pub struct Own; pub use self::a::{A, A as Renamed, inner::*};";
    let a = format!("{a} pub struct A; pub mod inner {{ pub struct FromGlob; }}");
    codebase(&[("net.rs", parent), ("net/a.rs", &a), ("net/b.rs", b), ("net/c.rs", c)])
}

fn codebase(files: &[(&str, &str)]) -> Codebase {
    Codebase::new(TABLE, &sources(files))
}

/// A crate with these files. The other modules of [`TABLE`] are empty.
fn sources(files: &[(&str, &str)]) -> Sources {
    let mut sources = Sources::from(MODULES.map(|name| (format!("{name}.rs"), String::new())));
    let declarations = MODULES.map(|name| format!("mod {name};")).concat();
    sources.insert("lib.rs".into(), declarations + "pub use peer::Peer as Exported;");
    sources.extend(files.iter().map(|&(file, text)| (file.to_owned(), text.to_owned())));
    sources
}
