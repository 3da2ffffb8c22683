//! Keeps backtracking from walking the same way twice.
//!
//! `a.*b.*c.*\1` reaches each offset in its last repeat once for every way through the first
//! two. What can happen from there depends only on the offset and on the captures that are still
//! to be referred to, so a callout inside the repeat fails when it has seen those before.

use pcre2_sys::{PCRE2_AUTO_CALLOUT, PCRE2_EXTENDED};
use rustc_hash::FxHashMap;

use super::ffi::{Callout, Code};
use super::instrument::{AUTOMATIC, holds};

/// The callout numbers below this have other uses.
const FIRST_CALLOUT: u32 = 2;
/// Past this many entries all is forgotten, which costs only time.
const MAX_ENTRIES: usize = 1 << 17;

/// A set of capture groups, by number.
type Groups = u64;

pub struct Plan {
    /// The pattern, with a numbered callout in each repeat that can use one.
    pub pattern: Vec<u8>,
    /// For each of those callouts, the groups that are referred to after it.
    pub live: Vec<Groups>,
}

/// `None` if no repeat would gain, or the pattern has syntax whose state a callout cannot see.
pub fn plan(pattern: &[u8], options: u32) -> Option<Plan> {
    let unseen: [&[u8]; 4] = [b"\\Q", b"\\E", b"(?#", b"(*"];
    if options & PCRE2_EXTENDED != 0 || unseen.iter().any(|text| holds(pattern, text)) {
        return None;
    }
    let sites = Code::new(pattern, options | PCRE2_AUTO_CALLOUT)
        .ok()?
        .callouts();
    let items = sites
        .into_iter()
        .map(|(span, number)| pattern.get(span).filter(|_| number == AUTOMATIC));
    let items: Vec<&[u8]> = items.collect::<Option<_>>()?;
    if items.concat() != pattern {
        return None;
    }
    let (live, hidden) = analyse(&items)?;

    let mut plan = Plan {
        pattern: Vec::new(),
        live: Vec::new(),
    };
    for (at, item) in items.into_iter().enumerate() {
        let number = FIRST_CALLOUT + plan.live.len() as u32;
        match repeated_class(item).filter(|_| !hidden[at] && number < AUTOMATIC) {
            Some((class, quantifier)) => {
                let callout = format!("(?C{number}))");
                plan.pattern
                    .extend([b"(?:", class, callout.as_bytes(), quantifier].concat());
                plan.live.push(live[at]);
            }
            None => plan.pattern.extend(item),
        }
    }
    (!plan.live.is_empty()).then_some(plan)
}

/// For each item, the groups that are referred to from it on, and whether it has hidden state:
/// it is in a group that loops, commits, or is being captured for a reference.
fn analyse(items: &[&[u8]]) -> Option<(Vec<Groups>, Vec<bool>)> {
    let mut names = FxHashMap::default();
    let (mut open, mut closed, mut count) = (Vec::new(), Vec::new(), 0);
    for (at, &item) in items.iter().enumerate() {
        let (captures, commits) = match item {
            [b')', quantifier @ ..] => {
                let (first, group, commits): (usize, Groups, bool) = open.pop()?;
                let loops = !matches!(quantifier, b"" | b"?" | b"??");
                closed.push((first..at, group, commits || loops));
                continue;
            }
            b"(" => (true, false),
            b"(?:" => (false, false),
            b"(?>" | b"(?=" | b"(?!" | b"(?<=" | b"(?<!" => (false, true),
            [b'(', b'?', b'P', b'<', name @ .., b'>'] | [b'(', b'?', b'<', name @ .., b'>'] => {
                names.insert(name, count + 1);
                (true, false)
            }
            [b'(', b'?', b'P', b'=', ..] => continue,
            [b'(', b'?', flags @ .., close] if flags.iter().all(|flag| b"ims-".contains(flag)) => {
                match close {
                    b':' => (false, false),
                    b')' => continue,
                    _ => return None,
                }
            }
            [b'(', ..] | [b'\\', b'g', ..] => return None,
            _ => continue,
        };
        count += u32::from(captures);
        open.push((at, Groups::from(captures).checked_shl(count)?, commits));
    }

    let mut live = vec![0; items.len() + 1];
    for (at, &item) in items.iter().enumerate().rev() {
        let referred = match item {
            [b'(', b'?', b'P', b'=', rest @ ..] | [b'\\', b'k', _, rest @ ..] => {
                1 << names.get(rest.split(|byte| b")>}'".contains(byte)).next()?)?
            }
            [b'\\', _, b'0'..=b'9', ..] if item[1].is_ascii_digit() => return None,
            [b'\\', digit @ b'1'..=b'9', ..] => 1 << (digit - b'0'),
            _ => 0,
        };
        live[at] = live[at + 1] | referred;
    }
    let mut hidden = vec![false; items.len()];
    for (inside, group, has_state) in closed {
        if has_state || group & live[0] != 0 {
            hidden[inside].fill(true);
        }
    }
    Some((live, hidden))
}

/// The class and the quantifier of an item such as `[^>]*?`.
fn repeated_class(item: &[u8]) -> Option<(&[u8], &[u8])> {
    let (class, quantifier) = match item {
        [.., b'*' | b'+', b'?'] => item.split_at(item.len() - 2),
        [.., b'*' | b'+'] => item.split_at(item.len() - 1),
        _ => return None,
    };
    let is_one_byte = match class {
        b"[[:<:]]" | b"[[:>:]]" => false,
        [b'[', .., b']'] | [b'\\', b'x', _, b'0'..=b'9' | b'a'..=b'f' | b'A'..=b'F'] => true,
        [b'\\', letter] => letter.is_ascii_punctuation() || b"dDhHNnrsStvVwW".contains(letter),
        [byte] => !b"\\)".contains(byte),
        _ => false,
    };
    is_one_byte.then_some((class, quantifier))
}

/// Where one run has been.
#[derive(Default)]
pub struct Visits {
    /// A number for each set of live captures; the latest set, with its number.
    contexts: FxHashMap<Vec<[usize; 2]>, u32>,
    latest: Option<(Vec<[usize; 2]>, u32)>,
    /// By context, callout and block of 64 offsets, a bit for each offset.
    seen: FxHashMap<(u32, u32, usize), u64>,
}

impl Visits {
    /// Whether this is one of the plan's callouts, and the run has been here before.
    pub fn is_repeat(&mut self, live: &[Groups], at: &Callout) -> bool {
        let index = at.number.checked_sub(FIRST_CALLOUT);
        let Some(&live) = index.and_then(|index| live.get(index as usize)) else {
            return false;
        };
        if self.seen.len() >= MAX_ENTRIES {
            *self = Self::default();
        }
        let groups =
            (1..Groups::BITS - live.leading_zeros()).filter(|group| live >> group & 1 == 1);
        let captures = groups.map(|group| {
            at.captures()
                .get(group as usize - 1)
                .copied()
                .unwrap_or([usize::MAX; 2])
        });
        let context = match &self.latest {
            Some((latest, context)) if captures.clone().eq(latest.iter().copied()) => *context,
            _ => {
                let (captures, next): (Vec<_>, _) = (captures.collect(), self.contexts.len());
                let context = *self.contexts.entry(captures.clone()).or_insert(next as u32);
                self.latest.insert((captures, context)).1
            }
        };
        let block = self
            .seen
            .entry((context, at.number, at.position / 64))
            .or_default();
        let before = *block;
        *block |= 1 << (at.position % 64);
        *block == before
    }
}
