//! Shadow encoding: state IDs and ternary codes such that a table's code matches exactly the IDs in
//! its deferment subtree, in the fewest bits that prefix codes allow.
//!
//! The paper builds a Huffman tree at each node. Kraft's inequality gives the same length directly:
//! a subtree takes an aligned block of IDs, the smallest power of two that holds the node and its
//! children's blocks, and those fit side by side when laid out in order of size.

use std::cmp::Reverse;

pub struct Forest {
    /// For each node, its children; the last list holds the roots.
    children: Vec<smallvec::SmallVec<[u32; 2]>>,
}

/// A step of a depth-first walk.
#[derive(Clone, Copy)]
pub enum Visit {
    Enter(u32),
    Leave(u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Code {
    pub id: u64,
    /// The shadow code is the ID with this many low bits left open.
    pub open_bits: u32,
}

pub struct Encoding {
    pub bits: u32,
    pub codes: Vec<Code>,
    /// Leaves tables in priority order, which is also the order of their codes.
    pub walk: Vec<Visit>,
}

/// The bits that tell `count` things apart.
pub fn bits_for(count: u64) -> u32 {
    count.next_power_of_two().trailing_zeros()
}

impl Forest {
    pub fn new(parents: impl ExactSizeIterator<Item = Option<u32>>) -> Self {
        let top = parents.len();
        let mut children = vec![smallvec::SmallVec::new(); top + 1];
        for (parent, node) in parents.zip(0..) {
            children[parent.map_or(top, |parent| parent as usize)].push(node);
        }
        Self { children }
    }

    pub fn encode(mut self) -> Encoding {
        let top = self.children.len() - 1;
        let mut codes = vec![Code::default(); top];
        let block = |code: &Code| 1u64 << code.open_bits;
        let span = |codes: &[Code], nodes: &[u32]| {
            nodes
                .iter()
                .map(|&node| block(&codes[node as usize]))
                .sum::<u64>()
        };
        for visit in self.walk() {
            if let Visit::Leave(node) = visit {
                codes[node as usize].open_bits =
                    bits_for(1 + span(&codes, &self.children[node as usize]));
            }
        }
        for children in &mut self.children {
            children.sort_by_key(|&child| Reverse(codes[child as usize].open_bits));
        }
        // Children take their blocks from the bottom of their parent's, and the parent the next free ID.
        let (walk, mut starts, mut free) = (self.walk(), Vec::new(), 0);
        for &visit in &walk {
            match visit {
                Visit::Enter(_) => starts.push(free),
                Visit::Leave(node) => {
                    codes[node as usize].id = free;
                    free = starts.pop().unwrap_or(0) + block(&codes[node as usize]);
                }
            }
        }
        Encoding {
            bits: bits_for(free).max(1),
            codes,
            walk,
        }
    }

    fn walk(&self) -> Vec<Visit> {
        let entering = |node: usize| {
            self.children[node]
                .iter()
                .rev()
                .map(|&child| Visit::Enter(child))
        };
        let mut pending: Vec<Visit> = entering(self.children.len() - 1).collect();
        let mut walk = Vec::with_capacity(2 * self.children.len());
        while let Some(visit) = pending.pop() {
            walk.push(visit);
            if let Visit::Enter(node) = visit {
                pending.push(Visit::Leave(node));
                pending.extend(entering(node as usize));
            }
        }
        walk
    }
}
