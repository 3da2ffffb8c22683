use fastrand::Rng;

use super::*;
use crate::engine::tests::seeds;
use crate::rules::portable;
use crate::rules::tests::random;

/// PCRE2 seldom gives up within this, nor an arbiter.
const GENEROUS: u32 = 200_000;
/// PCRE2's optimisations have faults, such as that `\R??\s` becomes possessive.
const UNOPTIMISED: &[u8] = b"(*NO_JIT)(*NO_AUTO_POSSESS)(*NO_START_OPT)(*NO_DOTSTAR_ANCHOR)";
const USUAL: u32 = 3500;

fn request<'a>(pattern: &'a [u8], compiled: &'a Compiled, data: &'a [u8]) -> Request<'a> {
    Request {
        pattern,
        flags: "s",
        compiled,
        data,
        origin: 0,
        from: 0,
        needs_first: false,
    }
}

/// Scraps of subjects, with long runs among them, so that matches lie in any word of places.
fn buffer(rng: &mut Rng) -> Vec<u8> {
    let scrap = |rng: &mut Rng| match rng.u8(..4) {
        0 => vec![b"ab-\n"[rng.usize(..4)]; rng.usize(..130)],
        _ => random::subject(rng),
    };
    (0..rng.usize(..10)).flat_map(|_| scrap(rng)).collect()
}

/// Some counts become long enough to cross words, and some letters loops of single bytes.
fn pattern(rng: &mut Rng) -> Vec<u8> {
    if rng.u8(..8) == 0 {
        return random::soup(rng);
    }
    let pattern = String::from_utf8(random::pattern(rng, true)).unwrap();
    let count = ["{1,3}", "{5,70}", "{0,129}", "{9}"][rng.usize(..4)];
    let looping = ["c", "(?:(?!ab).)+", r"(?:\b.|-)*", "(?:^a|b(?=b))*"][rng.usize(..4)];
    let pattern = pattern.replace("{1,3}", count).replace(r"\142", looping);
    pattern.replace(r"\x61", looping).into_bytes()
}

#[test]
fn a_guarded_search_finds_what_pcre2_alone_does() {
    let backends = [Backend::Auto, Backend::Avx2, Backend::Scalar];
    let mut searchers = backends.map(|backend| Searcher::new(backend, GENEROUS));
    let mut scratch = pcre::Scratch::with_match_limit(GENEROUS);
    let (mut skipped, mut refuted, mut judged) = (0, 0, 0);
    let given = seeds(3_000);
    for seed in given.start..given.end.max(given.start + 3_000) {
        let rng = &mut Rng::with_seed(seed);
        let (pattern, flags, compiled) = (pattern(rng), random::flags(rng), Compiled::default());
        // As a signature holds it, so that every version of PCRE2 reads it alike.
        let Ok(pattern) = portable(&pattern, &flags) else {
            continue;
        };
        let unoptimised = [UNOPTIMISED, &pattern].concat();
        let [plain, unoptimised] = [&pattern, &unoptimised].map(|it| Search::new(it, &flags));
        let (Ok(plain), Ok(unoptimised), Some(guard)) =
            (plain, unoptimised, Guard::new(&pattern, &flags))
        else {
            continue;
        };
        let (data, searcher) = (buffer(rng), &mut searchers[rng.usize(..backends.len())]);
        searcher.close(0);
        for _ in 0..6 {
            let origin = rng.usize(..=data.len()) * rng.usize(..2);
            let from = origin + rng.usize(..=data.len() - origin) * rng.usize(..2);
            let request = Request {
                flags: &flags,
                origin,
                from,
                needs_first: rng.bool(),
                ..request(&pattern, &compiled, &data)
            };
            // As after many searches.
            let effort = Effort::among(&mut searcher.efforts, request, GENEROUS);
            (effort.searches, effort.reading) = (FREE_READING, usize::MAX);
            let mut ask =
                |search: &Search| search.find(&mut scratch, &data[origin..], from - origin);
            let wanted = ask(&unoptimised);
            if wanted.is_err() || wanted != ask(&plain) {
                continue;
            }
            let (Ok(wanted), Ok(course), Ok(found)) =
                (wanted, searcher.course(request), searcher.find(request))
            else {
                continue;
            };
            let wanted = wanted.map(|it| origin + it.start..origin + it.end);
            let (shown, text) = (pattern.escape_ascii(), data.escape_ascii());
            let case = format!("seed {seed}: /{shown}/{flags}, {origin}, {from} in \"{text}\"");
            match course {
                Course::Known(Some(part)) => {
                    assert!(wanted.is_some() && !request.needs_first, "{case}");
                    assert!(data.get(part).is_some(), "{case}");
                    judged += 1;
                    continue;
                }
                Course::Known(None) => refuted += 1,
                Course::SearchFrom(start) => {
                    skipped += usize::from(start > from);
                    if guard.is_exact
                        && guard.may_skip
                        && guard.seen_from(1) == 1
                        && from < data.len()
                    {
                        assert_eq!(wanted.as_ref().map(|it| it.start), Some(start), "{case}");
                    }
                }
            }
            assert_eq!(found, wanted, "{case}");
        }
    }
    let counts = [skipped, refuted, judged];
    assert!(counts.iter().all(|&count| count > 200), "{counts:?}");
}

/// What PCRE2 is left to do: `Some` if it has to search.
fn search_from(searcher: &mut Searcher, request: Request) -> Option<usize> {
    match searcher.course(request).unwrap() {
        Course::Known(_) => None,
        Course::SearchFrom(from) => Some(from),
    }
}

#[test]
fn pcre2_is_spared_a_long_run_in_which_every_start_fails() {
    let run = "a".repeat(40_000);
    for (pattern, ending, from, is_match) in [
        (r"[^=\s]*=\d", "=x", None, false),
        (r"[^=\s]*=\d", " b=1", Some(40_001), true),
        (r"([^=\s]+)=.*\(\1\)", "=(b)", None, false),
        (r"([^=\s]+)=.*\(\1\)", "=(a)", None, true),
    ] {
        let (data, compiled) = (run.clone() + ending, Compiled::default());
        let request = request(pattern.as_bytes(), &compiled, data.as_bytes());
        let mut searcher = Searcher::new(Backend::Auto, USUAL);
        assert_eq!(search_from(&mut searcher, request), from, "{ending}");
        assert_eq!(searcher.find(request).unwrap().is_some(), is_match);
    }
}

#[test]
fn a_relative_pattern_is_searched_from_few_of_many_origins() {
    let (data, compiled) = ("= ".repeat(20_000) + ";'", Compiled::default());
    let mut searcher = Searcher::new(Backend::Auto, USUAL);
    let searched = (1..data.len()).step_by(2).filter_map(|origin| {
        let request = Request {
            origin,
            from: origin,
            ..request(b"^[^;']*'", &compiled, data.as_bytes())
        };
        search_from(&mut searcher, request)
    });
    let searched: Vec<_> = searched.collect();
    assert!(searched.len() < 2 * READINGS_UNMARKED, "{searched:?}");
    assert_eq!(searched.last(), Some(&(data.len() - 1)));
}
