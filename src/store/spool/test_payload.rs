//! A payload of random bytes for tests. It comes in one sealed spool, and can be copied to any
//! number of empty ones.

use std::{fs, ops::Range, path::PathBuf};

use fdist_proto::{Encoding, Payload};
use tempfile::TempDir;

use super::{Arrival, Spool};

pub struct TestPayload {
    pub bytes: Vec<u8>,
    pub payload: Payload,
    pub source: Spool,
    dir: TempDir,
}

impl TestPayload {
    pub fn new(size: u64) -> Self {
        let dir = TempDir::new().unwrap();
        let mut bytes = vec![0; size as usize];
        blake3::Hasher::new().update(&size.to_le_bytes()).finalize_xof().fill(&mut bytes);
        let data_path = dir.path().join("source");
        fs::write(&data_path, &bytes).unwrap();
        let source = Spool::seal(&data_path, &dir.path().join("source.tree")).unwrap();
        let payload = Payload { root: source.root(), size, encoding: Encoding::Plain };
        Self { bytes, payload, source, dir }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn open(&self, name: &str) -> Spool {
        Spool::open(&self.path(name), &self.payload).unwrap()
    }

    pub async fn arrival(&self, index: u64, previous: Option<u64>) -> Arrival {
        let chunk = self.source.read(index..index + 1, None).await.unwrap().remove(0);
        Arrival { index, previous, path: chunk.proof, bytes: chunk.bytes }
    }

    /// Copies `chunks` into `spool`, as one stream would.
    pub async fn fill(&self, spool: &Spool, chunks: Range<u64>) {
        let mut previous = None;
        for index in chunks {
            spool.put(self.arrival(index, previous.replace(index)).await).await.unwrap();
        }
        spool.flush().await.unwrap();
    }

    pub fn is_copied_to(&self, spool: &Spool) -> bool {
        spool.held() == self.source.held() && fs::read(spool.data_path()).unwrap() == self.bytes
    }
}
