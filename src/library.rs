//! The public API: patterns over streams of bytes.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, io};

use anyhow::{anyhow, ensure};

use crate::compile::{Options, compile};
use crate::detect::Bundle;
use crate::engine::{self, Engine, Scanner};
use crate::image::{Image, MAGIC};
use crate::rules::{self, Diagnostic, Sources};

/// Compiled patterns. Clones share them, and any number of threads may use them at once.
#[derive(Clone)]
pub struct Rules(Arc<Shared>);

struct Shared {
    engine: Arc<Engine>,
    /// Working memory that no stream is using now.
    scanners: Mutex<Vec<Scanner>>,
}

/// The matching state of one stream of bytes. A rule matches at most once in it.
pub struct Stream {
    rules: Rules,
    state: engine::Stream,
    undecided: u64,
}

/// The earliest place at which a rule's match ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Match {
    /// The offset in the stream just past the match.
    pub end: u64,
    /// The rule's line, from 1, or the number on a `#: sid=N` line above it.
    pub sid: u32,
}

/// What [`Stream::close`] returns.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Closed {
    /// Those that only the end decides, as with `$`.
    pub matches: Vec<Match>,
    /// How often PCRE2 could not confirm a possible match within 16 KiB or ten million steps.
    /// Only if this is 0 is it certain that no match was missed.
    pub undecided: u64,
}

/// Why rules could not be compiled or loaded. Its text names the place and the cause.
#[derive(Debug)]
pub struct Error(anyhow::Error);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl std::error::Error for Error {}

impl Rules {
    /// Compiles the text of a `.re` file: on each line a `/pattern/flags`, with PCRE's meaning.
    ///
    /// # Errors
    ///
    /// If there is no rule, or any is refused. The error lists all those.
    pub fn compile(text: impl AsRef<[u8]>) -> Result<Self, Error> {
        let build = |text| {
            let mut loaded = rules::load(Sources::of_patterns("rules", text)?, true)?;
            let mut image = None;
            if loaded.refused.is_empty() && !loaded.rules.is_empty() {
                let compiled = compile(&loaded.rules, &Options::default())?;
                let refusal = |(index, reason)| Diagnostic::for_rule(&loaded.rules[index], reason);
                loaded
                    .refused
                    .extend(compiled.refused.into_iter().map(refusal));
                image = Some(compiled.image);
            }
            let refusals: Vec<_> = loaded.refused.iter().map(Diagnostic::to_string).collect();
            ensure!(refusals.is_empty(), refusals.join("\n"));
            Self::of(image.ok_or_else(|| anyhow!("there is no rule"))?)
        };
        build(text.as_ref()).map_err(Error)
    }

    /// Reads an image that [`save`](Self::save) or `regcam-ids compile` wrote, in this release or
    /// an earlier one. One that was compiled with `--every-match` reports every match.
    ///
    /// # Errors
    ///
    /// If it cannot be read, is damaged, or holds Snort or Suricata rules, which need packets.
    pub fn load(mut from: impl Read) -> Result<Self, Error> {
        let mut load = || {
            let mut bytes = Vec::new();
            from.by_ref()
                .take(MAGIC.len() as u64)
                .read_to_end(&mut bytes)?;
            if bytes == MAGIC {
                from.read_to_end(&mut bytes)?;
            }
            let bundle = Bundle::from_bytes(&bytes)?;
            let has_only_patterns = bundle.rules() == bundle.image.rules.len();
            ensure!(has_only_patterns, "the image holds Snort or Suricata rules");
            Self::of(bundle.image)
        };
        load().map_err(Error)
    }

    /// Writes the image, which `regcam-ids --rules` takes too.
    ///
    /// # Errors
    ///
    /// Those of the writer.
    pub fn save(&self, mut to: impl Write) -> io::Result<()> {
        let bundle = Bundle {
            image: self.0.engine.image().clone(),
            ..Bundle::default()
        };
        to.write_all(&bundle.to_bytes())?;
        to.flush()
    }

    /// Starts a stream. This allocates nothing.
    pub fn open(&self) -> Stream {
        Stream {
            rules: self.clone(),
            state: engine::Stream::default(),
            undecided: 0,
        }
    }

    fn of(image: Image) -> anyhow::Result<Self> {
        Ok(Self(Arc::new(Shared {
            engine: Engine::new(image, engine::Settings::default())?,
            scanners: Mutex::default(),
        })))
    }
}

impl Shared {
    fn scanners(&self) -> MutexGuard<'_, Vec<Scanner>> {
        self.scanners.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Stream {
    /// Scans the next bytes, and returns the matches that they decide. How a stream is cut into
    /// pieces does not change its matches.
    #[must_use]
    pub fn feed(&mut self, data: &[u8]) -> Vec<Match> {
        self.scan(|scanner, state, found| scanner.feed(state, data, found))
    }

    /// Ends the stream. Dropping it instead loses the matches that only its end decides.
    #[must_use]
    pub fn close(mut self) -> Closed {
        Closed {
            matches: self.scan(Scanner::finish),
            undecided: self.undecided,
        }
    }

    fn scan(
        &mut self,
        step: impl FnOnce(&mut Scanner, &mut engine::Stream, &mut Vec<engine::Match>),
    ) -> Vec<Match> {
        let (shared, mut found) = (&self.rules.0, Vec::new());
        let spare = shared.scanners().pop();
        let mut scanner = spare.unwrap_or_else(|| Scanner::new(shared.engine.clone()));
        step(&mut scanner, &mut self.state, &mut found);
        let tally = scanner.take_tally();
        self.undecided += tally.undecided_limit + tally.undecided_window;
        shared.scanners().push(scanner);
        let named = |engine::Match { end, rule }| Match {
            end,
            sid: shared.engine.image().rules[rule as usize].sid,
        };
        found.into_iter().map(named).collect()
    }
}

impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let count = self.0.engine.image().rules.len();
        f.debug_struct("Rules").field("count", &count).finish()
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let offset = self.state.offset();
        f.debug_struct("Stream").field("offset", &offset).finish()
    }
}
