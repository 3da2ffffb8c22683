//! Hints to the CPU and the kernel. Finding a flow costs little but cache and TLB misses.

const LINE: usize = 64;

/// Asks the CPU to bring `value` into its cache.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    for line in 0..size_of::<T>().div_ceil(LINE) {
        prefetch_line(start.wrapping_add(line * LINE));
    }
    // A value that need not start on a line may end on one more.
    if align_of::<T>() < size_of::<T>().min(LINE) {
        prefetch_line(start.wrapping_add(size_of::<T>() - 1));
    }
}

/// The same for the two lines at the start of `bytes`, which may be shorter.
#[inline(always)]
pub fn prefetch_start(bytes: &[u8]) {
    prefetch_line(bytes.as_ptr());
    prefetch_line(bytes.as_ptr().wrapping_add(LINE));
}

/// The address need not be valid.
#[inline(always)]
pub fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE, and a prefetch neither faults nor changes memory.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every AArch64 CPU has the instruction, which neither faults nor changes memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Bytes that will be needed soon. A core can wait for only some twenty lines at once, so they are
/// asked for a few at a time, between other work.
#[derive(Clone, Copy, Debug, Default)]
pub struct Upcoming<'a> {
    blocks: &'a [[u8; 2 * LINE]],
}

impl<'a> Upcoming<'a> {
    pub const BLOCK: usize = 2 * LINE;

    pub fn new(bytes: &'a [u8]) -> Self {
        let (blocks, _) = bytes.as_chunks();
        Self { blocks }
    }

    /// How many blocks to prefetch at each of so many turns, for none to be left.
    #[inline]
    pub fn share(&self, turns: usize) -> usize {
        self.blocks.len().div_ceil(turns.max(1))
    }

    #[inline(always)]
    pub fn prefetch(&mut self, blocks: usize) {
        let (now, later) = self.blocks.split_at(blocks.min(self.blocks.len()));
        now.iter().for_each(|block| prefetch_start(block));
        self.blocks = later;
    }

    /// As many as arrive while a frame is decoded.
    #[inline(always)]
    pub fn prefetch_some(&mut self) {
        self.prefetch(3);
    }

    #[inline]
    pub fn prefetch_rest(&mut self) {
        self.prefetch(usize::MAX);
    }
}

/// Room for a table: only address space, until it is used. If even that is refused, it grows by copying.
pub fn reserved<T>(capacity: usize) -> Vec<T> {
    let mut places = Vec::new();
    let _ = places.try_reserve_exact(capacity);
    prefer_huge_pages(&places);
    places
}

/// Asks for huge pages behind the vector's whole capacity, if it is large enough for one.
pub fn prefer_huge_pages<T>(vector: &Vec<T>) {
    const PAGE: usize = 4 << 10;
    const HUGE_PAGE: usize = 2 << 20;
    // Rounded out to whole pages, so that the mapping stays in one piece and can grow in place.
    let slack = vector.as_ptr().addr() % PAGE;
    let start = vector.as_ptr().wrapping_byte_sub(slack).cast_mut();
    let length = vector.capacity() * size_of::<T>() + slack;
    if length >= HUGE_PAGE {
        #[cfg(target_os = "linux")]
        // SAFETY: this advice changes neither the contents nor the validity of any memory. If the
        // kernel refuses it, the pages stay small.
        unsafe {
            libc::madvise(start.cast(), length, libc::MADV_HUGEPAGE);
        }
    }
}
