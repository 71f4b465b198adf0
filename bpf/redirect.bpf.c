/* Sends whole UDP datagrams for a served address, from an allowed source, to their queue's AF_XDP
 * socket. Everything else passes untouched; nothing is dropped here.
 */
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include "address.h"

#define MAX_ENTRIES 128
#define MAX_QUEUES 1024
#define MAX_FRAME 1792 /* a 2,048-byte chunk less the kernel's headroom */
#define IP_FRAGMENT 0x3fff

struct service {
	struct address address;
	__u32 first_port, last_port;
};

/* The first rule that matches decides; a source that matches none is passed. */
struct rule {
	struct address network, mask;
	__u64 allow;
};

struct service services[MAX_ENTRIES];
struct rule rules[MAX_ENTRIES];
__u32 service_count, rule_count;
__u16 own_mac[3];

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, MAX_QUEUES);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

/* Global functions are verified once, not once for each path that leads to them. */
__noinline int is_served(__u64 high, __u64 low, __u32 port)
{
	for (__u32 i = 0; i < MAX_ENTRIES && i < service_count; i++)
		if (port >= services[i].first_port && port <= services[i].last_port &&
		    address_equal(services[i].address, (struct address){ high, low }))
			return 1;
	return 0;
}

__noinline int is_allowed(__u64 high, __u64 low)
{
	for (__u32 i = 0; i < MAX_ENTRIES && i < rule_count; i++)
		if ((high & rules[i].mask.high) == rules[i].network.high &&
		    (low & rules[i].mask.low) == rules[i].network.low &&
		    address_is_v4(rules[i].network) == address_is_v4((struct address){ high, low }))
			return rules[i].allow;
	return 0;
}

SEC("xdp")
int xdp_cache(struct xdp_md *ctx)
{
	void *end = (void *)(long)ctx->data_end;
	struct ethhdr *eth = (void *)(long)ctx->data;
	struct address source, destination;
	void *next = eth + 1;
	struct udphdr *udp;

	if (next > end || end - (void *)eth > MAX_FRAME)
		return XDP_PASS;
	__u16 *mac = (__u16 *)eth->h_dest;
	if (mac[0] != own_mac[0] || mac[1] != own_mac[1] || mac[2] != own_mac[2] || eth->h_source[0] & 1)
		return XDP_PASS;

	__be16 type = eth->h_proto;
	for (int tags = 0; tags < 2; tags++) {
		if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD))
			break;
		if (next + 4 > end)
			return XDP_PASS;
		type = ((__be16 *)next)[1];
		next += 4;
	}

	if (type == bpf_htons(ETH_P_IP)) {
		struct iphdr *ip = next;

		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || ip->ihl != 5 || ip->protocol != IPPROTO_UDP ||
		    ip->frag_off & bpf_htons(IP_FRAGMENT) || bpf_ntohs(ip->tot_len) > MAX_FRAME)
			return XDP_PASS;
		source = address_v4(ip->saddr);
		destination = address_v4(ip->daddr);
	} else if (type == bpf_htons(ETH_P_IPV6)) {
		struct ipv6hdr *ip = next;

		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || ip->nexthdr != IPPROTO_UDP ||
		    bpf_ntohs(ip->payload_len) > MAX_FRAME)
			return XDP_PASS;
		__builtin_memcpy(&source, &ip->saddr, sizeof(source));
		__builtin_memcpy(&destination, &ip->daddr, sizeof(destination));
		if (address_is_v4(source) || address_is_v4(destination))
			return XDP_PASS;
	} else {
		return XDP_PASS;
	}

	if (!is_served(destination.high, destination.low, bpf_ntohs(udp->dest)) ||
	    !is_allowed(source.high, source.low))
		return XDP_PASS;
	return bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
