//! One pattern to one rule.

use std::sync::{Arc, LazyLock};

use super::lower::{certain_part, is_nullable, lower};
use super::parse::parse;
use super::reach::reach;
use super::respell::{Respelling, checked, respelt};
use super::tree::Tree;
use super::{FIRST_GID, Fault, Rule};
use crate::image::{Confirmation, RuleInfo};
use crate::pcre::{self, Program, Query, Scratch, Verdict};

const DEFAULT_SEVERITY: u8 = 3;
pub(super) const VARIES_BEHIND: &str = "each alternative of a look-behind must have a fixed length";
const STEPS_ON_EMPTY_STREAM: u64 = 100_000;

static NO_FILE: LazyLock<Arc<str>> = LazyLock::new(|| "<pattern>".into());

/// The rule for a PCRE2 pattern, with `flags` among `ismxAEG`: sid 1, and no message.
pub fn from_pattern(pattern: &[u8], flags: &str) -> Result<Rule, Fault> {
    let rule = translate(pattern, flags)?;
    let mut matches_empty = is_nullable(&rule.expr, |look| look.at_start && look.at_end);
    if !rule.exact {
        let program =
            Program::new(&rule.confirmation).map_err(|error| match error.is_about_size {
                true => too_large(pattern, "confirms"),
                false => Fault::new(
                    0..pattern.len(),
                    format!("PCRE2 cannot confirm this: {error}"),
                ),
            })?;
        matches_empty = matches_empty && confirms_empty_stream(&program);
    }
    match matches_empty {
        true => Err(Fault::new(
            0..pattern.len(),
            "this pattern matches the empty string",
        )),
        false => Ok(rule),
    }
}

/// As `from_pattern`, for any pattern that PCRE2 takes.
pub fn translate(pattern: &[u8], flags: &str) -> Result<Rule, Fault> {
    let tree = parse(pattern, flags)?;
    checked(pattern, &tree.respellings, flags).map_err(|error| match error.is_about_size {
        true => too_large(pattern, "compiles"),
        false => Fault::new(error.offset..error.offset + 1, error.message),
    })?;
    let (reach, varies_behind) = reach(&tree);
    // 10.42 has refused these itself. Later versions let `$` and `\b` see an end inside them.
    if varies_behind && pcre::is_after_10_42() {
        return Err(Fault::new(0..pattern.len(), VARIES_BEHIND));
    }
    let (expr, exact) = lower(&tree, flags.contains('A'));
    Ok(Rule {
        info: RuleInfo {
            gid: FIRST_GID,
            sid: 1,
            rev: 1,
            severity: DEFAULT_SEVERITY,
            message: String::new(),
            category: String::new(),
        },
        file: NO_FILE.clone(),
        line: 1,
        expr,
        exact,
        certain: (!exact)
            .then(|| certain_part(&tree, flags.contains('A')))
            .flatten(),
        confirmation: Confirmation {
            // A greedy repeat runs to the window's end, and there the verdict would have to wait.
            pattern: rewritten(pattern, &tree, !exact && reach.ahead != Some(0)),
            flags: flags.to_owned(),
            behind: reach.behind,
            ahead: reach.ahead,
        },
    })
}

/// The pattern so that every version of PCRE2 reads it alike, and with `lazy`, without the
/// greed that changes no end.
fn rewritten(pattern: &[u8], tree: &Tree, lazy: bool) -> Vec<u8> {
    let greed = tree.needless_greed.iter().filter(|_| lazy);
    let question_marks = greed.map(|&at| Respelling {
        span: at..at,
        text: "?".to_owned(),
    });
    let mut all: Vec<_> = question_marks.chain(tree.respellings.clone()).collect();
    all.sort_by_key(|it| (it.span.start, it.span.end));
    respelt(pattern, &all)
}

fn confirms_empty_stream(program: &Program) -> bool {
    let (query, mut steps) = (Query::whole(b""), STEPS_ON_EMPTY_STREAM);
    program.earliest_end(&mut Scratch::new(), query, &mut steps) == Verdict::Match(0)
}

fn too_large(pattern: &[u8], verb: &str) -> Fault {
    let reason = format!(
        "with its repeated groups written out, this passes the size limit for a pattern that \
         PCRE2 {verb}; split it into several rules"
    );
    Fault::new(0..pattern.len(), reason)
}
