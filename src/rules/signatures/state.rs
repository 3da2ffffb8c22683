//! Options that remember: flowbits, flowint, xbits and thresholds.

use super::draft::Draft;
use super::keywords::State;
use super::syntax::RuleOption;
use super::token::{Parsed, Token, parts};
use crate::signature::*;

const DEFAULT_EXPIRY_SECONDS: u32 = 30;

#[derive(Clone, Copy)]
enum Command {
    Test(bool),
    Change(BitChange),
    NoAlert,
}

const COMMANDS: [(&str, Command); 6] = [
    ("set", Command::Change(BitChange::Set)),
    ("unset", Command::Change(BitChange::Unset)),
    ("toggle", Command::Change(BitChange::Toggle)),
    ("isset", Command::Test(true)),
    ("isnotset", Command::Test(false)),
    ("noalert", Command::NoAlert),
];

impl Draft<'_> {
    pub fn state(&mut self, kind: State, option: &RuleOption) -> Parsed<()> {
        let value = option.value.unquoted();
        let operations = match kind {
            State::Flowbits => self.flowbits(value)?,
            State::Flowint => vec![self.flowint(value)?],
            State::Xbits | State::Hostbits => self.xbits(kind, value)?.into_iter().collect(),
            State::NoAlert => {
                return option
                    .without_value()
                    .map(|()| self.signature.silent = true);
            }
            State::Threshold | State::DetectionFilter => {
                let is_filter = kind == State::DetectionFilter;
                let thresholds = &mut self.signature.thresholds;
                if thresholds
                    .iter()
                    .any(|it| (it.kind == ThresholdKind::DetectionFilter) == is_filter)
                {
                    return option
                        .whole
                        .refuse(format!("`{}` is given twice", option.name.shown()));
                }
                let kind = is_filter.then_some(ThresholdKind::DetectionFilter);
                thresholds.push(threshold(value, parts(value), kind)?);
                thresholds.sort_by_key(|it| it.kind != ThresholdKind::DetectionFilter);
                return Ok(());
            }
        };
        let span = option.whole.span();
        let spanned = operations.into_iter().map(|item| Spanned { item, span });
        self.signature.state.extend(spanned);
        Ok(())
    }

    fn flowbits(&mut self, value: Token) -> Parsed<Vec<StateOperation>> {
        let mut parts = parts(value);
        let command = parts.need("a command")?.one_of(&COMMANDS)?;
        if let Command::NoAlert = command {
            self.signature.silent = true;
            return parts.end().map(|()| Vec::new());
        }
        let names = parts.need("the bit's name")?;
        if let Command::Change(BitChange::Set) = command {
            // Snort's group, which only the commands that we refuse would read.
            parts.next().map(name).transpose()?;
        }
        parts.end()?;
        let mut index = |text| Ok(self.tables.flowbits.index(name(text)?));
        let operations = names.split(b'&').map(|all| match command {
            Command::Test(set) => {
                let any_of = all
                    .split(b'|')
                    .map(&mut index)
                    .collect::<Parsed<Vec<_>>>()?;
                match any_of.is_empty() {
                    true => all.refuse("expected a name, without blanks"),
                    false => Ok(StateOperation::TestFlowbits { any_of, set }),
                }
            }
            Command::Change(change) if !all.bytes.contains(&b'|') => {
                Ok(StateOperation::ChangeFlowbit {
                    name: index(all)?,
                    change,
                })
            }
            _ => all.refuse("`|` can only join bits that are tested"),
        });
        operations.collect()
    }

    fn xbits(&mut self, kind: State, value: Token) -> Parsed<Option<StateOperation>> {
        const TRACKS: [(&str, Scope); 3] = [
            ("ip_src", Scope::Source),
            ("ip_dst", Scope::Destination),
            ("ip_pair", Scope::Pair),
        ];
        const HOSTS: [(&str, Scope); 2] = [("src", Scope::Source), ("dst", Scope::Destination)];
        let mut parts = parts(value);
        let change = match parts.need("a command")?.one_of(&COMMANDS)? {
            Command::NoAlert => {
                self.signature.silent = true;
                return parts.end().map(|()| None);
            }
            Command::Test(set) => Err(set),
            Command::Change(change) => Ok(change),
        };
        let name = self
            .tables
            .xbits
            .index(name(parts.need("the bit's name")?)?);
        let (mut scope, mut expire) = match kind {
            State::Hostbits => (Some(Scope::Source), 300),
            _ => (None, DEFAULT_EXPIRY_SECONDS),
        };
        for option in parts {
            if kind == State::Hostbits {
                scope = Some(option.one_of(&HOSTS)?);
            } else if option.after("track").is_some_and(|track| track.is("tx")) {
                // The marks of `=>` rules count up from 1, and these down from the top.
                let name = !name;
                return match change {
                    Ok(BitChange::Set) => Ok(Some(StateOperation::MarkTransaction { name })),
                    Err(true) => Ok(Some(StateOperation::TestTransaction { name })),
                    _ => option.unsupported("option"),
                };
            } else if let Some(track) = option.after("track") {
                scope = Some(
                    track
                        .choice(&TRACKS)
                        .map_or_else(|| option.unsupported("option"), Ok)?,
                );
            } else if let Some(seconds) = option.after("expire") {
                expire = seconds.positive()?;
            } else {
                return option.unsupported("option");
            }
        }
        let scope = scope.ok_or_else(|| value.fault("`track` is missing"))?;
        Ok(Some(match change {
            Ok(change) => StateOperation::ChangeXbit {
                name,
                scope,
                change,
                expire,
            },
            Err(set) => StateOperation::TestXbit { name, scope, set },
        }))
    }

    fn flowint(&mut self, value: Token) -> Parsed<StateOperation> {
        const TESTS: [(&str, bool); 3] = [("isset", true), ("notset", false), ("isnotset", false)];
        const CHANGES: [(&str, IntChange); 3] = [
            ("=", IntChange::Assign),
            ("+", IntChange::Add),
            ("-", IntChange::Subtract),
        ];
        let mut parts = parts(value);
        let mut index = |text| Parsed::Ok(self.tables.flowints.index(name(text)?));
        let name = index(parts.need("the name")?)?;
        let sign = parts.need("the operator")?;
        if let Some(set) = sign.choice(&TESTS) {
            return parts
                .end()
                .map(|()| StateOperation::FlowintIsSet { name, set });
        }
        let operand = match parts.need("the value")? {
            other if other.bytes[0].is_ascii_alphabetic() => IntOperand::Flowint(index(other)?),
            number => IntOperand::Constant(number.number()?),
        };
        parts.end()?;
        match (sign.choice(&CHANGES), sign.comparison()) {
            (Some(change), _) => Ok(StateOperation::ChangeFlowint {
                name,
                change,
                operand,
            }),
            (_, Some((comparison, rest))) if rest.is_empty() => {
                Ok(StateOperation::CompareFlowint {
                    name,
                    comparison,
                    operand,
                })
            }
            _ => sign.refuse("expected `=`, `+`, `-`, a comparison, `isset` or `notset`"),
        }
    }
}

fn name(text: Token<'_>) -> Parsed<Token<'_>> {
    match text.is_empty() || text.bytes.iter().any(u8::is_ascii_whitespace) {
        true => text.refuse("expected a name, without blanks"),
        false => Ok(text),
    }
}

/// `type`, `track`, `count` and `seconds` in any order. `kind` stands in for `type`.
pub fn threshold<'a>(
    whole: Token,
    options: impl Iterator<Item = Token<'a>>,
    mut kind: Option<ThresholdKind>,
) -> Parsed<Threshold> {
    const KINDS: [(&str, ThresholdKind); 3] = [
        ("limit", ThresholdKind::Limit),
        ("threshold", ThresholdKind::Threshold),
        ("both", ThresholdKind::Both),
    ];
    const TRACKS: [(&str, Track); 5] = [
        ("by_src", Track::Source),
        ("by_dst", Track::Destination),
        ("by_both", Track::Both),
        ("by_rule", Track::Rule),
        ("by_flow", Track::Flow),
    ];
    let (mut track, mut count, mut seconds) = (None, None, None);
    for option in options {
        let (name, value) = option.word();
        match &name.bytes.to_ascii_lowercase()[..] {
            b"type" if value.is("backoff") => return value.unsupported("threshold type"),
            b"type" if kind.is_none() => kind = Some(value.one_of(&KINDS)?),
            b"track" => track = Some(value.one_of(&TRACKS)?),
            b"count" => count = Some(value.positive()?),
            b"seconds" => seconds = Some(value.number()?),
            _ => return name.unsupported("option"),
        }
    }
    let missing = |name| whole.fault(format!("`{name}` is missing"));
    Ok(Threshold {
        kind: kind.ok_or_else(|| missing("type"))?,
        track: track.ok_or_else(|| missing("track"))?,
        count: count.ok_or_else(|| missing("count"))?,
        seconds: seconds.ok_or_else(|| missing("seconds"))?,
    })
}
