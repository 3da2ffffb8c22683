//! Builds the core with Verilator, from the sources inside this binary, or finds it in the cache.
//!
//! A library is named by a digest of all that it was made from, and begins to exist by a rename.
//! Concurrent starts wait for one another, so that only the first builds.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, bail};
use sha2::{Digest, Sha256};

use super::Geometry;

macro_rules! sources {
    ($($folder:literal / $name:literal),* $(,)?) => {
        [$(($name, include_str!(concat!("../../hardware/", $folder, "/", $name)))),*]
    };
}

const SOURCES: [(&str, &str); 8] = sources![
    "rtl" / "regcam_axi_lite.v",
    "rtl" / "regcam_buffer.v",
    "rtl" / "regcam_core.v",
    "rtl" / "regcam_ram.v",
    "rtl" / "regcam_table.v",
    "rtl" / "regcam_tcam.v",
    "rtl" / "regcam_walker.v",
    "sim" / "harness.cpp",
];

/// Verilator's runtime is hardly used once the model runs, and optimising it would double the
/// build. Another version may warn of more, which must not stop a user.
#[rustfmt::skip]
const FLAGS: [&str; 20] = [
    "--cc", "--exe", "--build", "-O3", "-Wno-fatal", "--unroll-count", "16", "--top-module", "regcam_core",
    "-CFLAGS", "-fPIC", "-LDFLAGS", "-shared", "-MAKEFLAGS", "OPT_FAST=-O2 OPT_GLOBAL=-O0",
    "--Mdir", ".", "-o", LIBRARY, "-Wno-lint",
];
const LIBRARY: &str = "core.so";
const SHOWN_LINES: usize = 12;

/// Calls `load` with the library's path. One in the cache that does not load is built again.
pub fn with_library<T>(
    geometry: Geometry,
    cache: Option<&Path>,
    on_build: impl FnOnce(),
    load: impl Fn(&Path) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    // SAFETY: the call only reads the process's auxiliary vector.
    if unsafe { libc::getauxval(libc::AT_SECURE) } != 0 {
        bail!(
            "--device sim builds and loads code, so it is refused in a binary that is setuid, setgid or has file capabilities; use a copy without them"
        );
    }
    let parameters = geometry.parameters();
    let parameters = parameters.map(|(name, value)| format!("-G{}={value}", name.to_uppercase()));
    let parameters: Vec<String> = parameters.collect();
    let shelf = cache.and_then(|cache| Shelf::open(cache, &parameters).ok());
    let found = shelf.as_ref().and_then(Shelf::intact_library);
    if let Some(Ok(loaded)) = found.map(&load) {
        return Ok(loaded);
    }
    let temporary = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o700))
        .tempdir()
        .context("there is no temporary folder to build in")?;
    let folder = trusted(temporary.path())
        .context("the temporary folder is not safe to build in; set TMPDIR to another")?;
    let built = build(&folder, &parameters, on_build)?;
    // The temporary folder may forbid running code, so the copy in the cache comes first.
    let kept = shelf.as_ref().and_then(|shelf| shelf.keep(&built).ok());
    kept.and_then(|kept| load(kept).ok())
        .map_or_else(|| load(&built), Ok)
}

/// The folder's real path, if only we and root can put code there or swap a folder above it.
fn trusted(folder: &Path) -> io::Result<PathBuf> {
    let folder = folder.canonicalize()?;
    // SAFETY: the call takes no argument and cannot fail.
    let user = unsafe { libc::geteuid() };
    for path in folder.ancestors() {
        let found = path.symlink_metadata()?;
        // The sticky bit guards the names that exist, and so is not enough for the folder itself.
        let is_guarded = path != folder && found.mode() & 0o1000 != 0;
        if ![user, 0].contains(&found.uid()) || (found.mode() & 0o022 != 0 && !is_guarded) {
            let cause = format!("other users can change {}", path.display());
            return Err(io::Error::new(ErrorKind::PermissionDenied, cause));
        }
    }
    Ok(folder)
}

fn build(folder: &Path, parameters: &[String], on_build: impl FnOnce()) -> anyhow::Result<PathBuf> {
    for (name, text) in SOURCES {
        fs::write(folder.join(name), text)
            .with_context(|| format!("cannot write to {}", folder.display()))?;
    }
    let mut verilator = Command::new("verilator");
    verilator.args(FLAGS).args(parameters);
    verilator.args(SOURCES.map(|(name, _)| name));
    verilator.current_dir(folder).stdin(Stdio::null());
    let needs = "--device sim needs Verilator 5, make and a C++ compiler (on Debian: apt-get install verilator make g++)";
    let child = match verilator
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
    {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("verilator was not found; {needs}")
        }
        child => child.context("verilator does not start")?,
    };
    on_build();
    let output = child.wait_with_output()?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let said: Vec<_> = said.lines().take(SHOWN_LINES).collect();
        bail!("verilator failed; {needs}\n{}", said.join("\n"));
    }
    Ok(folder.join(LIBRARY))
}

/// One library's place in the cache, locked.
struct Shelf {
    library: PathBuf,
    /// Holds the lock, and the library's digest: loading a damaged one could crash.
    seal: PathBuf,
    _lock: File,
}

impl Shelf {
    fn open(cache: &Path, parameters: &[String]) -> io::Result<Self> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(cache)?;
        let cache = trusted(cache)?;
        let recipe = format!("{:?}", (std::env::consts::ARCH, SOURCES, FLAGS, parameters));
        let name = &digest(recipe.as_bytes())[..32];
        let [library, seal] = ["so", "sha256"].map(|end| cache.join(format!("{name}.{end}")));
        let lock = File::options().append(true).create(true).open(&seal)?;
        lock.lock()?;
        Ok(Self {
            library,
            seal,
            _lock: lock,
        })
    }

    fn intact_library(&self) -> Option<&Path> {
        let found = digest(&fs::read(&self.library).ok()?);
        (fs::read_to_string(&self.seal).ok()? == found).then_some(&self.library)
    }

    fn keep(&self, built: &Path) -> io::Result<&Path> {
        let (bytes, draft) = (fs::read(built)?, self.library.with_extension("draft"));
        fs::write(&draft, &bytes)?;
        fs::rename(&draft, &self.library)?;
        fs::write(&self.seal, digest(&bytes))?;
        Ok(&self.library)
    }
}

fn digest(bytes: &[u8]) -> String {
    let digest = Sha256::digest(bytes);
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_that_others_can_change_is_refused() {
        let root = tempfile::tempdir().unwrap();
        let (above, link) = (root.path().join("above"), root.path().join("link"));
        let cores = above.join("cores");
        fs::create_dir_all(&cores).unwrap();
        std::os::unix::fs::symlink(&cores, &link).unwrap();
        for (outer, inner, is_used) in [
            (0o755, 0o700, true),
            (0o1777, 0o700, true),
            (0o777, 0o700, false),
            (0o775, 0o700, false),
            (0o755, 0o1777, false),
        ] {
            for (path, mode) in [(root.path(), 0o700), (&above, outer), (&cores, inner)] {
                fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
            }
            assert_eq!(
                Shelf::open(&link, &[]).is_ok(),
                is_used,
                "{outer:o} {inner:o}"
            );
        }
    }
}
