//! The lines of threshold.config, which change how often loaded rules alert.

use rustc_hash::FxHashMap;

use super::state::threshold;
use super::token::{Parsed, Token};
use super::variables::Variables;
use crate::signature::{Signature, Suppression, Threshold, ThresholdKind};

/// By gid and sid, where 0 stands for all.
#[derive(Default)]
pub struct Filters {
    /// `None` lifts the rule's threshold.
    thresholds: FxHashMap<(u32, u32), Option<Threshold>>,
    suppressions: FxHashMap<(u32, u32), Vec<Suppression>>,
}

impl Filters {
    pub fn add_threshold(&mut self, text: Token) -> Parsed<()> {
        let (rule, rest) = which_rule(text)?;
        let is_lifted = |option: Token| option.after("count").is_some_and(|count| count.is("-1"));
        let threshold = match rest.split(b',').any(is_lifted) {
            true => None,
            false => Some(threshold(text, rest.split(b','), None)?),
        };
        self.thresholds.insert(rule, threshold);
        Ok(())
    }

    pub fn add_suppression(&mut self, text: Token, variables: &mut Variables) -> Parsed<()> {
        const TRACKS: [(&str, (bool, bool)); 3] = [
            ("by_src", (true, false)),
            ("by_dst", (false, true)),
            ("by_either", (true, true)),
        ];
        let (rule, rest) = which_rule(text)?;
        let ((source, destination), list) = if rest.is_empty() {
            ((true, true), Token::new(b"any"))
        } else {
            let (track, list) = rest.split_once(",").unwrap_or((rest, rest));
            let (Some(track), Some(list)) = (track.after("track"), list.after("ip")) else {
                return rest.refuse("expected `track by_src, ip ADDRESSES`");
            };
            (track.one_of(&TRACKS)?, list)
        };
        let addresses = variables.address_index(list)?;
        let suppression = Suppression {
            source,
            destination,
            addresses,
        };
        self.suppressions.entry(rule).or_default().push(suppression);
        Ok(())
    }

    /// A threshold for one rule replaces its own. One for many applies to those that have none.
    pub fn apply(&self, signature: &mut Signature) {
        let (gid, sid) = (signature.info.gid, signature.info.sid);
        let thresholds = &mut signature.thresholds;
        if let Some(&own) = self.thresholds.get(&(gid, sid)) {
            thresholds.retain(|it| it.kind == ThresholdKind::DetectionFilter);
            thresholds.extend(own);
        } else if thresholds.is_empty() {
            let general = [(gid, 0), (0, 0)]
                .iter()
                .find_map(|key| self.thresholds.get(key));
            thresholds.extend(general.copied().flatten());
        }
        for key in [(gid, sid), (gid, 0), (0, 0)] {
            signature
                .suppressions
                .extend(self.suppressions.get(&key).into_iter().flatten());
        }
    }
}

/// Reads `gen_id 1, sig_id 2`, and returns the rest too.
fn which_rule(text: Token<'_>) -> Parsed<((u32, u32), Token<'_>)> {
    let mut rest = text;
    let mut read = |name| {
        let (part, after) = rest
            .split_once(",")
            .unwrap_or((rest, rest.skip(rest.len())));
        rest = after;
        part.after(name)
            .ok_or_else(|| part.fault(format!("expected `{name} NUMBER`")))?
            .number()
    };
    match (read("gen_id")?, read("sig_id")?) {
        (0, 1..) => text.refuse("`gen_id 0` stands for all rules, and needs `sig_id 0`"),
        rule => Ok((rule, rest)),
    }
}
