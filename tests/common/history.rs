//! Checks that what clients saw is something that one memcached could have shown them.
//!
//! That is so if all operations can be put in one order in which each read returns the latest
//! write, each session's operations keep their order, and an operation that was answered before
//! another was sent comes first. Keys cannot be checked one by one, since a pipelining client
//! orders operations that overlap in time. The order of each key's writes is given, so each rule
//! is a set of edges, and the history is valid exactly if their graph has no cycle.

use std::collections::{BTreeMap, HashMap};

/// The time at which an operation was answered, if it never was.
pub const NEVER: u64 = u64::MAX;

#[derive(Clone, Copy, Debug)]
pub struct Operation {
    /// A connection or a datagram. Its operations are listed in the order sent.
    pub session: u64,
    pub key: usize,
    /// The one written or read. A key's versions rise in the order in which it took them.
    pub version: u64,
    pub is_write: bool,
    pub sent: u64,
    pub answered: u64,
}

#[derive(Default)]
struct Graph {
    /// For each node, those that must come before it.
    before: Vec<Vec<usize>>,
}

impl Graph {
    fn node(&mut self) -> usize {
        self.before.push(Vec::new());
        self.before.len() - 1
    }

    fn order(&mut self, first: usize, second: usize) {
        self.before[second].push(first);
    }

    /// Nodes of which each must come before the next, and the last before the first.
    fn cycle(&self) -> Option<Vec<usize>> {
        let (mut on_path, mut done) =
            (vec![false; self.before.len()], vec![false; self.before.len()]);
        for root in 0..self.before.len() {
            let mut path = vec![(root, self.before[root].iter())];
            while let Some((node, rest)) = path.last_mut() {
                on_path[*node] = true;
                match rest.find(|&&earlier| !done[earlier]) {
                    Some(&earlier) if on_path[earlier] => {
                        let nodes = path.iter().map(|(node, _)| *node);
                        let cycle: Vec<usize> = nodes.skip_while(|&node| node != earlier).collect();
                        return Some(cycle.into_iter().rev().collect());
                    }
                    Some(&earlier) => path.push((earlier, self.before[earlier].iter())),
                    None => {
                        (on_path[*node], done[*node]) = (false, true);
                        path.pop();
                    }
                }
            }
        }
        None
    }
}

/// On failure, operations that cannot be ordered: each must precede the next, and the last the first.
pub fn check(history: &[Operation]) -> Result<(), Vec<Operation>> {
    let mut graph = Graph { before: vec![Vec::new(); history.len()] };

    let mut latest = HashMap::new();
    for (node, operation) in history.iter().enumerate() {
        if let Some(earlier) = latest.insert(operation.session, node) {
            graph.order(earlier, node);
        }
    }

    // A chain of moments stands for the edges between all pairs. At equal times, sends come first.
    let mut events: Vec<(u64, bool, usize)> = (history.iter().enumerate())
        .flat_map(|(node, operation)| {
            [(operation.sent, false, node), (operation.answered, true, node)]
        })
        .collect();
    events.sort_unstable();
    let mut moment = graph.node();
    for (_, is_answer, node) in events {
        if is_answer {
            let next = graph.node();
            graph.order(moment, next);
            graph.order(node, next);
            moment = next;
        } else {
            graph.order(moment, node);
        }
    }

    let mut versions: BTreeMap<(usize, u64), (Vec<usize>, Vec<usize>)> = BTreeMap::new();
    for (node, operation) in history.iter().enumerate() {
        let (writes, reads) = versions.entry((operation.key, operation.version)).or_default();
        if operation.is_write { writes } else { reads }.push(node);
    }
    let mut previous = None;
    for ((key, _), (writes, reads)) in versions {
        let write = match writes[..] {
            [] => graph.node(),
            [write] => write,
            _ => return Err(writes.iter().map(|&node| history[node]).collect()),
        };
        let end = graph.node();
        graph.order(write, end);
        for read in reads {
            graph.order(write, read);
            graph.order(read, end);
        }
        if let Some((_, earlier_end)) =
            previous.replace((key, end)).filter(|&(other, _)| other == key)
        {
            graph.order(earlier_end, write);
        }
    }

    match graph.cycle() {
        Some(nodes) => Err(nodes.iter().filter_map(|&node| history.get(node).copied()).collect()),
        None => Ok(()),
    }
}
