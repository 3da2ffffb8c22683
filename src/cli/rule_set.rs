//! From `--rules` to compiled rules, whether it names rule files or an image compiled before.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::cache::Slot;
use super::{WrongUsage, payloads};
use crate::compile::{self, Options};
use crate::detect::{Bundle, Compiled};
use crate::image::{self, Image, Room};
use crate::output::{Grouped, counted, printable, tell};
use crate::rules::{self, Configuration, Diagnostic, Sources};
use crate::tcam::Stride;

/// Causes of refusal, and warnings, that commands other than `check` show.
const SHOWN: usize = 10;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Rules")]
pub struct RuleFlags {
    /// A .re or .rules file, a folder of them, or a compiled image; repeatable [default: the starter rules]
    #[arg(long = "rules", value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// Stop if a rule is refused, instead of loading the rest
    #[arg(long)]
    strict: bool,
    /// Neither read nor write the cache of compiled rules
    #[arg(long)]
    no_cache: bool,
    #[command(flatten)]
    configuration: Configuration,
    #[command(flatten)]
    options: Options,
    /// Traffic that full striding should favour: a capture or a plain file; repeatable
    #[arg(long, value_name = "PATH")]
    sample: Vec<PathBuf>,
    /// The device that the rules are for.
    #[arg(skip)]
    pub room: Option<Room>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct RuleSet {
    pub bundle: Bundle,
    pub refused: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    notices: Vec<String>,
}

impl RuleFlags {
    /// Every path that the flags name.
    pub fn inputs(&self) -> Vec<PathBuf> {
        let paths = self
            .paths
            .iter()
            .chain(self.configuration.paths())
            .chain(&self.sample);
        paths.cloned().collect()
    }

    /// The rules to work with, once the user has been told what is not among them.
    pub fn bundle(&self) -> anyhow::Result<Bundle> {
        self.accept(self.load()?)
    }

    /// As `bundle`, for a command that has no packets.
    pub fn image(&self) -> anyhow::Result<Image> {
        let bundle = self.bundle()?;
        let reason = "this command takes only .re rules, not Snort's or Suricata's";
        ensure!(
            bundle.rules() == bundle.image.rules.len(),
            WrongUsage(reason.into())
        );
        Ok(bundle.image)
    }

    /// As `bundle`, but really compiled, so that the time it takes means something.
    pub fn compile(&self) -> anyhow::Result<Bundle> {
        self.accept(self.obtain(false)?)
    }

    /// Loads and compiles what it can, and says nothing.
    pub fn load(&self) -> anyhow::Result<RuleSet> {
        self.obtain(!self.no_cache)
    }

    fn accept(&self, set: RuleSet) -> anyhow::Result<Bundle> {
        set.tell_briefly();
        let refused = counted(set.refused.len() as u64, "rule");
        ensure!(
            !self.strict || set.refused.is_empty(),
            "{refused} refused, and --strict allows none"
        );
        set.require_rules()?;
        if !set.refused.is_empty() {
            tell(format!(
                "warning: {refused} refused; going on with the rest"
            ));
        }
        Ok(set.bundle)
    }

    fn obtain(&self, cached: bool) -> anyhow::Result<RuleSet> {
        if let Some(path) = self.paths.iter().find(|path| is_image(path)) {
            return Ok(RuleSet {
                bundle: self.load_image(path)?,
                ..RuleSet::default()
            });
        }
        self.obtain_from(Sources::read(&self.paths, &self.configuration)?, cached)
    }

    /// As `load`, with the texts that the rules are from.
    pub fn load_with_sources(&self) -> anyhow::Result<(RuleSet, Sources)> {
        let reason = "this command quotes the rules, so it needs their files, not a compiled image";
        ensure!(
            !self.paths.iter().any(|it| is_image(it)),
            WrongUsage(reason.into())
        );
        let sources = Sources::read(&self.paths, &self.configuration)?;
        Ok((self.obtain_from(sources.clone(), !self.no_cache)?, sources))
    }

    fn obtain_from(&self, sources: Sources, cached: bool) -> anyhow::Result<RuleSet> {
        if let Some(mistake) = self.configuration.mistake(&sources) {
            return Err(WrongUsage(mistake).into());
        }
        let slot = (cached && self.sample.is_empty()).then(|| {
            let settings = (
                &sources,
                self.strict,
                format!("{:?}", (&self.options, self.room)),
            );
            Slot::of(&settings, sources.files.iter().map(|file| &file.text[..]))
        });
        let slot = slot.flatten();
        let found = slot.as_ref().and_then(Slot::read::<RuleSet>);
        if let Some(set) = found.filter(|set| set.bundle.validate().is_ok()) {
            return Ok(set);
        }
        let set = self.build(sources)?;
        if let Some(slot) = slot {
            slot.write(&set);
        }
        Ok(set)
    }

    fn build(&self, sources: Sources) -> anyhow::Result<RuleSet> {
        let mut loaded = rules::load(sources, self.strict)?;
        let (mut image, options) = (Image::default(), self.options()?);
        // Signatures bring images of their own, and all have to be fitted to the TCAM together.
        let room = self.room.filter(|_| options.capacity.is_none());
        let fits_later =
            room.is_some() || (options.has_layout() && !loaded.signatures.list.is_empty());
        if !loaded.rules.is_empty() {
            let compiled = match fits_later {
                true => compile::compile(&loaded.rules, &options.without_layout())?,
                false => compile::compile(&loaded.rules, &options)?,
            };
            let refusal = |(index, reason)| Diagnostic::for_rule(&loaded.rules[index], reason);
            let refusals = compiled.refused.into_iter().map(refusal);
            loaded.refused.extend(refusals);
            image = compiled.image;
        }
        let mut detection = Compiled::new(loaded.signatures)?;
        if fits_later {
            let images = [&mut image].into_iter().chain(detection.images_mut());
            compile::fit(images.collect(), &options, room)?;
        }
        Ok(RuleSet {
            bundle: Bundle { image, detection },
            refused: loaded.refused,
            warnings: loaded.warnings,
            notices: loaded.notices,
        })
    }

    /// The compiler's options, with the sample read in.
    fn options(&self) -> anyhow::Result<Options> {
        ensure!(
            self.sample.is_empty()
                || self
                    .options
                    .stride
                    .is_none_or(|stride| stride == Stride::Full),
            WrongUsage("--sample steers only --stride full".into())
        );
        Ok(Options {
            payloads: payloads::sample(&self.sample)?,
            ..self.options.clone()
        })
    }

    fn load_image(&self, path: &Path) -> anyhow::Result<Bundle> {
        let name = path.display();
        let misuse = |what| WrongUsage(format!("{name} is a compiled image, {what}"));
        ensure!(
            self.paths.len() == 1,
            misuse("which cannot be combined with other rules; compile them together")
        );
        let load = || anyhow::Ok(Bundle::from_bytes(&fs::read(path)?)?);
        let bundle = load().with_context(|| format!("cannot load the image {name}"))?;
        let built_in = Options {
            every_match: self.options.every_match && bundle.image.every_match,
            ..Options::default()
        };
        ensure!(
            self.options == built_in
                && self.sample.is_empty()
                && self.configuration == Configuration::default(),
            misuse("so flags that shape the image come too late; give them to `compile`")
        );
        Ok(bundle)
    }
}

/// Looks only into regular files: a pipe would lose the bytes.
fn is_image(path: &Path) -> bool {
    let mut start = [0; image::MAGIC.len()];
    let mut read = || File::open(path)?.read_exact(&mut start);
    path.is_file() && read().is_ok() && start[..] == image::MAGIC[..]
}

impl RuleSet {
    pub fn tell_all(&self) {
        self.warnings
            .iter()
            .chain(&self.refused)
            .for_each(underline);
        self.tell_notes(&self.causes(), usize::MAX);
    }

    /// Underlines one mistake of each kind. What we lack needs no more than its name.
    fn tell_briefly(&self) {
        let causes = self.causes();
        let examples = causes.iter().take(SHOWN).map(|(first, _)| *first);
        let mistakes = examples.filter(|first| !first.is_about_support());
        self.warnings
            .iter()
            .take(SHOWN)
            .chain(mistakes)
            .for_each(underline);
        if let Some(rest @ 1..) = self.warnings.len().checked_sub(SHOWN) {
            let rest = counted(rest as u64, "warning");
            tell(format!(
                "note: {rest} not shown; `regcam-ids check` lists all"
            ));
        }
        self.tell_notes(&causes, SHOWN);
    }

    /// The first refusal for each reason, and how many there are; the commonest first.
    fn causes(&self) -> Vec<(&Diagnostic, u64)> {
        let mut causes = IndexMap::new();
        for refusal in &self.refused {
            causes.entry(&refusal.reason).or_insert((refusal, 0)).1 += 1;
        }
        let mut causes: Vec<_> = causes.into_values().collect();
        causes.sort_by_key(|&(_, count)| Reverse(count));
        causes
    }

    fn tell_notes(&self, causes: &[(&Diagnostic, u64)], most: usize) {
        for notice in &self.notices {
            tell(format!("note: {notice}"));
        }
        if self.refused.len() < 2 && !self.refused.iter().any(Diagnostic::is_about_support) {
            return;
        }
        tell("note: refused rules by cause, and where the first is:");
        for (first, count) in causes.iter().take(most) {
            let (reason, file) = (printable(&first.reason), printable(&first.file));
            tell(format!(
                "{:>7}  {reason} ({file}:{})",
                Grouped(*count),
                first.line
            ));
        }
        let rest: u64 = causes.iter().skip(most).map(|(_, count)| count).sum();
        if rest > 0 {
            tell(format!(
                "{:>7}  for other causes; `regcam-ids check` lists all",
                Grouped(rest)
            ));
        }
    }

    pub fn require_rules(&self) -> anyhow::Result<()> {
        ensure!(self.bundle.rules() > 0, "there is no usable rule");
        Ok(())
    }
}

fn underline(diagnostic: &Diagnostic) {
    let colour = io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    tell(format!("{}\n", diagnostic.render(colour)));
}
