//! libFuzzer on the target that `REGCAM_FUZZ_TARGET` names.
//!
//! With `REGCAM_FUZZ_FINDS=FOLDER` it goes on past panics and slow inputs, and keeps the shortest
//! input of each kind there. Without, the first panic ends it.

#![no_main]

use std::panic::{self, PanicHookInfo, catch_unwind};
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;
use std::{env, fs};

use cpu_time::ThreadTime;
use libfuzzer_sys::{Corpus, fuzz_target};
use regcam_ids::fuzzing::{TARGETS, Target};

/// Inputs that take longer would slow the search down, so none is bred from.
const SLUGGISH: Duration = Duration::from_millis(50);
/// Inputs that take longer are finds.
const SLOW: Duration = Duration::from_secs(2);

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = env::var("REGCAM_FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|(name, _)| *name == wanted);
    found.expect("REGCAM_FUZZ_TARGET names a target").1
});
static FINDS: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| env::var_os("REGCAM_FUZZ_FINDS").map(PathBuf::from));
/// The kind and the message of the latest panic.
static PANIC: Mutex<(String, String)> = Mutex::new((String::new(), String::new()));

fn set_up() {
    // Builds what the target keeps between inputs, which would make the first look slow.
    TARGET(b"");
    if FINDS.is_some() {
        panic::set_hook(Box::new(|panic| {
            *PANIC.lock().unwrap() = (kind_of(panic), panic.to_string());
        }));
    }
}

/// A file name from the place, and from the words that the message ends its first line with.
fn kind_of(panic: &PanicHookInfo) -> String {
    let place = panic.location().map(ToString::to_string);
    let place = place.as_deref().and_then(|it| it.rsplit("src/").next());
    let message = panic.payload().downcast_ref::<String>();
    let line = message.and_then(|it| it.lines().next()).unwrap_or_default();
    let words = line.rsplit(": ").next().unwrap_or_default().chars();
    let letters: String = words.filter(char::is_ascii_alphabetic).take(24).collect();
    format!("{}-{letters}", place.unwrap_or_default()).replace(['/', ':'], "-")
}

fn keep(name: &str, message: &str, input: &[u8]) {
    let Some(folder) = &*FINDS else { return };
    let file = folder.join(name);
    if !fs::metadata(&file).is_ok_and(|known| known.len() <= input.len() as u64) {
        fs::write(&file, input).expect("the folder for finds can be written");
        fs::write(folder.join(format!("{name}.txt")), message).expect("as above");
    }
}

fuzz_target!(init: set_up(), |input: &[u8]| -> Corpus {
    let start = ThreadTime::now();
    if catch_unwind(|| TARGET(input)).is_err() {
        let (name, message) = &*PANIC.lock().unwrap();
        keep(name, message, input);
        return Corpus::Reject;
    }
    let time = start.elapsed();
    if time > SLOW {
        keep(&format!("slow-{}s", time.as_secs()), &format!("{time:?}"), input);
    }
    if time > SLUGGISH { Corpus::Reject } else { Corpus::Keep }
});
