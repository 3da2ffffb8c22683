//! Compiled rules kept between runs, each under a digest of all that they were made from.
//!
//! An entry is written aside and renamed into place, so a concurrent start sees all of it or
//! none. Nothing here is an error: whatever cannot be read is compiled again.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::image;

const MAX_ENTRIES: usize = 256;
const MAX_BYTES: u64 = 1 << 30;
const ENTRY_SUFFIX: &str = ".compiled";
const DRAFT_PREFIX: &str = ".draft-";
/// A draft this old was left by a run that was killed.
const DRAFT_LIFE: Duration = Duration::from_secs(3600);

/// Where the result for some inputs is, or would be.
pub struct Slot {
    folder: PathBuf,
    key: String,
}

/// The program's folder among the user's caches.
pub fn folder() -> Option<PathBuf> {
    let absolute = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|it| it.is_absolute())
    };
    let caches = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")))?;
    Some(caches.join("regcam-ids"))
}

impl Slot {
    /// `None` if there is no folder for a cache, or no telling this build from another.
    pub fn of<'a>(
        settings: &impl Serialize,
        texts: impl Iterator<Item = &'a [u8]>,
    ) -> Option<Self> {
        // The link leads to the running file even after an upgrade has replaced it.
        let binary = fs::metadata("/proc/self/exe")
            .or_else(|_| std::env::current_exe()?.metadata())
            .ok()?;
        let build = (
            env!("CARGO_PKG_VERSION"),
            binary.len(),
            binary.ino(),
            binary.ctime(),
            binary.ctime_nsec(),
        );

        let mut digest = Sha256::new_with_prefix(postcard::to_stdvec(&(build, settings)).ok()?);
        for text in texts {
            digest.update(text.len().to_le_bytes());
            digest.update(text);
        }
        Some(Self {
            folder: folder()?,
            key: digest
                .finalize()
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect(),
        })
    }

    fn path(&self) -> PathBuf {
        self.folder.join(self.key.clone() + ENTRY_SUFFIX)
    }

    pub fn read<T: DeserializeOwned>(&self) -> Option<T> {
        let mut file = File::open(Some(self.path()).filter(|path| path.is_file())?).ok()?;
        let metadata = file.metadata().ok()?;
        // Another user's entry could switch this user's rules off.
        if !is_ours(&metadata) || metadata.len() > MAX_BYTES {
            return None;
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let (key, value): (String, T) = image::unseal(&bytes).ok()?;
        // The time of last use decides what is evicted. A read-only cache still serves.
        let _ = file.set_modified(SystemTime::now());
        (key == self.key).then_some(value)
    }

    pub fn write(&self, value: &impl Serialize) {
        let _ = self.try_write(value);
    }

    fn try_write(&self, value: &impl Serialize) -> io::Result<()> {
        if !may_write(&self.folder) {
            return Ok(());
        }
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.folder)?;
        let mut draft = tempfile::Builder::new()
            .prefix(DRAFT_PREFIX)
            .tempfile_in(&self.folder)?;
        draft.write_all(&image::seal(&(&self.key, value)))?;
        draft.persist(self.path())?;
        evict(&self.folder, MAX_ENTRIES, MAX_BYTES)
    }
}

/// Under `sudo` the home folder may be another user's, who could not remove what we leave.
pub fn may_write(folder: &Path) -> bool {
    let nearest = folder.ancestors().find_map(|path| path.metadata().ok());
    let is_shared = |folder: &fs::Metadata| folder.mode() & 0o1000 != 0;
    nearest.is_some_and(|folder| is_ours(&folder) || is_shared(&folder))
}

fn is_ours(metadata: &fs::Metadata) -> bool {
    // SAFETY: the call takes no argument and cannot fail.
    metadata.uid() == unsafe { libc::geteuid() }
}

/// Removes abandoned drafts, and the entries longest unused that pass a limit.
fn evict(folder: &Path, most_entries: usize, most_bytes: u64) -> io::Result<()> {
    let mut entries = Vec::new();
    for file in fs::read_dir(folder)?.flatten() {
        // A concurrent run may have removed it.
        let Ok(metadata) = file.metadata() else {
            continue;
        };
        let (name, used) = (file.file_name(), metadata.modified()?);
        let name = name.to_string_lossy();
        if name.ends_with(ENTRY_SUFFIX) {
            entries.push((used, metadata.len(), file.path()));
        } else if name.starts_with(DRAFT_PREFIX) && used.elapsed().is_ok_and(|age| age > DRAFT_LIFE)
        {
            let _ = fs::remove_file(file.path());
        }
    }
    entries.sort_unstable();
    let mut bytes = 0;
    for (newer, (_, size, path)) in entries.iter().rev().enumerate() {
        bytes += size;
        if newer >= most_entries || bytes > most_bytes {
            let _ = fs::remove_file(path);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eviction_keeps_the_recent_and_what_is_not_ours_to_remove() {
        let folder = tempfile::tempdir().unwrap();
        let hours_old = [
            ("a.compiled", 3),
            ("b.compiled", 1),
            ("c.compiled", 2),
            (".draft-old", 2),
            (".draft-new", 0),
            ("notes", 9),
        ];
        for (name, hours) in hours_old {
            let mut file = File::create(folder.path().join(name)).unwrap();
            file.write_all(&[0; 10]).unwrap();
            file.set_modified(SystemTime::now() - DRAFT_LIFE * hours)
                .unwrap();
        }
        let left = |entries, bytes| {
            evict(folder.path(), entries, bytes).unwrap();
            let names = hours_old.iter().map(|(name, _)| *name);
            names
                .filter(|name| folder.path().join(name).exists())
                .collect::<Vec<_>>()
        };
        assert_eq!(
            left(2, 100),
            ["b.compiled", "c.compiled", ".draft-new", "notes"]
        );
        assert_eq!(left(2, 19), ["b.compiled", ".draft-new", "notes"]);
    }
}
