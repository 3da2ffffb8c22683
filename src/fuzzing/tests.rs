//! Keeps the targets alive between runs of the fuzzer.

use std::path::Path;
use std::{env, fs};

use super::{TARGETS, seeds};

/// With `REGCAM_FUZZ_SEEDS=FOLDER`, also writes the seeds there for the fuzzer.
#[test]
fn most_seeds_give_their_target_something_to_check() {
    for (name, target) in TARGETS {
        let seeds = seeds::of(name);
        if let Some(folder) = env::var_os("REGCAM_FUZZ_SEEDS") {
            let folder = Path::new(&folder).join(name);
            fs::create_dir_all(&folder).unwrap();
            for (number, seed) in seeds.iter().enumerate() {
                fs::write(folder.join(format!("seed-{number}")), seed).unwrap();
            }
        }
        assert_eq!(target(b""), 0, "{name}");
        let fruitful = seeds.iter().filter(|seed| target(seed) > 0).count();
        let all = seeds.len();
        assert!(fruitful * 4 > all, "{name}: {fruitful} of {all} seeds");
    }
}
