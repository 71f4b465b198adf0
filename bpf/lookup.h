/* Reads the addresses of the packet that an sk_lookup program is asked about. */
#pragma once

#include "address.h"

#define AF_INET 2

#define ADDRESS(ctx, side)                                                                      \
	((ctx)->family == AF_INET ? address_v4((ctx)->side##_ip4) :                             \
				    address_v6((ctx)->side##_ip6[0], (ctx)->side##_ip6[1],      \
					       (ctx)->side##_ip6[2], (ctx)->side##_ip6[3]))

static __always_inline struct address address_v6(__u32 a, __u32 b, __u32 c, __u32 d)
{
	return (struct address){ bpf_cpu_to_be64((__u64)bpf_ntohl(a) << 32 | bpf_ntohl(b)),
				 bpf_cpu_to_be64((__u64)bpf_ntohl(c) << 32 | bpf_ntohl(d)) };
}
