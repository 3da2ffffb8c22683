//! The papers' worked examples, and each step against a brute-force model.

mod bundling;
mod images;
mod paper;
mod shadow;

use super::{Layout, Matching, Source, Stride, Unfit, Ways, build};
use crate::compile::{Options, compile};
use crate::image::{Bank, Image};
use crate::rules;

fn image_of(patterns: &[impl AsRef<str>], options: &Options) -> anyhow::Result<Image> {
    let rule = |(pattern, sid): (&str, u32)| {
        let mut rule = rules::from_pattern(pattern.as_bytes(), "s").unwrap();
        rule.info.sid = sid;
        rule
    };
    let rules: Vec<_> = patterns
        .iter()
        .map(AsRef::as_ref)
        .zip(1..)
        .map(rule)
        .collect();
    let image = compile(&rules, options)?.image;
    image.validate().unwrap();
    Ok(image)
}

fn options(stride: Stride, ways: Ways) -> Options {
    Options {
        single_dfa: true,
        stride: Some(stride),
        consolidate: Some(ways),
        ..Options::default()
    }
}
