//! Keeps the targets alive between runs of the fuzzer.

use std::path::Path;
use std::{env, fs};

use super::sensing::bundle;
use super::{TARGETS, seeds};
use crate::detect::Bundle;
use crate::image::{ImageError, contain};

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

#[test]
fn decodings_nested_in_an_image_are_refused_before_the_stack_runs_out() {
    let rule =
        "alert ip any any -> any any (base64_decode:bytes 99; base64_data; content:\"a\"; sid:1;)";
    let body = postcard::to_stdvec(&bundle("", rule, &Default::default())).unwrap();
    // The step's tag and three fields, and the length of its own steps.
    let level = [8, 99, 0, 0, 1];
    let (before, after) = body.split_at(memchr::memmem::find(&body, &level).unwrap());
    let read =
        |depth| Bundle::from_bytes(&contain(&[before, &level.repeat(depth), after].concat()));
    assert!(matches!(read(1_000_000), Err(ImageError::Invalid(_))));
    assert_eq!(read(0).unwrap().rules(), 1);
}

#[test]
fn a_share_of_entries_that_would_overflow_their_sum_is_refused() {
    for entries in [f32::MAX, f32::NAN, -1.0] {
        let mut bundle = bundle("/a/", "", &Default::default());
        bundle.image.plans[0].entries = entries;
        let read = Bundle::from_bytes(&bundle.to_bytes());
        assert!(matches!(read, Err(ImageError::Invalid(_))));
    }
}

#[test]
fn streams_that_grow_when_their_holes_time_out_stay_within_the_limit() {
    let hostile_with_little_memory = [1, 2];
    let byte_then_hole = |port: u8| [[port | 1, 0, 0, 0, 1, 0], [port | 1, 0, 9, 0, 255, 0]];
    let stray_resets_as_time_passes = [[0x3d, 0, 0, 0, 0, 6], [0x3d, 0, 0, 0, 0, 14]];
    let segments = [
        byte_then_hole(0),
        byte_then_hole(0x20),
        stray_resets_as_time_passes,
    ];
    let input = [
        &hostile_with_little_memory,
        segments.as_flattened().as_flattened(),
    ]
    .concat();
    assert_eq!(super::reassembly::run(&input), 2 * 1551);
}
