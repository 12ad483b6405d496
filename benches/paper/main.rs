//! Repeats the experiments of *Greening File Distribution: Centralized or Distributed?* with
//! `fdist plan` and `fdist simulate`. It draws `docs/images/paper-*.svg`, and prints the tables that
//! `docs/evaluation.md` quotes.
//!
//! `cargo bench --bench paper`, or with `-- DIR` for the `fdist` in another folder.

mod chart;
mod equal;
mod product;
mod unequal;

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::Result;

use self::product::Fdist;

fn main() -> Result<()> {
    let folder = std::env::args().skip(1).find(|arg| !arg.starts_with("--"));
    let fdist = Fdist(folder.map_or(PathBuf::from(env!("CARGO_BIN_EXE_fdist")), |folder| {
        Path::new(&folder).join("fdist")
    }));
    let images = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/images");
    fs::create_dir_all(&images)?;

    let out = &mut io::stdout();
    for experiment in [
        equal::schemes,
        equal::fleet_sizes,
        equal::block_size,
        equal::switch_time,
        equal::four_states,
        unequal::watts,
        unequal::rates,
    ] {
        let chart = experiment(&fdist)?;
        chart.draw(&images)?;
        chart.tabulate(out)?;
    }
    unequal::rates_against_the_bound(&fdist, out)?;
    unequal::noise(&fdist, out)?;
    Ok(out.flush()?)
}
