//! Bytes that one thread writes for another to read much later.
//!
//! They would leave the cache before then, so they are written past it. An ordinary copy first reads
//! each line that it overwrites, and takes three times as long.

use std::ops::Range;

#[derive(Clone, Copy)]
#[repr(C, align(16))]
struct Block([u8; BLOCK]);

const BLOCK: usize = 16;

#[derive(Default)]
pub struct Spool {
    blocks: Vec<Block>,
    /// How many of them may be read.
    sealed: usize,
}

impl Spool {
    pub fn with_capacity(bytes: usize) -> Self {
        Self {
            blocks: Vec::with_capacity(bytes / BLOCK),
            sealed: 0,
        }
    }

    /// With the padding after each piece.
    #[inline]
    pub fn len(&self) -> usize {
        self.blocks.len() * BLOCK
    }

    pub fn capacity(&self) -> usize {
        self.blocks.capacity() * BLOCK
    }

    /// Returns where the piece will lie in `bytes`.
    #[inline]
    pub fn append(&mut self, piece: &[u8]) -> Range<u32> {
        let (start, count) = (self.len(), piece.len().div_ceil(BLOCK));
        if self.blocks.capacity() - self.blocks.len() < count {
            self.seal();
            self.blocks.reserve(count);
        }
        let room = &mut self.blocks.spare_capacity_mut()[..count];
        let (whole, rest) = piece.as_chunks();
        for (place, block) in room.iter_mut().zip(whole) {
            store(place, *block);
        }
        if let Some(place) = room.get_mut(whole.len()) {
            let mut last = [0; BLOCK];
            last[..rest.len()].copy_from_slice(rest);
            store(place, last);
        }
        // SAFETY: so many more blocks have just been written.
        unsafe { self.blocks.set_len(self.blocks.len() + count) };
        start as u32..(start + piece.len()) as u32
    }

    /// Makes all that was appended readable. The thread that appended it must call this.
    pub fn seal(&mut self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 CPU has SSE.
        unsafe {
            std::arch::x86_64::_mm_sfence();
        }
        self.sealed = self.blocks.len();
    }

    /// As far as they are sealed.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: blocks are plain bytes without padding, and these have been written.
        unsafe { std::slice::from_raw_parts(self.blocks.as_ptr().cast(), self.sealed * BLOCK) }
    }

    pub fn clear(&mut self) {
        self.blocks.clear();
        self.seal();
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.seal();
    }
}

#[inline(always)]
fn store(place: &mut std::mem::MaybeUninit<Block>, bytes: [u8; BLOCK]) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE2, and the place is aligned. The spool neither reads, moves
    // nor frees it before `seal`, whose fence such a store needs.
    unsafe {
        use std::arch::x86_64::{_mm_loadu_si128, _mm_stream_si128};
        _mm_stream_si128(
            place.as_mut_ptr().cast(),
            _mm_loadu_si128(bytes.as_ptr().cast()),
        );
    }
    #[cfg(not(target_arch = "x86_64"))]
    place.write(Block(bytes));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_back_pieces_of_every_length_as_it_grows() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut spool = Spool::with_capacity(100);
        for _ in 0..2 {
            let piece = |length| (0..length).map(|_| rng.u8(..)).collect();
            let pieces: Vec<Vec<u8>> = (0..100).map(piece).collect();
            let places: Vec<_> = pieces.iter().map(|piece| spool.append(piece)).collect();
            spool.seal();
            for (piece, Range { start, end }) in pieces.iter().zip(places) {
                assert_eq!(&spool.bytes()[start as usize..end as usize], piece);
            }
            spool.clear();
            assert!(spool.bytes().is_empty());
        }
    }
}
