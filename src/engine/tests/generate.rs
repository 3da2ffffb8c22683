//! Random patterns over a small alphabet, and inputs that come close to matching them.

use fastrand::Rng;

use crate::rules::{self, Expr, Rule};

/// `j`, `q` and `z` are rare by the byte model, so short strings of them become segments.
const LETTERS: &[u8] = b"abjqz";
const FILLER: &[u8] = b"aabbjqz \n\n-\xe9";

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    /// Literals joined by gaps and counters, as real rules are.
    Signatures,
    /// Any nesting of the regular operators and simple assertions.
    Regular,
    /// Back-references, look-around, atomic groups and conditionals too.
    Full,
}

pub fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn literal(rng: &mut Rng, longest: usize) -> String {
    (0..rng.usize(1..=longest))
        .map(|_| LETTERS[rng.usize(..LETTERS.len())] as char)
        .collect()
}

fn class(rng: &mut Rng) -> &'static str {
    pick(
        rng,
        &[
            ".", ".", "[^\\n]", "[^a]", "[^q]", "\\w", "\\s", "\\S", "[ab]", "[jqz]", "a", "z",
            "\\n",
        ],
    )
}

fn count(rng: &mut Rng, largest: u32) -> String {
    let (min, more) = (rng.u32(..=largest), rng.u32(1..=largest));
    match rng.u8(..8) {
        0 | 1 => "*".into(),
        2 => "+".into(),
        3 => "?".into(),
        4 => format!("{{{min},}}"),
        5 => format!("{{{min},{}}}", min + more),
        6 => format!("{{0,{more}}}"),
        _ => format!("{{{more}}}"),
    }
}

fn signature(rng: &mut Rng) -> String {
    let mut pattern = pick(rng, &["", "", "", "^", "\\b", "jq", "^zz"]).to_owned();
    for _ in 0..rng.usize(1..5) {
        pattern += &match rng.u8(..12) {
            0 => format!("(?:{}|{})", literal(rng, 4), literal(rng, 4)),
            1 => format!(
                "(?:{}{}{}){}",
                literal(rng, 2),
                class(rng),
                pick(rng, &["", "*", "?"]),
                count(rng, 30)
            ),
            2 => String::new(),
            _ => literal(rng, 5),
        };
        if rng.u8(..5) > 0 {
            let largest = [4, 8, 24][rng.usize(..3)];
            pattern += &format!("{}{}", class(rng), count(rng, largest));
        }
    }
    pattern + &literal(rng, 4)[rng.usize(..2)..] + pick(rng, &["", "", "", "$", "\\b"])
}

fn nested(rng: &mut Rng, dialect: Dialect, depth: u32) -> String {
    let inner = |rng: &mut Rng| {
        (0..rng.usize(1..4))
            .map(|_| nested(rng, dialect, depth - 1))
            .collect::<String>()
    };
    match rng.u8(..if depth == 0 {
        6
    } else if dialect == Dialect::Full {
        14
    } else {
        10
    }) {
        0 | 1 => literal(rng, 3),
        2 => class(rng).into(),
        3 | 4 => format!("{}{}", class(rng), count(rng, 6)),
        5 => pick(
            rng,
            &[
                "^",
                "$",
                "\\b",
                "\\B",
                "\\z",
                "\\Z",
                "\\A",
                "(?!a)",
                "(?<=[ab])",
                "(?<!\\n)",
                "(?=\\s)",
            ],
        )
        .into(),
        6 | 7 => format!("(?:{}|{})", inner(rng), inner(rng)),
        8 | 9 => format!("(?:{}){}", inner(rng), count(rng, 5)),
        10 => format!("({}){}\\g{{-1}}", inner(rng), nested(rng, dialect, 0)),
        11 => format!("(?{}{})", pick(rng, &["=", "!", ">"]), inner(rng)),
        12 => format!("(?{}{})", pick(rng, &["<=", "<!"]), literal(rng, 3)),
        _ => format!(
            "({})?(?(-1){}|{})",
            literal(rng, 2),
            nested(rng, dialect, 0),
            literal(rng, 2)
        ),
    }
}

pub fn rule(rng: &mut Rng, dialect: Dialect) -> Rule {
    loop {
        let pattern = match dialect {
            Dialect::Signatures => signature(rng),
            _ => (0..rng.usize(1..4))
                .map(|_| nested(rng, dialect, 2))
                .collect(),
        };
        if let Ok(rule) = rules::from_pattern(
            pattern.as_bytes(),
            pick(rng, &["", "s", "s", "m", "sm", "si"]),
        ) {
            return rule;
        }
    }
}

/// Rules that begin alike, so that they share tails. Some of their strings match all along a run of
/// one letter.
pub fn family(rng: &mut Rng) -> Vec<Rule> {
    let string = |rng: &mut Rng| match rng.u8(..3) {
        0 => "[jq][jz][jq]".to_owned(),
        _ => literal(rng, 2),
    };
    let gap = |rng: &mut Rng| match rng.u8(..3) {
        0 => format!("{}{}", class(rng), count(rng, 8)),
        _ => pick(rng, &[".*", "[^a]*", "[^q]+", ".{2}", ".{5}", "(?:-a)*"]).to_owned(),
    };
    let beginning = [pick(rng, &["", "", "^"]).to_owned(), string(rng), gap(rng)].concat();
    let member = |rng: &mut Rng| {
        let rest: String = (0..rng.usize(..3))
            .map(|_| string(rng) + &gap(rng))
            .collect();
        let pattern = format!("{beginning}{rest}{}", string(rng));
        rules::from_pattern(pattern.as_bytes(), "").unwrap()
    };
    (0..rng.usize(2..24)).map(|_| member(rng)).collect()
}

fn draw(rng: &mut Rng, expr: &Expr, into: &mut Vec<u8>) {
    match expr {
        Expr::Class(class) => {
            let fitting: Vec<u8> = FILLER
                .iter()
                .copied()
                .filter(|&byte| class.contains(byte))
                .collect();
            into.extend(rng.choice(fitting));
        }
        Expr::Concat(parts) => parts.iter().for_each(|part| draw(rng, part, into)),
        Expr::Alternation(parts) => rng
            .choice(parts)
            .into_iter()
            .for_each(|part| draw(rng, part, into)),
        Expr::Repeat { body, min, max } => {
            // On the bounds and just outside them, where counters go wrong.
            let max = max.unwrap_or(min + 6);
            let times = [
                *min,
                *min,
                max,
                max,
                rng.u32(*min..=max),
                min.saturating_sub(1),
                max + 1,
            ][rng.usize(..7)];
            (0..times).for_each(|_| draw(rng, body, into));
        }
        Expr::Look(_) => {}
    }
}

/// Whole, cut and overlapping matches, between filler and stretches that no rule cares for.
pub fn input(rng: &mut Rng, rules: &[Rule], size: usize) -> Vec<u8> {
    let mut input = Vec::new();
    while input.len() < size {
        let (mut text, rule) = (Vec::new(), rng.usize(..rules.len()));
        draw(rng, &rules[rule].expr, &mut text);
        let cut = rng.usize(..=text.len());
        match rng.u8(..8) {
            0 => input.extend(&text[..cut]),
            1 => input.extend(&text[cut..]),
            2 => input.extend((0..rng.usize(..6)).map(|_| FILLER[rng.usize(..FILLER.len())])),
            3 => input.extend((0..rng.usize(..size)).map(|_| rng.u8(0x80..))),
            4 => input.extend(std::iter::repeat_n(
                FILLER[rng.usize(..FILLER.len())],
                rng.usize(..size / 2 + 1),
            )),
            _ => input.extend(text),
        }
    }
    input.truncate(2 * size);
    input
}

pub fn cuts<'a>(rng: &mut Rng, mut input: &'a [u8]) -> Vec<&'a [u8]> {
    let (longest, mut pieces) = ([1, 4, 30, 200, 1000][rng.usize(..5)], Vec::new());
    while let Some(piece) = input.split_off(..rng.usize(1..=longest).min(input.len().max(1))) {
        pieces.push(piece);
    }
    pieces
}
