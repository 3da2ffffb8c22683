//! The few best of many candidates, each with its own best entry.

pub struct Podium<K, T> {
    /// The best first; of equals, the earliest.
    places: Vec<(K, u64, T)>,
    most: usize,
}

impl<K: PartialEq, T> Podium<K, T> {
    pub fn new(most: usize) -> Self {
        Self {
            places: Vec::new(),
            most,
        }
    }

    pub fn offer(&mut self, candidate: K, score: u64, entry: T) {
        match self.places.iter().position(|it| it.0 == candidate) {
            Some(at) if self.places[at].1 >= score => return,
            Some(at) => drop(self.places.remove(at)),
            None => {}
        }
        let at = self.places.partition_point(|it| it.1 >= score);
        self.places.insert(at, (candidate, score, entry));
        self.places.truncate(self.most);
    }

    /// Leaves out those with under half the best score, which would only distract.
    pub fn take(&mut self) -> Vec<T> {
        let best = self.places.first().map_or(0, |it| it.1);
        let near = self.places.drain(..).filter(|it| 2 * it.1 >= best);
        near.map(|it| it.2).collect()
    }
}
