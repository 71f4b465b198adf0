/* The TCP connections that workers have borrowed, and the queues on which the others arrive. It is
 * a table of fingerprints, shared through a mapping. src/server/xdp/flows.rs computes the same ones.
 */
#pragma once

#include "address.h"

#define BUCKET_SLOTS 6
/* An entry has the fingerprint in its upper half and a queue in its lowest bits. Between them is
 * a number that only the worker reads.
 */
#define FINGERPRINT_AND_QUEUE 0xffffffff000003ffULL

/* Secret, so that nobody can aim at a fingerprint or a bucket. */
const volatile __u64 flow_key[11];
const volatile __u32 bucket_mask;

struct bucket {
	/* Written by the workers. */
	__u64 borrowed[BUCKET_SLOTS];
	/* Written here: the last two flows that went to the kernel, the latest first. */
	__u64 arrivals[2];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bucket);
} flows SEC(".maps");

/* Whether this queue's worker has borrowed the flow. If not, notes that the flow arrives here. */
static __always_inline int is_borrowed(struct address source, struct address destination,
				       __u16 source_port, __u16 destination_port, __u32 queue)
{
	__u64 words[] = { source.high, source.low, destination.high, destination.low,
			  (__u64)source_port << 32 | destination_port };
	__u64 hash = flow_key[10];

#pragma unroll
	for (int i = 0; i < 5; i++)
		hash += flow_key[2 * i] * (words[i] >> 32) + flow_key[2 * i + 1] * (__u32)words[i];
	hash = (hash ^ hash >> 32) * 0x9e3779b97f4a7c15;
	__u32 index = (hash >> 32) & bucket_mask;
	struct bucket *bucket = bpf_map_lookup_elem(&flows, &index);
	__u64 entry = (hash | 1) << 32 | queue;

	if (!bucket)
		return 0;
	for (int i = 0; i < BUCKET_SLOTS; i++)
		if ((bucket->borrowed[i] & FINGERPRINT_AND_QUEUE) == entry)
			return 1;
	/* A needless store would take the cache line from the cores that read it. */
	__u64 latest = bucket->arrivals[0];
	if (latest != entry) {
		/* A flow that changes its queue replaces its own note, and leaves the other flow's. On
		 * virtio-net many do so during their handshake.
		 */
		if (latest >> 32 != entry >> 32)
			bucket->arrivals[1] = latest;
		bucket->arrivals[0] = entry;
	}
	return 0;
}
