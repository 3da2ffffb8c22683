//! Hints to the CPU and the kernel. Finding a flow costs little but cache and TLB misses.

/// Asks the CPU to bring `value` into its cache.
#[inline]
pub fn prefetch<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<i8>();
    // A value need not start on a cache line, so its last byte may lie on one more.
    for step in 0..size_of::<T>() / 64 + 1 {
        let line = start.wrapping_add((step * 64).min(size_of::<T>() - 1));
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 CPU has SSE, and a prefetch neither faults nor changes memory.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line);
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = line;
    }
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
