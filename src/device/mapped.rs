//! A core whose window is mapped from a file: `/dev/uioN`, or a PCI device's `resourceN`.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::{Ordering, fence};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};

use super::bus::Bus;
use super::registers::WINDOW_BYTES;

/// Most round trips end within this time, which is too short to sleep.
const SPIN: Duration = Duration::from_micros(200);

pub struct Mapped {
    words: *mut u32,
    /// Holds the lock.
    _file: File,
}

// SAFETY: the mapping belongs to no thread, and every access takes `&mut self`.
unsafe impl Send for Mapped {}

impl Mapped {
    /// Two drivers on one core would take each other's events, so the file is locked.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            bail!("another process is using it");
        }
        Self::of(file)
    }

    pub fn of(file: File) -> anyhow::Result<Self> {
        let metadata = file.metadata()?;
        ensure!(
            !metadata.is_file() || metadata.len() >= WINDOW_BYTES as u64,
            "it has {} bytes, and a RegCAM core's window has {WINDOW_BYTES}",
            metadata.len()
        );
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        let anywhere = std::ptr::null_mut();
        // SAFETY: a new mapping, at an address that the kernel picks, touches no existing memory.
        let words = unsafe { libc::mmap(anywhere, WINDOW_BYTES, access, libc::MAP_SHARED, fd, 0) };
        if words == libc::MAP_FAILED {
            return Err(io::Error::last_os_error()).context("its first 1 MiB cannot be mapped");
        }
        Ok(Self {
            words: words.cast(),
            _file: file,
        })
    }

    fn places(&self, address: u32, count: usize) -> impl Iterator<Item = *mut u32> {
        let first = address as usize / 4;
        assert!(first + count <= WINDOW_BYTES / 4, "outside the window");
        (first..first + count).map(|word| self.words.wrapping_add(word))
    }
}

impl Bus for Mapped {
    fn read(&mut self, address: u32, words: &mut [u32]) {
        for (place, word) in self.places(address, words.len()).zip(words) {
            // SAFETY: the place is aligned and inside the mapping, and any bits are a valid word.
            *word = u32::from_le(unsafe { place.read_volatile() });
        }
        fence(Ordering::SeqCst);
    }

    fn write(&mut self, address: u32, words: &[u32]) {
        for (place, word) in self.places(address, words.len()).zip(words) {
            // SAFETY: the place is aligned and inside the mapping, to which no reference exists.
            unsafe { place.write_volatile(word.to_le()) };
        }
        fence(Ordering::SeqCst);
    }

    fn pause(&mut self, waited: Duration) -> Duration {
        let start = Instant::now();
        match waited < SPIN {
            true => std::thread::yield_now(),
            false => std::thread::sleep(waited / 16),
        }
        start.elapsed()
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // SAFETY: this is the whole of our own mapping, and nothing uses it any more.
        unsafe { libc::munmap(self.words.cast(), WINDOW_BYTES) };
    }
}
