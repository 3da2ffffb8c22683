//! Gives up the privileges of the process for good, and checks that every thread has.
//!
//! Linux keeps all of them by thread. The C library changes IDs in all threads, and a signal makes
//! each give up the rest.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, bail, ensure};
use libc::{c_int, c_ulong, gid_t, uid_t};

const CAP_SETGID: u64 = 1 << 6;
const CAP_SETUID: u64 = 1 << 7;
const CAP_SETPCAP: u64 = 1 << 8;
/// Libraries such as librdkafka start their threads with all signals blocked, but the C library
/// never blocks this one. It keeps it for `pthread_cancel`, which nothing here calls.
const SIGNAL: c_int = 32;
/// How long another thread may take to answer it.
const PATIENCE: Duration = Duration::from_secs(10);

static ARE_TO_GO: AtomicBool = AtomicBool::new(false);

#[derive(Debug, PartialEq, Eq)]
pub struct Identity {
    pub uid: uid_t,
    pub gid: gid_t,
    /// Sorted.
    pub groups: Vec<gid_t>,
}

/// Whether what can be opened now may be out of reach later.
pub fn are_to_go() -> bool {
    ARE_TO_GO.load(Ordering::Relaxed)
}

/// Empties the bounding set, while it still may. Returns the identity to ask `drop_to` for: a user who stays
/// the same, and may not change groups, keeps them.
pub fn prepare(mut wanted: Identity) -> anyhow::Result<Identity> {
    let own = Status::read("/proc/thread-self".as_ref())?;
    let has = |capabilities| own.mask("CapEff") & capabilities == capabilities;
    if !has(CAP_SETUID | CAP_SETGID) {
        let is_same = own.numbers("Uid").first() == Some(&wanted.uid);
        ensure!(is_same, "that takes root, or cap_setuid and cap_setgid");
        wanted.gid = own.numbers("Gid").first().copied().unwrap_or(wanted.gid);
        wanted.groups = own.numbers("Groups");
    }
    if has(CAP_SETPCAP) {
        for capability in (0..64).filter(|bit| own.mask("CapBnd") >> bit & 1 == 1) {
            control(libc::PR_CAPBSET_DROP, capability).context("the bounding set")?;
        }
    }
    ARE_TO_GO.store(true, Ordering::Relaxed);
    Ok(wanted)
}

pub fn drop_to(identity: &Identity) -> anyhow::Result<()> {
    let &Identity { uid, gid, .. } = identity;
    let groups = &identity.groups;
    if Status::read("/proc/thread-self".as_ref())?.numbers("Groups") != *groups {
        // SAFETY: the pointer and the length are those of `groups`.
        check(unsafe { libc::setgroups(groups.len(), groups.as_ptr()) }).context("setgroups")?;
    }
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::setresgid(gid, gid, gid) }).context("setresgid")?;
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::setresuid(uid, uid, uid) }).context("setresuid")?;
    disarm_this_thread().context("cannot give up capabilities")?;

    disarm_on_signal().context("cannot reach the other threads")?;
    let deadline = Instant::now() + PATIENCE;
    while let Some((thread, field)) = find_privileged(identity)? {
        if Instant::now() > deadline {
            bail!("thread {thread} has kept its {field}");
        }
        // SAFETY: the calls take no pointers, and the signal stays within this process.
        unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, SIGNAL) };
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// The ambient set goes with the others.
fn disarm_this_thread() -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let (mut header, sets) = ([VERSION_3, 0], [0u32; 6]);
    // SAFETY: these are the header and the two times three sets that this version takes.
    check(unsafe { libc::syscall(libc::SYS_capset, &raw mut header, &raw const sets) })?;
    control(libc::PR_SET_NO_NEW_PRIVS, 1)
}

/// The handler stays, since a signal may still be on its way when all is done.
fn disarm_on_signal() -> io::Result<()> {
    extern "C" fn handler(_: c_int) {
        let _ = disarm_this_thread();
    }
    const SET_BYTES: usize = 8;
    const SPARE: c_int = libc::SIGURG;
    let none = std::ptr::null_mut::<u64>();
    // The C library refuses our signal, and the kernel's form of an action differs by processor.
    // So the library sets it up on another signal, from which it is moved as it is.
    // SAFETY: zeros are a valid action, and the handler makes only system calls. The arrays are
    // larger than the kernel's action, and hold only what the kernel has put there.
    unsafe {
        let swap = |signal: c_int, new: *mut u64, old: *mut u64| {
            check(libc::syscall(
                libc::SYS_rt_sigaction,
                signal,
                new,
                old,
                SET_BYTES,
            ))
        };
        let (mut earlier, mut ours) = ([0; 8], [0; 8]);
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler as extern "C" fn(c_int) as usize;
        action.sa_flags = libc::SA_RESTART;
        swap(SPARE, none, earlier.as_mut_ptr())?;
        check(libc::sigaction(SPARE, &action, std::ptr::null_mut()))?;
        swap(SPARE, earlier.as_mut_ptr(), ours.as_mut_ptr())?;
        swap(SIGNAL, ours.as_mut_ptr(), none)
    }
}

/// A thread that is not yet as it should be, and the field of its status that shows it.
fn find_privileged(identity: &Identity) -> anyhow::Result<Option<(c_int, &'static str)>> {
    for thread in fs::read_dir("/proc/self/task").context("cannot list the threads")? {
        let thread = thread?;
        let status = match Status::read(&thread.path()) {
            Err(_) if !thread.path().exists() => continue,
            status => status?,
        };
        if let Some(field) = status.difference(identity) {
            return Ok(Some((thread.file_name().to_string_lossy().parse()?, field)));
        }
    }
    Ok(None)
}

/// What the kernel says of one thread.
struct Status(String);

impl Status {
    fn read(thread: &Path) -> anyhow::Result<Self> {
        let path = thread.join("status");
        let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self(String::from_utf8_lossy(&text).into()))
    }

    fn field(&self, name: &str) -> Option<&str> {
        let mut lines = self.0.lines();
        lines.find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }

    fn numbers(&self, name: &str) -> Vec<u32> {
        let words = self.field(name).unwrap_or_default().split_whitespace();
        words.filter_map(|word| word.parse().ok()).collect()
    }

    /// Full, if it cannot be read.
    fn mask(&self, name: &str) -> u64 {
        let mask = |text| u64::from_str_radix(text, 16).ok();
        self.field(name).and_then(mask).unwrap_or(u64::MAX)
    }

    fn difference(&self, identity: &Identity) -> Option<&'static str> {
        let numbers: [(_, &[u32]); 4] = [
            ("Uid", &[identity.uid; 4]),
            ("Gid", &[identity.gid; 4]),
            ("Groups", &identity.groups),
            ("NoNewPrivs", &[1]),
        ];
        let wrong = numbers.iter().find(|(name, it)| self.numbers(name) != *it);
        let mut sets = ["CapInh", "CapPrm", "CapEff", "CapAmb"].into_iter();
        (wrong.map(|&(name, _)| name)).or_else(|| sets.find(|name| self.mask(name) != 0))
    }
}

fn control(option: c_int, value: c_ulong) -> io::Result<()> {
    const UNUSED: c_ulong = 0;
    // SAFETY: the options that are used here take no pointers.
    check(unsafe { libc::prctl(option, value, UNUSED, UNUSED, UNUSED) })
}

fn check(status: impl Into<i64>) -> io::Result<()> {
    match status.into() {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In a process of its own, since it cannot be undone.
    #[test]
    fn a_thread_that_blocks_all_signals_is_reached() {
        const INSIDE: &str = "REGCAM_TEST_PROCESS";
        if std::env::var_os(INSIDE).is_none() {
            let mut again = std::process::Command::new(std::env::current_exe().unwrap());
            again.args(["--exact", thread::current().name().unwrap()]);
            let output = again.env(INSIDE, "1").output().unwrap();
            let said = String::from_utf8_lossy(&output.stdout);
            return assert!(said.contains("ok. 1 passed"), "{output:?}");
        }
        let own = || Status::read("/proc/thread-self".as_ref()).unwrap();
        let same = Identity {
            uid: own().numbers("Uid")[0],
            gid: own().numbers("Gid")[0],
            groups: own().numbers("Groups"),
        };
        let (identity, step) = (prepare(same).unwrap(), std::sync::Barrier::new(2));
        thread::scope(|scope| {
            scope.spawn(|| {
                // SAFETY: zeros are a valid set, and the pointers are of references.
                unsafe {
                    let mut all = std::mem::zeroed();
                    libc::sigfillset(&mut all);
                    libc::pthread_sigmask(libc::SIG_SETMASK, &all, std::ptr::null_mut());
                }
                step.wait();
                step.wait();
                assert_eq!(own().difference(&identity), None);
            });
            step.wait();
            let dropped = drop_to(&identity);
            step.wait();
            dropped.unwrap();
        });
    }

    #[test]
    fn any_privilege_that_is_left_is_found() {
        let dropped = "Uid:\t7\t7\t7\t7\nGid:\t8\t8\t8\t8\nGroups:\t8 9 \nCapInh:\t00\n\
                       CapPrm:\t00\nCapEff:\t00\nCapBnd:\tff\nCapAmb:\t00\nNoNewPrivs:\t1\n";
        let identity = Identity {
            uid: 7,
            gid: 8,
            groups: vec![8, 9],
        };
        for (good, bad, field) in [
            ("", "", None),
            ("7\t7\nGid", "0\t7\nGid", Some("Uid")),
            ("Gid:\t8", "Gid:\t0", Some("Gid")),
            ("8 9", "0 8 9", Some("Groups")),
            ("Prm:\t00", "Prm:\t2000", Some("CapPrm")),
            ("CapAmb:\t00\n", "", Some("CapAmb")),
            ("Privs:\t1", "Privs:\t0", Some("NoNewPrivs")),
        ] {
            let status = Status(dropped.replace(good, bad));
            assert_eq!(status.difference(&identity), field);
        }
    }
}
