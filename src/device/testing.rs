//! Simulated cores for tests: one whose bus can be made to fail, and one behind a mapped file.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::registers::{self as at, RING_SLOTS, ROW_WORDS};
use super::{Bus, Device, Geometry, Mapped, Request, Simulated, lock};

/// What plain `sim` gives. Each geometry takes seconds to build, so the tests share these two.
pub const LARGE: &str = "depth=32768";
pub const SMALL: &str = "depth=480,id_bits=11,queues=1,ways=2,flows=4,buffer_bytes=1024,events=64";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// The core never hears of its jobs.
    LostJobs,
    /// The core does its jobs, and the driver never hears of it.
    LostAnswer,
    /// As a card that has left its slot.
    AllOnes,
    FlippedRowBit,
    FlippedReadBack,
    GarbledEvents,
}

/// The trouble that a bus has now.
#[derive(Clone, Default)]
pub struct Switch(Arc<Mutex<Option<Trouble>>>);

struct Troubled {
    bus: Simulated,
    switch: Switch,
}

impl Switch {
    pub fn set(&self, trouble: Option<Trouble>) {
        *lock(&self.0) = trouble;
    }
}

impl Bus for Troubled {
    fn read(&mut self, address: u32, words: &mut [u32]) {
        self.bus.read(address, words);
        match (*lock(&self.switch.0), address) {
            (Some(Trouble::AllOnes), _) | (Some(Trouble::LostAnswer), at::JOBS_DONE) => {
                words.fill(u32::MAX)
            }
            (Some(Trouble::FlippedReadBack), at::ROW_OUT) => words[7] ^= 1,
            (Some(Trouble::GarbledEvents), at::EVENT_QUEUE..) => words.reverse(),
            _ => {}
        }
    }

    fn write(&mut self, address: u32, words: &[u32]) {
        let mut words = words.to_vec();
        match (*lock(&self.switch.0), address) {
            (Some(Trouble::AllOnes), _) | (Some(Trouble::LostJobs), at::JOBS_POSTED) => return,
            (Some(Trouble::FlippedRowBit), at::ROW_IN) => words[3] ^= 1,
            _ => {}
        }
        self.bus.write(address, &words);
    }

    fn pause(&mut self, waited: Duration) -> Duration {
        self.bus.pause(waited)
    }
}

/// Where the tests of the binary keep their cores too.
fn cache() -> PathBuf {
    let executable = std::env::current_exe().unwrap();
    let target = executable.ancestors().nth(3).unwrap();
    target.join("tmp/regcam-ids/cores")
}

fn simulated(parameters: &str) -> (Simulated, Geometry) {
    let geometry = parameters.parse::<Request>().unwrap().geometry(0);
    let bus = Simulated::open(geometry, Some(&cache()), || {}).unwrap();
    (bus, geometry)
}

pub fn device(parameters: &str) -> (Arc<Device>, Switch) {
    let (bus, switch) = (simulated(parameters).0, Switch::default());
    let bus = Box::new(Troubled {
        bus,
        switch: switch.clone(),
    });
    // In simulated time: 200,000 cycles.
    let device = Device::probe(bus, Duration::from_millis(2));
    (device.unwrap(), switch)
}

/// Makes the file at `path` a simulated core's window for as long as `work` runs.
pub fn serve<T>(parameters: &str, path: &Path, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (mut core, geometry) = simulated(parameters);
    let file = File::create_new(path).unwrap();
    file.set_len(at::WINDOW_BYTES as u64).unwrap();
    let mut window = Mapped::of(file).unwrap();
    copy(&mut core, &mut window, at::IDENTITY, 9);
    let stopped = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !stopped.load(Ordering::Relaxed) {
                relay(&mut window, &mut core, &geometry);
                std::thread::sleep(Duration::from_micros(20));
            }
        });
        let _stop = Stop(&stopped);
        work()
    })
}

/// Passes on each request that is new, after what goes with it, and the echo after the answer.
fn relay(window: &mut dyn Bus, core: &mut dyn Bus, geometry: &Geometry) {
    let jobs = [
        (at::RING, 2 * RING_SLOTS),
        (at::BUFFER, geometry.buffer_bytes() / 4),
    ];
    let events = [(at::EVENT_QUEUE, 2 * geometry.events())];
    let (row_in, row_out) = ([(at::ROW_IN, ROW_WORDS + 1)], [(at::ROW_OUT, ROW_WORDS)]);
    let requests: [(_, _, &[_], &[_]); 3] = [
        (at::RESET_TICKET, at::RESET_DONE, &[], &[]),
        (at::TABLE_TICKET, at::TABLE_DONE, &row_in, &row_out),
        (at::JOBS_POSTED, at::JOBS_DONE, &jobs, &events),
    ];
    for (request, echo, inputs, outputs) in requests {
        let word = window.words::<1>(request);
        if word == core.words(echo) {
            continue;
        }
        for &(address, count) in inputs.iter().chain(&[(at::EVENTS_TAKEN, 1)]) {
            copy(window, core, address, count);
        }
        core.write(request, &word);
        while core.words(echo) != word {}
        let always = [(at::EVENTS_WRITTEN, 2), (at::COUNTERS, 8), (echo, 1)];
        for &(address, count) in outputs.iter().chain(&always) {
            copy(core, window, address, count);
        }
    }
}

fn copy(from: &mut dyn Bus, to: &mut dyn Bus, address: u32, count: usize) {
    let mut words = vec![0; count];
    from.read(address, &mut words);
    to.write(address, &words);
}
