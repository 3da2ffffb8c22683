//! Output files, which never replace an input and never appear half-written.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use tempfile::NamedTempFile;

use super::{WrongUsage, privileges};
use crate::output::Destination;

/// Whether the path is `-`, which stands for standard input or output.
pub fn is_dash(path: &Path) -> bool {
    path == Path::new("-")
}

/// The path with its links followed, whether or not the file itself exists yet.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let path = std::path::absolute(path)?;
        match (path.parent(), path.file_name()) {
            (Some(folder), Some(name)) => Ok(folder.canonicalize()?.join(name)),
            _ => Err(error),
        }
    })
}

/// Refuses outputs that would spoil an input or each other.
pub fn refuse_overlap(
    outputs: &[&Option<PathBuf>],
    rules: &[PathBuf],
    captures: &[PathBuf],
) -> Result<(), WrongUsage> {
    let mut earlier = Vec::new();
    for output in outputs.iter().copied().flatten() {
        // Devices and pipes hold nothing to lose. A path that leads nowhere fails when it is opened.
        let is_special = is_dash(output) || output.metadata().is_ok_and(|it| !it.is_file());
        let (false, Ok(target)) = (is_special, resolve(output)) else {
            continue;
        };
        let is_it = |input: &PathBuf| is_same_file(input, &target);
        let holds_it = |input: &PathBuf| resolve(input).is_ok_and(|it| target.starts_with(it));
        let extension = target.extension().unwrap_or_default();
        let named_as_rules = extension == "re" || extension == "rules";

        let problem = if rules.iter().chain(captures).any(is_it) {
            "is also an input"
        } else if captures.iter().any(holds_it) || named_as_rules && rules.iter().any(holds_it) {
            "is in a folder of inputs, and would be read as one"
        } else if earlier.iter().any(is_it) {
            "is named twice"
        } else {
            earlier.push(target);
            continue;
        };
        let output = output.display();
        return Err(WrongUsage(format!("the output {output} {problem}")));
    }
    Ok(())
}

fn is_same_file(path: &Path, resolved: &Path) -> bool {
    let path = if is_dash(path) {
        "/dev/stdin".as_ref()
    } else {
        path
    };
    let identity = |metadata: Metadata| (metadata.dev(), metadata.ino());
    match (path.metadata(), resolved.metadata()) {
        (Ok(a), Ok(b)) => identity(a) == identity(b),
        _ => resolve(path).is_ok_and(|path| path == resolved),
    }
}

/// A file that is written once, at the end of the work, and is known beforehand to be writable.
pub enum OutputFile {
    /// Written beside the `target`, then renamed over it.
    Replace {
        name: PathBuf,
        target: PathBuf,
        held: Option<Held>,
    },
    /// A device, a pipe or standard output, which must stay what it is.
    Stream(Destination),
}

impl OutputFile {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            bail!("{}: it names a folder", cannot_write(path));
        }
        let is_descriptor = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"]
            .iter()
            .any(|start| path.starts_with(start));
        if is_dash(path) || is_descriptor || path.metadata().is_ok_and(|it| !it.is_file()) {
            return Destination::append(path).map(Self::Stream);
        }
        let probe = || {
            let target = resolve(path)?;
            if target.exists() {
                File::options().write(true).open(&target)?;
            }
            // Removed again at once, so that an interrupted run leaves nothing behind.
            draft_of(&target)?;
            let held = privileges::are_to_go().then(|| Held::open(&target));
            io::Result::Ok((held.transpose()?, target))
        };
        let (held, target) = probe().with_context(|| cannot_write(path))?;
        Ok(Self::Replace {
            target,
            held,
            name: path.to_owned(),
        })
    }

    pub fn write(
        self,
        content: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        fn fill(
            file: impl Write,
            content: impl FnOnce(&mut dyn Write) -> io::Result<()>,
        ) -> io::Result<()> {
            let mut file = BufWriter::new(file);
            content(&mut file)?;
            file.flush()
        }
        match self {
            Self::Stream(destination) => Ok(fill(destination, content)?),
            Self::Replace { name, target, held } => {
                let written = match held {
                    None => replace(&target, |draft| fill(draft, content)),
                    Some(held) => {
                        let mut bytes = Vec::new();
                        content(&mut bytes).and_then(|()| held.write(&bytes))
                    }
                };
                written.with_context(|| cannot_write(&name))
            }
        }
    }
}

/// A target that is kept open, since its folder may be closed to us by the time it is written.
pub struct Held {
    file: File,
    target: PathBuf,
    /// We made it, and have written nothing yet.
    is_placeholder: bool,
}

impl Held {
    fn open(target: &Path) -> io::Result<Self> {
        let is_placeholder = !target.exists();
        let mut options = File::options();
        options.write(true).create_new(is_placeholder);
        Ok(Self {
            file: options.custom_flags(libc::O_NOFOLLOW).open(target)?,
            target: target.to_owned(),
            is_placeholder,
        })
    }

    fn write(mut self, bytes: &[u8]) -> io::Result<()> {
        self.is_placeholder = false;
        match replace(&self.target, |mut draft| draft.write_all(bytes)) {
            Err(error)
                if error.kind() == io::ErrorKind::PermissionDenied
                    && self.file.metadata()?.nlink() > 0 =>
            {
                self.file.write_all(bytes)?;
                self.file.set_len(bytes.len() as u64)
            }
            replaced => replaced,
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.is_placeholder {
            let _ = fs::remove_file(&self.target);
        }
    }
}

fn replace(target: &Path, fill: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
    let draft = draft_of(target)?;
    fill(draft.as_file())?;
    draft.persist(target)?;
    Ok(())
}

/// A temporary file beside the target, with the target's permissions if it exists.
fn draft_of(target: &Path) -> io::Result<NamedTempFile> {
    let draft = tempfile::Builder::new()
        .prefix(".regcam-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(target.parent().unwrap_or(target))?;
    if let Ok(existing) = fs::metadata(target) {
        draft.as_file().set_permissions(existing.permissions())?;
    }
    Ok(draft)
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write to {}", path.display())
}
