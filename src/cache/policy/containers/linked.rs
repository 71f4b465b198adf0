//! Containers for one set of any size: array-backed lists and a hash map, constant time per step.

use hashlink::LinkedHashMap;

use super::{ABSENT, Class, Containers, Ghosts, Queues, Way};

pub struct Linked;

impl Containers for Linked {
    type Fingerprint = u64;
    type PerWay<T: Copy + Default + Send> = Vec<T>;
    type Queues = Lists;
    type Ghosts = GhostMap;

    fn fingerprint(hash: u64) -> u64 {
        hash
    }

    fn per_way<T: Copy + Default + Send>(ways: usize) -> Vec<T> {
        vec![T::default(); ways]
    }
}

const CLASSES: usize = ABSENT as usize;

#[derive(Clone, Copy)]
struct Node {
    older: u32,
    newer: u32,
    class: Class,
    pushed_at: u64,
}

/// Circular lists. The ways' nodes come first, then a head node for each class.
pub struct Lists {
    nodes: Vec<Node>,
    ways: usize,
    lens: [u32; CLASSES],
    /// A bit for each class that has members.
    occupied: [u64; 4],
    total: usize,
    pushes: u64,
}

impl Lists {
    fn head(&self, class: Class) -> usize {
        self.ways + usize::from(class)
    }

    fn way(&self, node: u32) -> Option<Way> {
        Some(node as usize).filter(|&node| node < self.ways)
    }
}

impl Queues for Lists {
    fn new(ways: usize) -> Self {
        let alone = |at: u32| Node { older: at, newer: at, class: ABSENT, pushed_at: 0 };
        let nodes = (0..(ways + CLASSES) as u32).map(alone).collect();
        Self { nodes, ways, lens: [0; CLASSES], occupied: [0; 4], total: 0, pushes: 0 }
    }

    fn push(&mut self, way: Way, class: Class) {
        self.remove(way);
        let head = self.head(class);
        let older = std::mem::replace(&mut self.nodes[head].older, way as u32);
        self.nodes[older as usize].newer = way as u32;
        self.pushes += 1;
        self.nodes[way] = Node { older, newer: head as u32, class, pushed_at: self.pushes };
        self.lens[usize::from(class)] += 1;
        self.occupied[usize::from(class / 64)] |= 1 << (class % 64);
        self.total += 1;
    }

    fn remove(&mut self, way: Way) {
        let Node { older, newer, class, .. } = self.nodes[way];
        if class == ABSENT {
            return;
        }
        self.nodes[older as usize].newer = newer;
        self.nodes[newer as usize].older = older;
        self.nodes[way].class = ABSENT;
        self.total -= 1;
        self.lens[usize::from(class)] -= 1;
        if self.len(class) == 0 {
            self.occupied[usize::from(class / 64)] &= !(1 << (class % 64));
        }
    }

    fn class(&self, way: Way) -> Option<Class> {
        Some(self.nodes[way].class).filter(|&class| class != ABSENT)
    }

    fn len(&self, class: Class) -> usize {
        self.lens[usize::from(class)] as usize
    }

    fn total(&self) -> usize {
        self.total
    }

    fn oldest(&self, class: Class) -> Option<Way> {
        self.newer(self.head(class))
    }

    fn newest(&self, class: Class) -> Option<Way> {
        self.way(self.nodes[self.head(class)].older)
    }

    fn newer(&self, way: Way) -> Option<Way> {
        self.way(self.nodes[way].newer)
    }

    fn lowest(&self) -> Option<Way> {
        let word = self.occupied.iter().position(|&bits| bits != 0)?;
        self.oldest((word as u32 * 64 + self.occupied[word].trailing_zeros()) as Class)
    }

    fn relabel(&mut self, rename: impl Fn(Class) -> Class) {
        let lists = (0..ABSENT)
            .flat_map(|class| std::iter::successors(self.oldest(class), |&way| self.newer(way)));
        let mut ways: Vec<Way> = lists.collect();
        // Each list is a sorted run already, so the stable sort only merges: linear time.
        ways.sort_by_key(|&way| self.nodes[way].pushed_at);
        for way in ways {
            self.push(way, rename(self.nodes[way].class));
        }
    }

    fn members(&self, class: Class) -> u32 {
        let ways = (0..self.ways.min(32)).filter(|&way| self.nodes[way].class == class);
        ways.fold(0, |mask, way| mask | 1 << way)
    }
}

/// By fingerprint, each key's counter and the number of its push.
#[derive(Default)]
pub struct GhostMap {
    keys: LinkedHashMap<u64, (u8, usize)>,
    pushes: usize,
}

impl Ghosts<u64> for GhostMap {
    fn new() -> Self {
        Self::default()
    }

    fn len(&self) -> usize {
        self.keys.len()
    }

    fn push(&mut self, fingerprint: u64, counter: u8, limit: usize) {
        self.pushes += 1;
        self.keys.insert(fingerprint, (counter, self.pushes));
        self.trim(limit);
    }

    fn take(&mut self, fingerprint: u64) -> Option<(u8, usize)> {
        self.keys.remove(&fingerprint).map(|(counter, push)| (counter, self.pushes - push))
    }

    fn trim(&mut self, limit: usize) {
        while self.keys.len() > limit {
            self.keys.pop_front();
        }
    }

    fn halve_counters(&mut self) {
        self.keys.values_mut().for_each(|(counter, _)| *counter /= 2);
    }
}
