//! A window of a file, mapped into memory.
//!
//! Where the page cache holds a file in huge pages, looking at them in place with a prefetch running
//! ahead is faster than copying them out with `read`. Small pages cost more to map than to copy.
//!
//! Touching a page which the file has lost raises SIGBUS, and `tcpdump -W` does truncate the files
//! that it rotates. So a handler puts zeros in place of such a window, and marks it as lost.

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{ptr, slice};

use libc::{c_int, c_void};

pub const WINDOW_LEN: usize = 8 << 20;
/// Windows start at multiples of this, so that the kernel can map them with huge pages.
pub const ALIGNMENT: u64 = 2 << 20;

/// What one fault maps at least.
const FAULT_LEN: usize = 64 << 10;

/// The address of each open window, for the signal handler; zero in a free slot.
static WINDOWS: [AtomicUsize; 16] = [const { AtomicUsize::new(0) }; 16];
/// Added to the address in a slot once its window has been replaced with zeros.
const LOST: usize = 1;
/// What handled SIGBUS before us; `None` if our handler could not be installed.
static PREVIOUS_ACTION: OnceLock<Option<libc::sigaction>> = OnceLock::new();

pub struct Window {
    address: usize,
    slot: Option<&'static AtomicUsize>,
    pub is_mostly_huge_pages: bool,
    /// How many of its bytes have been brought in. Only these are to be read.
    pub filled: usize,
}

impl Window {
    /// Brings in at least `wanted` bytes. `None` if that is more than a window, or if the file ends
    /// inside the window or cannot be mapped: `read` knows what to say.
    pub fn map(file: &File, offset: u64, wanted: usize) -> Option<Self> {
        if wanted > WINDOW_LEN || file.metadata().ok()?.len() < offset + WINDOW_LEN as u64 {
            return None;
        }
        PREVIOUS_ACTION.get_or_init(install_handler).as_ref()?;
        let (fd, offset) = (file.as_raw_fd(), offset.try_into().ok()?);
        let (access, kind) = (libc::PROT_READ, libc::MAP_SHARED);
        // SAFETY: the kernel chooses the address, so no existing memory is affected.
        let start = unsafe { libc::mmap(ptr::null_mut(), WINDOW_LEN, access, kind, fd, offset) };
        if start == libc::MAP_FAILED {
            return None;
        }
        let address = start as usize;
        let slot = WINDOWS.iter().find(|slot| {
            slot.compare_exchange(0, address, Ordering::SeqCst, Ordering::SeqCst)
                .is_ok()
        });
        let mut window = Self {
            address,
            slot,
            is_mostly_huge_pages: false,
            filled: 0,
        };
        window.is_mostly_huge_pages = slot.and_then(|_| window.sample_pages())?;
        // A whole window of small pages would only add to the peak of memory.
        window.filled = match window.is_mostly_huge_pages {
            true => WINDOW_LEN,
            false => wanted.next_multiple_of(ALIGNMENT as usize),
        };
        touch(&window.bytes()[..window.filled]);
        (!window.is_lost()).then_some(window)
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the range stays mapped and readable until `self` is dropped, whatever happens to
        // the file. Captures are appended to, not rewritten; if one is, we parse other bytes, with
        // the same checks.
        unsafe { slice::from_raw_parts(self.address as *const u8, WINDOW_LEN) }
    }

    /// Whether the file has shrunk, so that some of what was read from the window may be zeros.
    pub fn is_lost(&self) -> bool {
        self.slot
            .is_some_and(|slot| slot.load(Ordering::SeqCst) & LOST != 0)
    }

    /// Says whether the pages are mostly huge.
    #[cfg(target_os = "linux")]
    fn sample_pages(&self) -> Option<bool> {
        let start = self.address as *mut c_void;
        // SAFETY: all zeros is a valid `rusage`, which the call only writes to.
        let faults = || unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            usage.ru_minflt + usage.ru_majflt
        };
        let before = faults();
        // What is not yet cached is then read from disk into huge pages.
        // SAFETY: the range is our own mapping, and the advice does not change its content.
        unsafe { libc::madvise(start, WINDOW_LEN, libc::MADV_HUGEPAGE) };
        // Each of these takes one fault in a huge page, and two in small ones.
        let samples = self.bytes().chunks(ALIGNMENT as usize);
        let most_faults = samples.len() * 3 / 2;
        samples.for_each(|part| touch(&part[..2 * FAULT_LEN]));
        Some((faults() - before) as usize <= most_faults)
    }

    #[cfg(not(target_os = "linux"))]
    fn sample_pages(&self) -> Option<bool> {
        None
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            slot.store(0, Ordering::SeqCst);
        }
        // SAFETY: the range is our own mapping, and nothing borrows from it any more.
        unsafe { libc::munmap(self.address as *mut c_void, WINDOW_LEN) };
    }
}

/// Brings pages in, which a prefetch does not. `MADV_POPULATE_READ` is slower, as it also looks up
/// each small page that it has mapped.
fn touch(bytes: &[u8]) {
    for &byte in bytes.iter().step_by(FAULT_LEN) {
        std::hint::black_box(byte);
    }
}

fn install_handler() -> Option<libc::sigaction> {
    // SAFETY: all zeros is a valid `sigaction`, the handler has the signature that `SA_SIGINFO`
    // calls for, and a successful call fills in `previous`.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as libc::sighandler_t;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        let mut previous = MaybeUninit::zeroed();
        (libc::sigaction(libc::SIGBUS, &action, previous.as_mut_ptr()) == 0)
            .then(|| previous.assume_init())
    }
}

/// On return the faulting instruction runs again: on zeros, or into the previous handler.
extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`, which for SIGBUS holds an address.
    let fault = unsafe { (*info).si_addr() } as usize;
    for slot in &WINDOWS {
        let address = slot.load(Ordering::SeqCst) & !LOST;
        if address != 0 && fault.wrapping_sub(address) < WINDOW_LEN {
            slot.fetch_or(LOST, Ordering::SeqCst);
            let start = address as *mut c_void;
            let kind = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            // SAFETY: this replaces exactly one window, which the faulting thread is borrowing.
            if unsafe { libc::mmap(start, WINDOW_LEN, libc::PROT_READ, kind, -1, 0) } == start {
                return;
            }
        }
    }
    if let Some(Some(previous)) = PREVIOUS_ACTION.get() {
        // SAFETY: `previous` came from `sigaction`, which may be called from a signal handler.
        unsafe { libc::sigaction(libc::SIGBUS, previous, ptr::null_mut()) };
    }
}
