//! The packages that the coordinator has fetched, in a file for each SHA-256.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use data_encoding::HEXLOWER;
use ring::digest::{Context, SHA256};

use super::{AptError, at, repository::Repository, sweep};
use crate::model::os::Upgrade;

pub struct Cache {
    pub folder: PathBuf,
    /// The most bytes that [`Self::trim`] leaves.
    pub limit: u64,
}

impl Cache {
    pub fn path(&self, package: &Upgrade) -> PathBuf {
        self.folder.join(&package.sha256)
    }

    /// Whether the package is there, and undamaged.
    pub fn holds(&self, package: &Upgrade) -> bool {
        sha256(&self.path(package)).is_ok_and(|hash| hash == package.sha256)
    }

    /// Fetches the packages, and adds their bytes to `fetched`. What has arrived is kept even if the
    /// rest fails.
    pub fn fetch(
        &self,
        from: &Repository,
        packages: &[&Upgrade],
        fetched: &mut u64,
    ) -> Result<(), AptError> {
        fs::create_dir_all(&self.folder).map_err(at(&self.folder))?;
        let downloaded = from.download(packages);
        let mut wanted = BTreeSet::from_iter(packages.iter().map(|it| it.sha256.clone()));
        let archives = from.apt.folder.join("archives");
        for file in fs::read_dir(&archives).map_err(at(&archives))?.flatten() {
            if let Some(hash) = sha256(&file.path()).ok().and_then(|hash| wanted.take(&hash)) {
                *fetched += file.metadata().map_or(0, |it| it.len());
                fs::rename(file.path(), self.folder.join(hash)).map_err(at(&self.folder))?;
            }
        }
        sweep(&archives, |name| name == "partial");
        downloaded
    }

    /// Deletes the packages that were used longest ago, until the rest are within the limit. Linking
    /// a file into a mirror changes its status time.
    pub fn trim(&self) {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let mut files = Vec::from_iter(entries.filter_map(|entry| {
            let status = entry.metadata().ok()?;
            Some(((status.ctime(), status.ctime_nsec()), status.len(), entry.path()))
        }));
        files.sort();
        let mut kept = 0;
        for (_, size, path) in files.into_iter().rev() {
            kept += size;
            if kept > self.limit {
                let _tried_again_next_time = fs::remove_file(path);
            }
        }
    }
}

fn sha256(path: &Path) -> io::Result<String> {
    let (mut file, mut context, mut buffer) =
        (File::open(path)?, Context::new(&SHA256), vec![0; 1 << 16]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(HEXLOWER.encode(context.finish().as_ref())),
            length => context.update(&buffer[..length]),
        }
    }
}
