//! Tells the user of each outage: when it begins, when it starts to cost alerts, and when it is over.

use std::time::{Duration, Instant};

use super::Spool;
use crate::output::{Grouped, Progress, counted, printable};

const POLL: Duration = Duration::from_millis(50);
/// Trouble that comes back sooner is the same outage.
const CALM_TIME: Duration = Duration::from_secs(1);

struct Outage {
    began: Instant,
    last_seen: Instant,
    is_loss_told: bool,
}

/// Returns when the spool has ended.
pub fn keep(spool: &Spool, progress: &Progress) {
    let (mut current, mut lost_before) = (None::<Outage>, 0);
    // The run's error tells of a failure.
    while let (has_ended, books, trouble) = (spool.has_ended(), spool.books(), spool.trouble())
        && !spool.has_failed()
    {
        let now = Instant::now();
        match (&mut current, trouble) {
            (None, None) => lost_before = books.lost,
            (None, Some(trouble)) => {
                spool.note_outage();
                progress.tell(format!("warning: {}", printable(&trouble)));
                current = Some(Outage {
                    began: now,
                    last_seen: now,
                    is_loss_told: false,
                });
            }
            (Some(outage), Some(_)) => {
                outage.last_seen = now;
                if books.lost > lost_before && !std::mem::replace(&mut outage.is_loss_told, true) {
                    let waiting = counted(books.waiting, "alert");
                    progress.tell(format!(
                        "warning: new alerts are being lost, with {waiting} waiting (--alert-spool)"
                    ));
                }
            }
            (Some(outage), None) if has_ended || now - outage.last_seen > CALM_TIME => {
                progress.tell(format!(
                    "note: {} takes alerts again after {:.1} s; {} lost",
                    printable(spool.destination()),
                    (outage.last_seen - outage.began).as_secs_f64(),
                    Grouped(books.lost - lost_before),
                ));
                (current, lost_before) = (None, books.lost);
            }
            (Some(_), None) => {}
        }
        if has_ended {
            return;
        }
        std::thread::park_timeout(POLL);
    }
}
