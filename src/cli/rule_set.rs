//! From `--rules` to an image, whether it names rule files or an image compiled before.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::WrongUsage;
use crate::compile::{self, Options};
use crate::detect::Bundle;
use crate::image::{self, Image};
use crate::output::{counted, tell};
use crate::rules::{self, Diagnostic};

/// Refusals, and warnings, that commands other than `check` show in full.
const SHOWN: usize = 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Rules")]
pub struct RuleFlags {
    /// A .re file, a folder of them, or a compiled image; repeatable [default: the starter rules]
    #[arg(long = "rules", value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// Stop if a rule is refused, instead of loading the rest
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    options: Options,
}

#[derive(Default)]
pub struct RuleSet {
    pub image: Image,
    pub refused: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    notices: Vec<String>,
}

impl RuleFlags {
    /// The image to work with, once the user has been told what is not in it.
    pub fn image(&self) -> anyhow::Result<Image> {
        let set = self.build()?;
        set.tell_diagnostics(SHOWN);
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
        Ok(set.image)
    }

    /// Loads and compiles what it can, and says nothing.
    pub fn build(&self) -> anyhow::Result<RuleSet> {
        if let Some(path) = self.paths.iter().find(|path| is_image(path)) {
            return Ok(RuleSet {
                image: self.load_image(path)?,
                ..RuleSet::default()
            });
        }
        let mut loaded = rules::load(&self.paths, self.strict)?;
        let mut image = Image::default();
        if !loaded.rules.is_empty() {
            let compiled = compile::compile(&loaded.rules, &self.options)?;
            let refusal = |(index, reason)| Diagnostic::for_rule(&loaded.rules[index], reason);
            let refusals = compiled.refused.into_iter().map(refusal);
            loaded.refused.extend(refusals);
            image = compiled.image;
        }
        Ok(RuleSet {
            image,
            refused: loaded.refused,
            warnings: loaded.warnings,
            notices: loaded.notices,
        })
    }

    fn load_image(&self, path: &Path) -> anyhow::Result<Image> {
        let name = path.display();
        let misuse = |what| WrongUsage(format!("{name} is a compiled image, {what}"));
        ensure!(
            self.paths.len() == 1,
            misuse("which cannot be combined with other rules; compile them together")
        );
        let load = || anyhow::Ok(Bundle::from_bytes(&fs::read(path)?)?.image);
        let image = load().with_context(|| format!("cannot load the image {name}"))?;
        let built_in = Options {
            every_match: self.options.every_match && image.every_match,
            ..Options::default()
        };
        ensure!(
            self.options == built_in,
            misuse("so flags that shape the image come too late; give them to `compile`")
        );
        Ok(image)
    }
}

/// Looks only into regular files: a pipe would lose the bytes.
fn is_image(path: &Path) -> bool {
    let mut start = [0; image::MAGIC.len()];
    let mut read = || File::open(path)?.read_exact(&mut start);
    path.is_file() && read().is_ok() && start[..] == image::MAGIC[..]
}

impl RuleSet {
    pub fn tell_diagnostics(&self, most: usize) {
        let colour = io::stderr().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        for (diagnostics, noun) in [(&self.warnings, "warning"), (&self.refused, "refusal")] {
            for diagnostic in diagnostics.iter().take(most) {
                tell(format!("{}\n", diagnostic.render(colour)));
            }
            if diagnostics.len() > most {
                let rest = counted((diagnostics.len() - most) as u64, noun);
                tell(format!(
                    "note: {rest} not shown; `regcam-ids check` lists all"
                ));
            }
        }
        for notice in &self.notices {
            tell(format!("note: {notice}"));
        }
    }

    pub fn require_rules(&self) -> anyhow::Result<()> {
        ensure!(!self.image.rules.is_empty(), "there is no usable rule");
        Ok(())
    }
}
