//! The streams that steps leave for later ones. Nothing is cleared between blocks.

use crate::engine::kernels::bitstream::{Bitstream, Streams, Words};

/// What `Results` work in.
pub struct Store {
    streams: Streams,
    /// For each stream, the number of the block in which it was last noted.
    noted_in: Vec<u64>,
    blocks: u64,
}

impl Store {
    pub fn new(count: usize) -> Self {
        Self {
            streams: Streams::new(count),
            noted_in: vec![0; count],
            blocks: 0,
        }
    }

    /// One of the last block's streams, which had this many bits.
    pub fn words(&self, bits: usize, index: u32) -> &[u64] {
        self.streams.words(bits, index as usize)
    }
}

pub struct Results<'a, W: Words, const N: usize> {
    cpu: W,
    streams: &'a mut [[W::Vector; N]],
    noted_in: &'a mut [u64],
    block: u64,
}

impl<'a, W: Words, const N: usize> Results<'a, W, N> {
    #[inline(always)]
    pub fn new(cpu: W, store: &'a mut Store) -> Self {
        store.blocks += 1;
        Self {
            cpu,
            streams: &mut store.streams.all::<W, N>(cpu)[..store.noted_in.len()],
            noted_in: &mut store.noted_in,
            block: store.blocks,
        }
    }

    /// Means nothing unless it has been set in this block.
    #[inline(always)]
    pub fn get(&self, index: u32) -> Bitstream<W, N> {
        Bitstream::new(self.cpu, self.streams[index as usize])
    }

    #[inline(always)]
    pub fn set(&mut self, index: u32, stream: Bitstream<W, N>) {
        self.streams[index as usize] = stream.vectors;
    }

    /// Marks it as set in this block, for readers that cannot know. Says whether it was so already.
    #[inline(always)]
    pub fn note(&mut self, index: u32) -> bool {
        std::mem::replace(&mut self.noted_in[index as usize], self.block) == self.block
    }

    #[inline(always)]
    pub fn union_of_noted(&self, indexes: &[u32]) -> Bitstream<W, N> {
        let mut union = Bitstream::splat(self.cpu, 0);
        for &index in indexes {
            if self.noted_in[index as usize] == self.block {
                union = union | self.get(index);
            }
        }
        union
    }
}
