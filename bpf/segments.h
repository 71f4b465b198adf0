/* A ring buffer of TCP segments that a program has taken from the kernel. src/server/bpf/capture.rs
 * reads the records.
 */
#pragma once

#include "address.h"

/* Records take a power of two of the ring, from this many bytes. */
#define SMALLEST_RECORD 128
#define DOUBLINGS 10
#define TCP_HEADER 20

struct record {
	struct address source, destination;
	__u64 len;
	/* From the TCP header on. */
	__u8 segment[];
};

#define OVERHEAD (BPF_RINGBUF_HDR_SZ + sizeof(struct record))

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} segments SEC(".maps");

/* A record for a segment of this length, which is then to be submitted or discarded; or NULL. */
static __always_inline struct record *reserve_record(__u64 len)
{
	__u64 room = SMALLEST_RECORD - OVERHEAD;

	/* The verifier wants the size of a reservation to be a constant on each path. */
	for (int i = 0; i < DOUBLINGS && len > room; i++)
		room = 2 * room + OVERHEAD;
	if (len > room || len < TCP_HEADER)
		return NULL;
	struct record *record = bpf_ringbuf_reserve(&segments, sizeof(*record) + room, 0);
	if (record)
		record->len = len;
	return record;
}
