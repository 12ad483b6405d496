//! The releases that are measured, and the change that each update makes to them.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};

use crate::{run, support::files_under};

const GIGABYTE: u64 = 1_000_000_000;
const EDITS: usize = 20;

#[derive(Clone, Copy)]
pub enum Release {
    /// The installation of the `python3` on the path. An update adds a line to twenty modules.
    Python,
    /// So many files of 65 bytes, 1,000 in a folder. An update rewrites one in a hundred.
    SmallFiles(usize),
    /// A file of random bytes. An update rewrites 1% of it in five places. If it `shifts`, it also
    /// inserts seven bytes near the start.
    Gigabyte { shifts: bool },
}

impl Release {
    pub fn write(self, path: &Path) -> Result<()> {
        match self {
            Self::Python => {
                let ask = "import sysconfig; print(sysconfig.get_path('stdlib'))";
                let library = PathBuf::from(run(Command::new("python3").args(["-c", ask]))?.trim());
                // A Python of the system shares its prefix with everything else.
                let prefix = library.ancestors().nth(2).filter(|it| !it.starts_with("/usr"));
                run(Command::new("cp").arg("-a").arg(prefix.unwrap_or(&library)).arg(path))?;
            }
            Self::SmallFiles(count) => write_small_files(path, 0..count, 0)?,
            Self::Gigabyte { .. } => {
                io::copy(&mut random(0).take(GIGABYTE), &mut File::create(path)?)?;
            }
        }
        Ok(())
    }

    pub fn change(self, path: &Path, update: usize) -> Result<()> {
        match self {
            Self::Python => {
                let mut modules = files_under(path);
                modules
                    .retain(|it| it.extension().is_some_and(|it| it == "py") && !it.is_symlink());
                ensure!(modules.len() >= 10 * EDITS, "{path:?} holds too few modules");
                for module in modules.iter().skip(update).step_by(modules.len() / EDITS).take(EDITS)
                {
                    writeln!(File::options().append(true).open(module)?, "# update {update}")?;
                }
            }
            Self::SmallFiles(count) => {
                write_small_files(path, (update..count).step_by(100), update)?
            }
            Self::Gigabyte { shifts } => {
                if shifts {
                    let mut bytes = fs::read(path)?;
                    bytes.splice(1000..1000, *b"shifted");
                    fs::write(path, bytes)?;
                }
                let (mut file, mut bytes) =
                    (File::options().write(true).open(path)?, random(update));
                for place in 0..5 {
                    file.seek(SeekFrom::Start(GIGABYTE / 10 + place * GIGABYTE / 5))?;
                    io::copy(&mut bytes.by_ref().take(GIGABYTE / 500), &mut file)?;
                }
            }
        }
        Ok(())
    }
}

fn write_small_files(
    root: &Path,
    numbers: impl Iterator<Item = usize>,
    version: usize,
) -> Result<()> {
    for number in numbers {
        let folder = root.join(format!("folder-{}", number / 1000));
        fs::create_dir_all(&folder)?;
        let line = format!("{}\n", blake3::hash(format!("{number} {version}").as_bytes()));
        fs::write(folder.join(format!("a-rather-small-file-{number}.txt")), line)?;
    }
    Ok(())
}

fn random(seed: usize) -> impl Read {
    io::BufReader::with_capacity(
        1 << 20,
        blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof(),
    )
}
