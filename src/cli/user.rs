//! `--user`: whom the sensor becomes once all is open.

use std::ffi::{CStr, CString};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use libc::{c_int, gid_t, uid_t};

use super::privileges::{self, Identity};
use crate::output::printable;

/// Linux's limit.
const MOST_GROUPS: usize = 65_536;
const ENTRY_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
pub struct UserFlags {
    /// Drop all privileges and become this user, once interfaces and outputs are open
    #[arg(long, value_name = "NAME|UID")]
    user: Option<String>,
}

pub struct User {
    name: String,
    identity: Identity,
}

impl UserFlags {
    /// Refuses a user whom we cannot become. Call it before any thread is started.
    pub fn prepare(&self) -> anyhow::Result<Option<User>> {
        let Some(name) = self.user.clone() else {
            return Ok(None);
        };
        let identity = look_up(&name)
            .with_context(|| format!("cannot look up the user {name:?}"))?
            .ok_or_else(|| anyhow!("there is no user {name:?}"))?;
        let identity = privileges::prepare(identity).with_context(|| cannot_become(&name))?;
        Ok(Some(User { name, identity }))
    }
}

impl User {
    pub fn assume(&self) -> anyhow::Result<()> {
        privileges::drop_to(&self.identity).with_context(|| cannot_become(&self.name))
    }

    /// Says now what would otherwise turn out at the first reload.
    pub fn warnings_on_rules(&self, paths: &[PathBuf]) -> Vec<String> {
        let warning = |path: &PathBuf| {
            let (name, path) = (&self.name, path.display());
            let text =
                format!("warning: the user {name} cannot read {path}, so a reload will fail");
            printable(&text).into_owned()
        };
        let closed = paths.iter().filter(|path| is_closed(path));
        closed.map(warning).collect()
    }
}

fn is_closed(path: &Path) -> bool {
    let opened = path.metadata().and_then(|metadata| match metadata {
        _ if metadata.is_dir() => fs::read_dir(path).map(drop),
        _ if metadata.is_file() => File::open(path).map(drop),
        _ => Ok(()),
    });
    opened.is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}

fn cannot_become(name: &str) -> String {
    format!("cannot become the user {name:?}")
}

/// A name comes first. A number needs no entry, and then stands for the group too.
fn look_up(name: &str) -> io::Result<Option<Identity>> {
    let text = CString::new(name)?;
    let by_name = entry(|entry, buffer, found| {
        // SAFETY: the name is a C string, and the other pointers and the length are of references.
        unsafe {
            libc::getpwnam_r(
                text.as_ptr(),
                entry,
                buffer.as_mut_ptr(),
                buffer.len(),
                found,
            )
        }
    })?;
    // To the kernel, the highest number means "no change".
    let number = name.parse().ok().filter(|&uid| uid != uid_t::MAX);
    let (None, Some(uid)) = (&by_name, number) else {
        return Ok(by_name);
    };
    let by_number = entry(|entry, buffer, found| {
        // SAFETY: the pointers and the length are of references.
        unsafe { libc::getpwuid_r(uid, entry, buffer.as_mut_ptr(), buffer.len(), found) }
    })?;
    Ok(Some(by_number.unwrap_or(Identity {
        uid,
        gid: uid,
        groups: Vec::new(),
    })))
}

fn entry(
    find: impl FnOnce(&mut libc::passwd, &mut [libc::c_char], &mut *mut libc::passwd) -> c_int,
) -> io::Result<Option<Identity>> {
    // SAFETY: it holds only numbers and pointers, for which zeros are valid.
    let mut entry: libc::passwd = unsafe { std::mem::zeroed() };
    let (mut buffer, mut found) = (vec![0; ENTRY_BYTES], std::ptr::null_mut());
    match find(&mut entry, &mut buffer, &mut found) {
        0 if !found.is_null() => Ok(Some(Identity {
            uid: entry.pw_uid,
            gid: entry.pw_gid,
            // SAFETY: the name is a C string in `buffer`.
            groups: groups_of(unsafe { CStr::from_ptr(entry.pw_name) }, entry.pw_gid),
        })),
        0 | libc::ENOENT | libc::ESRCH => Ok(None),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

fn groups_of(name: &CStr, gid: gid_t) -> Vec<gid_t> {
    let (mut groups, mut count) = (vec![gid; MOST_GROUPS], MOST_GROUPS as c_int);
    // SAFETY: the name is a C string, and `groups` has room for `count`.
    unsafe { libc::getgrouplist(name.as_ptr(), gid, groups.as_mut_ptr(), &mut count) };
    groups.truncate(count.max(0) as usize);
    groups.sort_unstable();
    groups.dedup();
    groups.shrink_to_fit();
    groups
}
