//! The first stage: for each thing that is scanned, an image whose matches flag signatures.

mod choice;
mod placement;
mod rarity;
mod subject;

use std::sync::Arc;

use anyhow::bail;
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};

use choice::{Choice, Pattern, choose};
pub use choice::{FILLER, LONGEST, NEAR};
use rarity::Rarity;
pub use subject::{Carrier, Part, Scope, Subject};

use super::plan::steps;
use crate::compile::{Options, compile};
use crate::image::{Confirmation, Image, RuleInfo};
use crate::rules::{Rule, from_pattern};
use crate::signature::{Signatures, Step};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prefilter {
    pub subject: Subject,
    pub image: Image,
    /// For each of the image's rules, the signatures that it flags.
    pub flagged: Vec<Vec<u32>>,
    /// Whether its patterns are literals, which span at most `LONGEST` bytes and expect `FILLER`.
    pub is_literal: bool,
}

/// The engine sifts a larger image less sharply than it does its halves.
const MOST_PATTERNS: usize = 4000;

type Groups<K, V> = IndexMap<K, V, FxBuildHasher>;

pub fn build(signatures: &Signatures) -> anyhow::Result<Vec<Prefilter>> {
    if signatures.list.is_empty() {
        return Ok(Vec::new());
    }
    let all_steps = signatures.list.iter().flat_map(|it| steps(&it.inspections));
    let rarity = Rarity::learn(all_steps.filter_map(|step| match step {
        Step::Content(content) => Some(&content.bytes[..]),
        _ => None,
    }));
    let is_usable = |choice: &Choice| match choice.pattern {
        Pattern::Regex(pcre) => from_pattern(&pcre.pattern, &pcre.flags).is_ok(),
        Pattern::Literal(_) => true,
    };
    let choices = signatures
        .list
        .iter()
        .map(|it| choose(it, &rarity).filter(is_usable));
    let choices: Vec<_> = choices.collect();
    let mut prefilters = Vec::new();
    for (subject, flagged) in subject::gather(signatures, &choices) {
        let mut kinds =
            [false, true].map(|is_literal| (is_literal, Groups::<_, Vec<_>>::default()));
        for index in flagged {
            if let Some(Choice { pattern, .. }) = &choices[index as usize] {
                let (_, patterns) = &mut kinds[usize::from(matches!(pattern, Pattern::Literal(_)))];
                patterns.entry(pattern).or_default().push(index);
            }
        }
        for (is_literal, patterns) in kinds.into_iter().filter(|kind| !kind.1.is_empty()) {
            let patterns = Vec::from_iter(patterns);
            let shares = patterns.len().div_ceil(MOST_PATTERNS);
            for share in patterns.chunks(patterns.len().div_ceil(shares)) {
                let mut image = image_of(&subject, share.iter().map(|(pattern, _)| *pattern))?;
                // Files have no place for calm entries, and strings are found by hash.
                (image.calm, image.circuit) = (None, image.circuit.filter(|_| !is_literal));
                prefilters.push(Prefilter {
                    subject: subject.clone(),
                    image,
                    flagged: share.iter().map(|(_, rules)| rules.clone()).collect(),
                    is_literal,
                });
            }
        }
    }
    Ok(prefilters)
}

fn image_of<'a>(
    subject: &Subject,
    patterns: impl Iterator<Item = &'a Pattern<'a>>,
) -> anyhow::Result<Image> {
    let file: Arc<str> = subject.buffer().name().into();
    let rule = |(pattern, sid): (&Pattern, u32)| {
        let (expr, confirmation) = match pattern {
            Pattern::Literal(literal) => (literal.expr(), Confirmation::default()),
            Pattern::Regex(pcre) => {
                let rule = from_pattern(&pcre.pattern, &pcre.flags)?;
                (rule.expr, rule.confirmation)
            }
        };
        Ok(Rule {
            certain: None,
            info: RuleInfo {
                gid: 0,
                sid,
                rev: 0,
                severity: 0,
                message: String::new(),
                category: String::new(),
            },
            file: file.clone(),
            line: sid as usize,
            expr,
            // A superset will do: the signature has the last word.
            exact: true,
            confirmation,
        })
    };
    let rules: Vec<Rule> = patterns.zip(1..).map(rule).collect::<anyhow::Result<_>>()?;
    let compiled = compile(&rules, &Options::default())?;
    if let Some((_, reason)) = compiled.refused.first() {
        bail!("too many patterns for {file}: {reason}");
    }
    Ok(compiled.image)
}
