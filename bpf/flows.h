/* The TCP connections that the workers own: a table of fingerprints, which they write through a
 * mapping. src/server/xdp/flows.rs computes the same ones.
 */
#pragma once

#include "address.h"

#define BUCKET_SLOTS 8
/* Below each fingerprint is its owner, to whom any other worker passes a segment on. */
#define QUEUE_BITS 10

/* Secret, so that nobody can aim at a fingerprint or a bucket. */
const volatile __u64 flow_key[11];
const volatile __u32 bucket_mask;

struct bucket {
	__u64 entries[BUCKET_SLOTS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bucket);
} flows SEC(".maps");

enum flow_state { FLOW_OWNED, FLOW_HAS_ROOM, FLOW_NO_ROOM };

static __always_inline enum flow_state flow_lookup(struct address source, struct address destination,
						   __u16 source_port, __u16 destination_port)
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
	enum flow_state state = FLOW_NO_ROOM;

	if (!bucket)
		return state;
	for (int i = 0; i < BUCKET_SLOTS; i++) {
		__u64 fingerprint = bucket->entries[i] >> QUEUE_BITS;

		if (fingerprint == (hash >> QUEUE_BITS | 1))
			return FLOW_OWNED;
		if (!fingerprint)
			state = FLOW_HAS_ROOM;
	}
	return state;
}
