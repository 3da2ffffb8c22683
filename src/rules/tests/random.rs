//! Random patterns and subjects over a small alphabet, so that they often match.

use fastrand::Rng;

const CLASSES: &str = r"a a a b b b c A \n \r - . . \w \W \s \S \d \h \v \N \C [ab] [^a] [^b\n]
    [a-c] [[:upper:]] [[:^lower:]] \x61 \142 \Qab\E \p{Lu} [b\P{Ll}] \R \X";
const ANCHORS: &str = r"^ $ \b \B \A \z \Z \G [[:<:]] [[:>:]] (?i) (?-i) (?m) (?s) (?U) (*F)";
const REFERENCES: &str = r"\1 \1 \2 \g{-1} \k<n> (?1) (?2) (?&n) (?-1) (?R)";
const VERBS: &str = r"(*ACCEPT) (*COMMIT) (*PRUNE) (*SKIP) (*THEN) (*:m) \K (?C1)";
const OPENINGS: &str = "( ( ( (?: (?: (?<n> (?| (?> (?i: (?= (?! (?= (?! (?(1) (?(?=a) (?(?<!b)";
/// No `{0}`: PCRE2 10.42 takes `(?=a|^){0}b` for anchored.
const QUANTIFIERS: &str = "* + ? {2} {1,3} {2,} {0,2} *? +? ?? *+ ++ ?+ {1,2}+";
const SOUP: &str = r#"( ( ( ) ) ) ) [ [ ] ] ] [^ { } {1} {1,2} {2,1} | * + ? . ^ $ - - \ \ \ \Q \E
    a a b A c d e g h k n o p r s v w x z B C G H K L N P R U V X Z 0 1 1 2 7 8 9 : ' < > = ! # & _
    (? (?< (?P (?( (?# (?x) (?xx) (?^) (?-x) (?n) (?J) (?i (* [: :] [:alpha:] [= =] [. .] \x \x{ \x41
    \o{ \g{ \g< \k< \p{ \pL \c \0 \377 \400 \11 (?<n>a) (?'m'b) (a) n> n) R) DEFINE) VERSION>=10)
    (?C) (?C"a""b") (*pla: (*nlb: (*napla: (*atomic: (*sr: (*MARK:a) (?<* (?<= (?| " \b \d \N"#;
const SETTINGS: &str = "(*UCP) (*CR) (*CRLF) (*ANY) (*ANYCRLF) (*NUL) (*BSR_ANYCRLF) (*NO_JIT)
    (*NOTEMPTY) (*NO_START_OPT) (*LIMIT_HEAP=1000) (*UTF)";

fn pick(rng: &mut Rng, words: &'static str) -> &'static str {
    let words: Vec<_> = words.split_whitespace().collect();
    words[rng.usize(..words.len())]
}

pub fn flags(rng: &mut Rng) -> String {
    "ismxAEG".chars().filter(|_| rng.u8(..6) == 0).collect()
}

pub fn subject(rng: &mut Rng) -> Vec<u8> {
    let alphabet: &[u8] = match rng.u8(..4) {
        0 => b"ab",
        1 => b"aabb\n",
        2 => b"aaabbbcAB-\n\r",
        _ => b"aabA1 -[]{}\\\0\x01\x08\t\n\r\x1c\x85\xa0\xa9\xc9\xe9",
    };
    let length = rng.usize(..9);
    (0..length)
        .map(|_| alphabet[rng.usize(..alphabet.len())])
        .collect()
}

/// Mostly well formed.
pub fn pattern(rng: &mut Rng, verbs: bool) -> Vec<u8> {
    let setting = if rng.u8(..24) == 0 {
        pick(rng, SETTINGS)
    } else {
        ""
    };
    (setting.to_owned() + &branches(rng, 2, verbs)).into_bytes()
}

/// Scraps of syntax in any order.
pub fn soup(rng: &mut Rng) -> Vec<u8> {
    let mut text = Vec::new();
    for _ in 0..rng.usize(1..8) {
        match rng.u8(..16) {
            0 => text.push(b" \t\n\x85\xe9"[rng.usize(..5)]),
            _ => text.extend(pick(rng, SOUP).bytes()),
        }
    }
    if rng.u8(..4) == 0 {
        text = [b"[", &text[..], b"]"].concat();
    }
    text
}

fn branches(rng: &mut Rng, depth: u8, verbs: bool) -> String {
    let count = if rng.u8(..4) == 0 { 2 } else { 1 };
    let mut branch = || (0..rng.u8(1..5)).map(|_| item(rng, depth, verbs)).collect();
    (0..count)
        .map(|_| branch())
        .collect::<Vec<String>>()
        .join("|")
}

fn item(rng: &mut Rng, depth: u8, verbs: bool) -> String {
    let atom = match rng.u8(..24) {
        0..2 => return pick(rng, ANCHORS).to_owned(),
        2 if verbs => return pick(rng, VERBS).to_owned(),
        3 => pick(rng, REFERENCES).to_owned(),
        4..6 => {
            let run = |rng: &mut Rng| -> String {
                (0..rng.u8(1..4))
                    .map(|_| pick(rng, r"a a a b b b . \w \n \b ^ $ b? \R"))
                    .collect()
            };
            let other = if rng.bool() {
                "|".to_owned() + &run(rng)
            } else {
                String::new()
            };
            format!("{}{}{other})", pick(rng, "(?<= (?<! (?= (?!"), run(rng))
        }
        6..12 if depth > 0 => format!(
            "{}{})",
            pick(rng, OPENINGS),
            branches(rng, depth - 1, verbs)
        ),
        _ => pick(rng, CLASSES).to_owned(),
    };
    atom + if rng.u8(..3) == 0 {
        pick(rng, QUANTIFIERS)
    } else {
        ""
    }
}
