//! What the kernel knows of an open file, and the standard library does not tell.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

pub fn appends(file: &File) -> bool {
    // SAFETY: a plain system call on an open descriptor.
    let flags = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_GETFL) };
    flags >= 0 && flags & libc::O_APPEND != 0
}

/// How much a pipe takes in one piece: if it is empty, all that it holds.
pub fn atomic_room(pipe: &File) -> usize {
    #[cfg(target_os = "linux")]
    {
        let (descriptor, mut unread) = (pipe.as_raw_fd(), 1 as libc::c_int);
        // SAFETY: FIONREAD writes one `int`, to a place that holds one.
        unsafe { libc::ioctl(descriptor, libc::FIONREAD, &raw mut unread) };
        if unread == 0 {
            // SAFETY: a plain system call on an open descriptor.
            let size = unsafe { libc::fcntl(descriptor, libc::F_GETPIPE_SZ) };
            return usize::try_from(size).unwrap_or(libc::PIPE_BUF);
        }
    }
    libc::PIPE_BUF
}

pub fn await_room(file: &File, patience: Duration) {
    let mut wanted = libc::pollfd {
        fd: file.as_raw_fd(),
        events: libc::POLLOUT,
        revents: 0,
    };
    // SAFETY: the pointer is to one `pollfd`, as the count says.
    unsafe { libc::poll(&raw mut wanted, 1, patience.as_millis() as libc::c_int) };
}

/// Fails if it is known that the file cannot grow by so much. Its length stays.
pub fn reserve(file: &File, bytes: usize) -> io::Result<()> {
    let length = file.metadata()?.len();
    let mut limit = libc::rlimit {
        rlim_cur: libc::RLIM_INFINITY,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: it writes one `rlimit`, to a place that holds one.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit) };
    if (length + bytes as u64) as libc::rlim_t > limit.rlim_cur {
        return Err(io::Error::from_raw_os_error(libc::EFBIG));
    }
    #[cfg(target_os = "linux")]
    {
        let (mode, start) = (libc::FALLOC_FL_KEEP_SIZE, length as libc::off_t);
        // SAFETY: a plain system call on an open descriptor.
        let status = unsafe { libc::fallocate(file.as_raw_fd(), mode, start, bytes as _) };
        let error = io::Error::last_os_error();
        if status != 0 && matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT)) {
            return Err(error);
        }
    }
    Ok(())
}
