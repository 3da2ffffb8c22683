//! One thread's packet work, on whatever rules are current.

use std::io;

use super::pipeline::Pipeline;
use super::signatures::Detection;
use super::{AlertSink, Dropped, Moment, Outlet, Packets, Settings, Shelf, Stats};

/// It pays for signatures only once there have been some.
pub struct Worker<'a> {
    /// `None` only while it changes kind.
    kind: Option<Kind<'a>>,
    shelf: &'a Shelf,
    replacements: u64,
}

enum Kind<'a> {
    Patterns(Box<Pipeline<'a, ()>>),
    Both(Box<Pipeline<'a, Detection>>),
}

impl<'a> Worker<'a> {
    pub fn new(
        shelf: &'a Shelf,
        settings: &Settings,
        sink: &'a dyn AlertSink,
        stats: &'a Stats,
    ) -> Self {
        let (replacements, rules) = (shelf.replacements(), shelf.current());
        let kind = match rules.has_signatures() {
            false => Kind::Patterns(Pipeline::new(rules, settings, sink, stats)),
            true => Kind::Both(Pipeline::new(rules, settings, sink, stats)),
        };
        Self {
            kind: Some(kind),
            shelf,
            replacements,
        }
    }

    #[inline]
    fn catch_up(&mut self) {
        if self.replacements != self.shelf.replacements() {
            self.take_new_rules();
        }
    }

    #[cold]
    fn take_new_rules(&mut self) {
        self.replacements = self.shelf.replacements();
        let rules = self.shelf.current();
        self.kind = self.kind.take().map(|kind| match kind {
            Kind::Patterns(pipeline) if rules.has_signatures() => {
                Kind::Both(pipeline.convert().begin(rules))
            }
            Kind::Patterns(pipeline) => Kind::Patterns(pipeline.begin(rules)),
            Kind::Both(pipeline) => Kind::Both(pipeline.begin(rules)),
        });
    }
}

impl Outlet for Worker<'_> {
    fn accept<'p>(&mut self, packets: impl Packets<'p>) -> io::Result<Dropped> {
        self.catch_up();
        match &mut self.kind {
            Some(Kind::Patterns(pipeline)) => pipeline.accept(packets),
            Some(Kind::Both(pipeline)) => pipeline.accept(packets),
            None => Ok(Dropped::default()),
        }
    }

    fn tick(&mut self, moment: Moment) -> io::Result<()> {
        self.catch_up();
        match &mut self.kind {
            Some(Kind::Patterns(pipeline)) => pipeline.tick(moment),
            Some(Kind::Both(pipeline)) => pipeline.tick(moment),
            None => Ok(()),
        }
    }

    fn close(self, moment: Moment) -> io::Result<()> {
        match self.kind {
            Some(Kind::Patterns(pipeline)) => pipeline.close(moment),
            Some(Kind::Both(pipeline)) => pipeline.close(moment),
            None => Ok(()),
        }
    }
}
