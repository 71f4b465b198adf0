/* An IP address as two words in network order. IPv4 is mapped into IPv6. */
#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

struct address {
	__u64 high, low;
};

static __always_inline struct address address_v4(__u32 ip)
{
	return (struct address){ 0, bpf_cpu_to_be64(0xffffULL << 32 | bpf_ntohl(ip)) };
}

static __always_inline int address_is_v4(struct address a)
{
	return a.high == 0 && bpf_be64_to_cpu(a.low) >> 32 == 0xffff;
}

static __always_inline int address_equal(struct address a, struct address b)
{
	return a.high == b.high && a.low == b.low;
}
