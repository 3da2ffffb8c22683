//! Builds the core with Verilator, from the sources inside this binary, or finds it in the cache.
//!
//! A library is named by a digest of all that it was made from, and begins to exist by a rename.
//! Concurrent starts wait for one another, so that only the first builds.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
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
    let parameters = geometry.parameters();
    let parameters = parameters.map(|(name, value)| format!("-G{}={value}", name.to_uppercase()));
    let parameters: Vec<String> = parameters.collect();
    let shelf = cache.and_then(|cache| Shelf::open(cache, &parameters).ok());
    let found = shelf.as_ref().and_then(Shelf::intact_library);
    if let Some(Ok(loaded)) = found.map(&load) {
        return Ok(loaded);
    }
    let folder = tempfile::tempdir().context("there is no temporary folder to build in")?;
    let built = build(folder.path(), &parameters, on_build)?;
    // The temporary folder may forbid running code, so the copy in the cache comes first.
    let kept = shelf.as_ref().and_then(|shelf| shelf.keep(&built).ok());
    kept.and_then(|kept| load(kept).ok())
        .map_or_else(|| load(&built), Ok)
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
        // What lies here gets run, so nobody else may be able to put it there.
        let folder = cache.metadata()?;
        // SAFETY: the call takes no argument and cannot fail.
        if folder.uid() != unsafe { libc::geteuid() } || folder.mode() & 0o022 != 0 {
            return Err(ErrorKind::PermissionDenied.into());
        }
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
