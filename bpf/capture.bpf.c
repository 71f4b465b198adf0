/* The socket filter of a borrowed connection's kernel socket. That socket must accept nothing, so
 * each segment that reaches it is copied to the worker's ring buffer and dropped.
 *
 * Such a segment was too long for an AF_XDP frame, found the AF_XDP ring full, or came by another
 * queue or NIC.
 */
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "segments.h"

static __always_inline long read_addresses(struct __sk_buff *skb, struct record *record)
{
	__u32 v4[2] = {};

	if (skb->protocol == bpf_htons(ETH_P_IPV6))
		return bpf_skb_load_bytes_relative(skb, __builtin_offsetof(struct ipv6hdr, saddr), record,
						   2 * sizeof(struct address), BPF_HDR_START_NET);
	long error = bpf_skb_load_bytes_relative(skb, __builtin_offsetof(struct iphdr, saddr), v4,
						 sizeof(v4), BPF_HDR_START_NET);
	record->source = address_v4(v4[0]);
	record->destination = address_v4(v4[1]);
	return error;
}

SEC("socket")
int xdp_cache_capture(struct __sk_buff *skb)
{
	__u64 len = skb->len;
	struct record *record = reserve_record(len);

	if (!record)
		return 0;
	if (read_addresses(skb, record) || bpf_skb_load_bytes(skb, 0, record->segment, len))
		bpf_ringbuf_discard(record, 0);
	else
		bpf_ringbuf_submit(record, 0);
	return 0;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
