//! Loads shaped on Twitter's production cache clusters.
//!
//! The figures are the clusters' means for March 2020, published by Juncheng Yang, Yao Yue and
//! K. V. Rashmi at <https://github.com/twitter/cache-trace> under CC BY 4.0.

use crate::tools::load::{Command, Operations, Options, ValueSize};

pub const CREDIT: &str = "The clusters' figures are by Juncheng Yang, Yao Yue and K. V. Rashmi \
    (github.com/twitter/cache-trace, CC BY 4.0).";

/// Of keys and values together: twice the appliance's default memory, and quick to store.
const MAX_BYTES: usize = 512 << 20;
const MAX_KEYS: usize = 1_000_000;

pub struct Cluster {
    pub name: &'static str,
    miss_ratio: f64,
    key_size: u8,
    value_size: usize,
    zipf: f64,
    operations: &'static str,
    ttls: &'static str,
}

#[rustfmt::skip]
pub const ALL: [Cluster; 8] = [
    cluster("cluster-4", 0.3941, 67, 2439, 1.1004, "get:0.93,set:0.07", "60s:0.39,300s:0.24,1h:0.13,600s:0.12,4h:0.09,1d:0.03"),
    cluster("cluster-12", 0.0058, 44, 1030, 0.3048, "set:0.80,get:0.20", "300s:0.98,299s:0.02"),
    cluster("cluster-14", 0.1218, 96, 414, 1.2959, "get:0.65,delete:0.22,set:0.13", "1d"),
    cluster("cluster-29", 0.2242, 36, 799, 1.2323, "get:0.86,set:0.13", "1h:0.67,2h:0.33"),
    cluster("cluster-40", 0.1843, 44, 155, 0.8551, "set:0.50,get:0.50", "8h:0.95,1d:0.05"),
    cluster("cluster-42", 0.0485, 40, 4703, 1.5974, "get:0.96,add:0.04", "600s:0.82,300s:0.16,6h:0.02"),
    cluster("cluster-49", 0.1273, 44, 10658, 1.5095, "set:0.43,get:0.57", "1d"),
    cluster("cluster-52", 0.0189, 20, 273, 1.2117, "get:0.91,add:0.04,gets:0.02,cas:0.02", "1d:0.65,14d:0.27,12h:0.07"),
];

const fn cluster(
    name: &'static str,
    miss_ratio: f64,
    key_size: u8,
    value_size: usize,
    zipf: f64,
    operations: &'static str,
    ttls: &'static str,
) -> Cluster {
    Cluster { name, miss_ratio, key_size, value_size, zipf, operations, ttls }
}

impl Cluster {
    /// `base` with this cluster's workload.
    pub fn load(&self, base: &Options) -> Options {
        let operations: Operations = self.operations.parse().expect("the mix is valid");
        let (absent, absent_deletes) = self.absent_shares(&operations);
        Options {
            keys: (MAX_BYTES / (usize::from(self.key_size) + self.value_size)).min(MAX_KEYS) as u64,
            key_size: self.key_size,
            value_size: ValueSize(self.value_size, self.value_size),
            zipf: self.zipf,
            operations: Some(operations),
            ttl: Some(self.ttls.parse().expect("the TTLs are valid")),
            absent,
            absent_deletes,
            ..base.clone()
        }
    }

    /// The shares of reads and of deletes that go to keys never stored, for the production miss
    /// ratio. Where there are deletes, they cause half of the misses.
    fn absent_shares(&self, operations: &Operations) -> (f64, f64) {
        let share = |wanted| operations.iter().find(|&(own, _)| own == wanted).map(|own| own.1);
        let Some((deletes, sets)) = share(Command::Delete).zip(share(Command::Set)) else {
            return (self.miss_ratio, 0.0);
        };
        let absent = self.miss_ratio / 2.0;
        // A stored key is missing whenever its last write was a delete.
        let deleted = absent / (1.0 - absent);
        (absent, 1.0 - sets * deleted / (1.0 - deleted) / deletes)
    }
}
