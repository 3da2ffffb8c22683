//! Options of Linux's packet sockets that libpcap does not offer.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::c_int;

/// Since Linux 6.2.
const FANOUT_FLAG_IGNORE_OUTGOING: u32 = 0x4000;

/// Loopback shows each packet going out and coming in. libpcap skips the first, but only after it
/// has taken room in the ring, or been counted as a drop. Kernels before 4.20 refuse the option,
/// which does no harm.
pub fn ignore_outgoing(socket: BorrowedFd) {
    let _ = set(socket, libc::PACKET_IGNORE_OUTGOING, 1);
}

/// Makes the kernel give each packet to just one of the sockets, by a hash of its outer headers.
///
/// The kernel is not asked to reassemble fragments: it would settle overlaps in its own way, and
/// drop incomplete datagrams uncounted.
pub fn share(sockets: &[BorrowedFd], is_loopback: bool) -> io::Result<()> {
    let Some((&first, others)) = sockets.split_first() else {
        return Ok(());
    };
    let found = |flags: u32| {
        let kind = libc::PACKET_FANOUT_HASH | libc::PACKET_FANOUT_FLAG_UNIQUEID | flags;
        set(first, libc::PACKET_FANOUT, kind << 16)
    };
    if !is_loopback || found(FANOUT_FLAG_IGNORE_OUTGOING).is_err() {
        found(0)?;
    }
    // The group's ID is in the low half, and its kind in the high one.
    let group = get(first, libc::PACKET_FANOUT)?;
    let (id, kind) = (group & 0xffff, group >> 16);
    let join = |&socket| set(socket, libc::PACKET_FANOUT, kind << 16 | id);
    others.iter().try_for_each(join)
}

fn set(socket: BorrowedFd, option: c_int, value: u32) -> io::Result<()> {
    let (fd, len) = (socket.as_raw_fd(), size_of::<u32>() as libc::socklen_t);
    // SAFETY: the pointer and the length are those of `value`.
    check(unsafe { libc::setsockopt(fd, libc::SOL_PACKET, option, (&raw const value).cast(), len) })
}

fn get(socket: BorrowedFd, option: c_int) -> io::Result<u32> {
    let (mut value, mut len) = (0u32, size_of::<u32>() as libc::socklen_t);
    let (fd, place) = (socket.as_raw_fd(), (&raw mut value).cast());
    // SAFETY: the pointer and the length are those of `value`.
    check(unsafe { libc::getsockopt(fd, libc::SOL_PACKET, option, place, &mut len) })?;
    Ok(value)
}

fn check(status: c_int) -> io::Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
