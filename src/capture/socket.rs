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

/// Makes the socket listen on another interface, which may be down.
pub fn move_to(socket: BorrowedFd, index: c_int, promiscuous: bool) -> io::Result<()> {
    let (address, len) = address(index);
    // SAFETY: the pointer and the length are those of `address`.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) })?;
    if !promiscuous {
        return Ok(());
    }
    let request = libc::packet_mreq {
        mr_ifindex: index,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_at(
        socket,
        libc::SOL_PACKET,
        libc::PACKET_ADD_MEMBERSHIP,
        request,
    )
}

/// The interface that the socket listens on: 0 for all, and -1 once it has been removed.
pub fn bound_index(socket: BorrowedFd) -> c_int {
    let (mut address, mut len) = address(-1);
    // SAFETY: the pointer and the length are those of `address`, which a failure leaves as it is.
    unsafe { libc::getsockname(socket.as_raw_fd(), (&raw mut address).cast(), &mut len) };
    address.sll_ifindex
}

/// Lets no more packets in. libpcap's own call would also filter those that are in already.
pub fn seal(socket: BorrowedFd) -> io::Result<()> {
    let mut refuse = libc::sock_filter {
        code: (libc::BPF_RET | libc::BPF_K) as u16,
        jt: 0,
        jf: 0,
        k: 0,
    };
    let program = libc::sock_fprog {
        len: 1,
        filter: &raw mut refuse,
    };
    set_at(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, program)
}

fn address(index: c_int) -> (libc::sockaddr_ll, libc::socklen_t) {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: index,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    (address, size_of_val(&address) as libc::socklen_t)
}

fn set(socket: BorrowedFd, option: c_int, value: u32) -> io::Result<()> {
    set_at(socket, libc::SOL_PACKET, option, value)
}

fn set_at<T>(socket: BorrowedFd, level: c_int, option: c_int, value: T) -> io::Result<()> {
    let (fd, len) = (socket.as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and the length are those of `value`, and the kernel only reads.
    check(unsafe { libc::setsockopt(fd, level, option, (&raw const value).cast(), len) })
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
