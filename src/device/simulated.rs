//! The Verilated core, loaded as a library. Its clock runs only while the driver uses the bus.

use std::ffi::c_void;
use std::path::Path;
use std::time::Duration;

use libloading::Library;

use super::bus::Bus;
use super::{Geometry, verilate};

/// Timeouts count simulated time, as if the clock ran at 100 MHz.
const CYCLE: Duration = Duration::from_nanos(10);
const PAUSE_CYCLES: u32 = 16;

type Bench = *mut c_void;

/// The functions are those of hardware/sim/harness.cpp.
pub struct Simulated {
    bench: Bench,
    close: unsafe extern "C" fn(Bench),
    run: unsafe extern "C" fn(Bench, u32),
    write: unsafe extern "C" fn(Bench, u32, *const u32, usize),
    read: unsafe extern "C" fn(Bench, u32, *mut u32, usize),
}

// SAFETY: a model of one thread may be run by any thread, and every call takes `&mut self`.
unsafe impl Send for Simulated {}

impl Simulated {
    pub fn open(
        geometry: Geometry,
        cache: Option<&Path>,
        on_build: impl FnOnce(),
    ) -> anyhow::Result<Self> {
        verilate::with_library(geometry, cache, on_build, Self::load)
    }

    fn load(path: &Path) -> anyhow::Result<Self> {
        // SAFETY: the library was built from our own sources, whose functions have these types. It
        // is never unloaded, so they stay valid, as do the thread-locals of Verilator's runtime.
        unsafe {
            let library = std::mem::ManuallyDrop::new(Library::new(path)?);
            let open: unsafe extern "C" fn() -> Bench = *library.get(b"regcam_open")?;
            Ok(Self {
                close: *library.get(b"regcam_close")?,
                run: *library.get(b"regcam_run")?,
                write: *library.get(b"regcam_write")?,
                read: *library.get(b"regcam_read")?,
                bench: open(),
            })
        }
    }
}

impl Bus for Simulated {
    fn read(&mut self, address: u32, words: &mut [u32]) {
        // SAFETY: the bench is open, and the function fills just this many words.
        unsafe { (self.read)(self.bench, address, words.as_mut_ptr(), words.len()) }
    }

    fn write(&mut self, address: u32, words: &[u32]) {
        // SAFETY: the bench is open, and the function reads just this many words.
        unsafe { (self.write)(self.bench, address, words.as_ptr(), words.len()) }
    }

    fn pause(&mut self, _: Duration) -> Duration {
        // SAFETY: the bench is open.
        unsafe { (self.run)(self.bench, PAUSE_CYCLES) };
        PAUSE_CYCLES * CYCLE
    }
}

impl Drop for Simulated {
    fn drop(&mut self) {
        // SAFETY: the bench is open, and is not used again.
        unsafe { (self.close)(self.bench) }
    }
}
