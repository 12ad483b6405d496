//! The BLAKE3 tree of a payload, with chunks as its leaves. Its root is the payload's plain hash.
//!
//! A parent is named by its *split*: the first chunk of its right child. A payload of `n` chunks
//! has the splits `1..n`. On a stream, a chunk's proof is the [`Pair`]s on its path from the root
//! that were not on the previous chunk's path, highest first. Both ends can count them, chunks can
//! come in any order, and consecutive chunks cost one pair each on average.

use std::{iter, ops::Range};

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};

use crate::{CHUNK_BYTES, Hash, chunk_bytes, chunk_count};

/// The length of a [`Pair`].
pub const PAIR_BYTES: usize = 64;

/// The hashes of a parent's left and right child.
pub type Pair = [u8; PAIR_BYTES];

/// A run of chunks under one node, whose hash is known to lead up to the root.
#[derive(Clone, Debug)]
pub struct Subtree {
    chunks: Range<u64>,
    hash: ChainingValue,
    size: u64,
}

/// Checks the chunks of one stream against a root.
#[derive(Debug)]
pub struct Verifier {
    root: Subtree,
    previous: Option<u64>,
    /// The parents above the previous chunk, highest first, and the children of each.
    path: Vec<Pair>,
    children: Vec<[Subtree; 2]>,
}

/// A chunk or its proof does not hash up to the root.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("chunk {0} does not belong to the payload")]
pub struct BadChunk(pub u64);

/// The splits of the pairs that prove `chunk` on a stream whose last chunk was `previous`.
pub fn proof_splits(size: u64, previous: Option<u64>, chunk: u64) -> impl Iterator<Item = u64> {
    let descend = move |node: &Range<u64>| {
        split(node).map(|split| if chunk < split { node.start..split } else { split..node.end })
    };
    iter::successors(Some(0..chunk_count(size)), descend)
        .filter(move |node| !previous.is_some_and(|previous| node.contains(&previous)))
        .filter_map(|node| split(&node))
}

/// Hashes a payload of `size` bytes and returns its root.
///
/// `read` fills its buffer with the next chunk, and `keep` is given each parent with its split.
pub fn build_tree<E>(
    size: u64,
    read: impl FnMut(&mut [u8]) -> Result<(), E>,
    keep: impl FnMut(u64, &Pair) -> Result<(), E>,
) -> Result<Hash, E> {
    let mut builder = Builder { size, buffer: vec![0; CHUNK_BYTES as usize], read, keep };
    builder.hash(0..chunk_count(size)).map(Hash)
}

impl Subtree {
    /// All of a payload.
    pub fn whole(root: Hash, size: u64) -> Self {
        Self { chunks: 0..chunk_count(size), hash: root.0, size }
    }

    /// The chunks under this node.
    pub fn chunks(&self) -> Range<u64> {
        self.chunks.clone()
    }

    /// The first chunk of the right child, or `None` for a single chunk.
    pub fn split(&self) -> Option<u64> {
        split(&self.chunks)
    }

    /// The two halves, if `pair` is this parent's.
    pub fn children(&self, pair: &Pair) -> Option<[Self; 2]> {
        let split = self.split()?;
        let [left, right] = halves(pair);
        let child = |chunks, hash| Self { chunks, hash, size: self.size };
        (parent_hash(self.size, &self.chunks, pair) == self.hash)
            .then(|| [child(self.chunks.start..split, left), child(split..self.chunks.end, right)])
    }

    /// Whether this is a single chunk that consists of `bytes`.
    pub fn is_chunk(&self, bytes: &[u8]) -> bool {
        let extent = chunk_bytes(self.size, self.chunks());
        self.split().is_none()
            && bytes.len() as u64 == extent.end - extent.start
            && leaf_hash(self.size, self.chunks.start, bytes) == self.hash
    }
}

impl Verifier {
    /// A verifier for a new stream of the payload with this root and this many bytes.
    pub fn new(root: Hash, size: u64) -> Self {
        let root = Subtree::whole(root, size);
        Self { root, previous: None, path: Vec::new(), children: Vec::new() }
    }

    /// How many pairs must come before `chunk`, if it is the next.
    pub fn proof_pairs(&self, chunk: u64) -> usize {
        proof_splits(self.root.size, self.previous, chunk).count()
    }

    /// Checks the stream's next chunk, and returns all pairs above it, highest first.
    ///
    /// After an error the verifier is as new.
    pub fn verify(
        &mut self,
        chunk: u64,
        proof: &[Pair],
        bytes: &[u8],
    ) -> Result<&[Pair], BadChunk> {
        if self.descend(chunk, proof).is_some_and(|leaf| leaf.is_chunk(bytes)) {
            self.previous = Some(chunk);
            Ok(&self.path)
        } else {
            *self = Self::new(Hash(self.root.hash), self.root.size);
            Err(BadChunk(chunk))
        }
    }

    fn descend(&mut self, chunk: u64, proof: &[Pair]) -> Option<Subtree> {
        let above = |halves: &[Subtree; 2]| {
            halves.iter().find(|half| half.chunks.contains(&chunk)).cloned()
        };
        let mut node = Some(self.root.clone()).filter(|root| root.chunks.contains(&chunk))?;
        let mut shared = 0;
        for half in self.children.iter().map_while(above) {
            node = half;
            shared += 1;
        }
        self.path.truncate(shared);
        self.children.truncate(shared);
        for pair in proof {
            let children = node.children(pair)?;
            node = above(&children)?;
            self.path.push(*pair);
            self.children.push(children);
        }
        Some(node)
    }
}

struct Builder<R, K> {
    size: u64,
    buffer: Vec<u8>,
    read: R,
    keep: K,
}

impl<E, R, K> Builder<R, K>
where
    R: FnMut(&mut [u8]) -> Result<(), E>,
    K: FnMut(u64, &Pair) -> Result<(), E>,
{
    fn hash(&mut self, node: Range<u64>) -> Result<ChainingValue, E> {
        let Some(split) = split(&node) else {
            let extent = chunk_bytes(self.size, node.clone());
            let bytes = &mut self.buffer[..(extent.end - extent.start) as usize];
            (self.read)(bytes)?;
            return Ok(leaf_hash(self.size, node.start, bytes));
        };
        let mut pair = [0; PAIR_BYTES];
        pair[..32].copy_from_slice(&self.hash(node.start..split)?);
        pair[32..].copy_from_slice(&self.hash(split..node.end)?);
        (self.keep)(split, &pair)?;
        Ok(parent_hash(self.size, &node, &pair))
    }
}

/// BLAKE3 gives the left child the largest power of two that leaves something for the right.
fn split(node: &Range<u64>) -> Option<u64> {
    let count = node.end - node.start;
    (count > 1).then(|| node.start + count.next_power_of_two() / 2)
}

fn leaf_hash(size: u64, chunk: u64, bytes: &[u8]) -> ChainingValue {
    if chunk_count(size) == 1 {
        return blake3::hash(bytes).into();
    }
    blake3::Hasher::new().set_input_offset(chunk * CHUNK_BYTES).update(bytes).finalize_non_root()
}

fn parent_hash(size: u64, node: &Range<u64>, pair: &Pair) -> ChainingValue {
    let [left, right] = halves(pair);
    if *node == (0..chunk_count(size)) {
        hazmat::merge_subtrees_root(&left, &right, Mode::Hash).into()
    } else {
        hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)
    }
}

fn halves(pair: &Pair) -> [ChainingValue; 2] {
    let (halves, _) = pair.as_chunks();
    [halves[0], halves[1]]
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, io::Read};

    use proptest::prelude::*;

    use super::*;

    struct Sample {
        bytes: Vec<u8>,
        size: u64,
        root: Hash,
        pairs: BTreeMap<u64, Pair>,
    }

    impl Sample {
        fn new(size: u64) -> Self {
            let mut bytes = vec![0; size as usize];
            blake3::Hasher::new().finalize_xof().fill(&mut bytes);
            let (mut rest, mut pairs) = (bytes.as_slice(), BTreeMap::new());
            let keep = |split, pair: &Pair| {
                assert!(pairs.insert(split, *pair).is_none());
                Ok(())
            };
            let root = build_tree(size, |buffer| rest.read_exact(buffer), keep).unwrap();
            Self { bytes, size, root, pairs }
        }

        fn chunk(&self, chunk: u64) -> &[u8] {
            let extent = chunk_bytes(self.size, chunk..chunk + 1);
            &self.bytes[extent.start as usize..extent.end as usize]
        }

        fn proof(&self, previous: Option<u64>, chunk: u64) -> Vec<Pair> {
            proof_splits(self.size, previous, chunk).map(|split| self.pairs[&split]).collect()
        }
    }

    #[test]
    fn the_root_is_the_plain_hash_and_every_split_has_a_pair() {
        let edges = (0..10).flat_map(|chunks| [0, 1, 65535].map(|odd| chunks * CHUNK_BYTES + odd));
        for sample in edges.map(Sample::new) {
            assert_eq!(sample.root, Hash::of(&sample.bytes), "{} bytes", sample.size);
            assert!(sample.pairs.keys().copied().eq(1..chunk_count(sample.size)));
        }
    }

    #[test]
    fn a_stream_in_order_carries_each_pair_once() {
        let size = 1000 * CHUNK_BYTES;
        let proofs = (0..1000u64).flat_map(|chunk| proof_splits(size, chunk.checked_sub(1), chunk));
        assert_eq!(proofs.count(), 999);
    }

    #[test]
    fn any_change_to_a_chunk_or_its_proof_is_caught() {
        let sample = Sample::new(5 * CHUNK_BYTES + 9);
        let mut verifier = Verifier::new(sample.root, sample.size);
        let (proof, bytes) = (sample.proof(None, 2), sample.chunk(2));
        let mut refuse = |chunk, proof: &[Pair], bytes: &[u8]| {
            assert_eq!(verifier.verify(chunk, proof, bytes), Err(BadChunk(chunk)));
        };
        for byte in 0..proof.len() * PAIR_BYTES {
            let mut forged = proof.clone();
            forged.as_flattened_mut()[byte] ^= 1;
            refuse(2, &forged, bytes);
        }
        refuse(2, &proof, sample.chunk(3));
        refuse(2, &proof, &bytes[1..]);
        refuse(2, &proof, &[]);
        refuse(2, &proof, &sample.bytes);
        refuse(2, &proof[..2], bytes);
        refuse(2, &proof.repeat(2), bytes);
        refuse(3, &proof, bytes);
        refuse(u64::MAX, &proof, bytes);
        assert!(verifier.verify(2, &proof, bytes).is_ok());
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn chunks_verify_in_any_order(
            size in 0..14 * CHUNK_BYTES,
            order in prop::collection::vec(any::<u64>(), 1..20),
        ) {
            let sample = Sample::new(size);
            let mut verifier = Verifier::new(sample.root, size);
            let mut previous = None;
            for chunk in order.into_iter().map(|pick| pick % chunk_count(size)) {
                let proof = sample.proof(previous.replace(chunk), chunk);
                prop_assert_eq!(verifier.proof_pairs(chunk), proof.len());
                let path = verifier.verify(chunk, &proof, sample.chunk(chunk)).unwrap();
                prop_assert_eq!(path, sample.proof(None, chunk));
            }
        }
    }
}
