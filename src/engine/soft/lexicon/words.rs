//! Reads the strings back from an image whose rules are all strings.
//!
//! The shortest way to a rule's report spells its string. A few more walks tell whether it minds
//! case, and where it may start.

use std::ops::RangeInclusive;

use crate::byteset::ByteSet;
use crate::engine::soft::rows::Transitions;
use crate::image::{Action, Bank, Image, NO_ACTIONS};

/// No string is longer, and none is tied to a later start.
const FURTHEST: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub struct Word {
    /// In lower case, if it is caseless.
    pub bytes: Vec<u8>,
    pub is_caseless: bool,
    /// Unless it may start anywhere.
    pub starts: Option<RangeInclusive<usize>>,
}

struct Reader<'a> {
    image: &'a Image,
    bank: &'a Bank,
    transitions: Transitions,
    start: u32,
}

/// One for each rule. `None` unless each is reported by one head or always-awake tail, which do no more.
pub fn read(image: &Image) -> Option<Vec<Word>> {
    let is_plain = |action: &Action| matches!(*action, Action::Report { late, certain, .. } if certain && !late);
    let mut lists = image.actions.iter();
    if !lists.all(|list| list.searches.is_empty() && list.always.iter().all(is_plain))
        || image.on_start != NO_ACTIONS
    {
        return None;
    }
    let heads = image.heads.iter().map(|it| Some((&it.bank, it.bank.start)));
    let tails = image.tails.iter().map(|tail| {
        let bank = tail.bank().filter(|_| tail.always_awake)?;
        Some((bank, bank.rest))
    });
    let mut words = vec![None; image.rules.len()];
    for machine in heads.chain(tails) {
        let (bank, start) = machine?;
        if !bank.counters.is_empty() || bank.states.iter().any(|it| it.on_end != NO_ACTIONS) {
            return None;
        }
        let reader = Reader {
            image,
            bank,
            transitions: Transitions::of(bank),
            start,
        };
        for (rule, way) in reader.shortest_ways()? {
            let word = reader.word(rule, way)?;
            if words[rule as usize].replace(word).is_some() {
                return None;
            }
        }
    }
    words.into_iter().collect()
}

impl Reader<'_> {
    fn reported(&self, state: u32) -> impl Iterator<Item = u32> {
        let list = self.bank.states[state as usize].on_arrival;
        let actions = self.image.actions[list as usize].always.iter();
        actions.filter_map(|action| match *action {
            Action::Report { rule, .. } => Some(rule),
            _ => None,
        })
    }

    fn reports(&self, rule: u32, from: u32, bytes: impl Iterator<Item = u8>) -> bool {
        let last = bytes.fold(from, |state, byte| self.transitions.step(state, byte));
        self.reported(last).any(|reported| reported == rule)
    }

    /// Each rule that the bank reports, with the fewest bytes that lead there.
    fn shortest_ways(&self) -> Option<Vec<(u32, Vec<u8>)>> {
        let transitions = &self.transitions;
        let mut came_by: Vec<Option<(u32, u8)>> = vec![None; self.bank.states.len()];
        // Many states defer to one dense row, and only the first has to follow each of its bytes.
        let mut unfollowed = vec![ByteSet::ALL; transitions.dense.len() / 256];
        let (mut is_found, mut ways) = (vec![false; self.image.rules.len()], Vec::new());
        let (mut queue, mut at) = (vec![self.start], 0);
        while let Some(&state) = queue.get(at) {
            at += 1;
            for rule in self.reported(state) {
                if !std::mem::replace(&mut is_found[rule as usize], true) {
                    let back = |&(from, _): &(u32, u8)| came_by[from as usize];
                    let steps = std::iter::successors(came_by[state as usize], back);
                    let mut way: Vec<u8> = steps.take(FURTHEST + 1).map(|it| it.1).collect();
                    way.reverse();
                    ways.push((rule, Some(way).filter(|way| way.len() <= FURTHEST)?));
                }
            }
            let mut follow = |byte: u8, next: u32| {
                if next != self.start && came_by[next as usize].is_none() {
                    came_by[next as usize] = Some((state, byte));
                    queue.push(next);
                }
            };
            let row = &transitions.rows[state as usize];
            let (own, dense) = (transitions.departures(row), transitions.dense_start(row));
            own.iter().for_each(|&(byte, next)| follow(byte, next));
            let left = &mut unfollowed[dense as usize / 256];
            if !left.is_empty() {
                let deferred = *left - own.iter().map(|it| it.0).collect::<ByteSet>();
                for byte in deferred.iter() {
                    follow(byte, transitions.dense[dense as usize + usize::from(byte)]);
                }
                *left = *left - deferred;
            }
        }
        Some(ways)
    }

    fn word(&self, rule: u32, way: Vec<u8>) -> Option<Word> {
        let floats = self.reports(rule, self.bank.rest, way.iter().copied());
        let needs = |&place: &usize| {
            let spoil = |(at, &byte): (usize, &u8)| if at == place { !byte } else { byte };
            !self.reports(rule, self.start, way.iter().enumerate().map(spoil))
        };
        let first = (0..way.len()).find(needs)?;
        let mut bytes = way[first..].to_vec();
        // Bytes before it that cannot be part of an earlier match.
        let foreign = (0x80..=0xff).find(|byte| !bytes.contains(byte))?;
        let matches_at = |start: usize, flip: u8| {
            let spell = |&byte: &u8| byte ^ (flip * u8::from(byte.is_ascii_alphabetic()));
            let before = std::iter::repeat_n(foreign, start);
            self.reports(rule, self.start, before.chain(bytes.iter().map(spell)))
        };
        let starts = match floats {
            true if first == 0 => None,
            true => return None,
            false => Some(first..=(first..FURTHEST).find(|&last| !matches_at(last + 1, 0))?),
        };
        let is_caseless = bytes.iter().any(u8::is_ascii_alphabetic) && matches_at(first, 0x20);
        if is_caseless {
            bytes.make_ascii_lowercase();
        }
        Some(Word {
            bytes,
            is_caseless,
            starts,
        })
    }
}
